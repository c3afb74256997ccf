"""Each group's mean of one reading, from its own reports and the estimate of the whole fleet.

    group = fleet + offset + gain x (fleet - its usual level) + profile + autoregression + white noise

The offset starts vague, so no group is pulled to the fleet's mean. What a small group borrows is the
fleet's movement, and the other groups' evidence on how large the remaining parts tend to be. As for the
fleet, candidates of many sizes run side by side. In half of them everything is proportional to the level.
"""

import math
from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Arrays, Floats

from ..saving import restore_into
from ..summary import Means
from .bank import QUIETEST, Scale, with_jumps
from .mixture import JUMPS, LEARNING, Gaussian
from .profiles import Profiles
from .seasons import Seasons

OFFSET, GAIN, AUTOREGRESSIVE = range(3)
MEMORY = 1000.0  # steps
DOUBT = 12.0  # the most, as a log likelihood, by which a group's own record can count against a candidate
PEERS = 2.0  # the even start of the candidates' popularity weighs as much as so many groups
GAIN_VARIANCE = 0.1
HIDDEN = 0.3  # of the privacy noise's variance, over the root of the steps so far
# The candidates: for each, the autoregression's variance in its unit, whether it is proportional, and its
# memory.
SIZE, PROPORTIONAL, DECAY = (
    axis.reshape(-1, 1) for axis in np.meshgrid(0.2 ** np.arange(-1.0, 6), [False, True], [0.8, 0.98])
)
WHITE = np.where(DECAY < 0.9, 0.3, 0.01)  # these two as shares of the autoregression's variance
DRIFT = np.where(DECAY < 0.9, 0.0005, 0.003)


class Gaussians(NamedTuple):
    means: Floats
    variances: Floats


class Groups:
    """The last axis of every array is the group, and the one before it the candidate."""

    def __init__(self, count: int, widest: float, seasons: Seasons, repeating: float) -> None:
        """`repeating` is the share of the reports' noise that lasting noise puts into any one harmonic."""
        self._profiles, self._repeating = Profiles(count, seasons), repeating
        shape, self._widest = (len(SIZE), count), widest
        self._x, self._P = np.zeros((3, *shape)), np.zeros((3, 3, *shape))
        self._scores, self._pooled = np.zeros(shape), np.full(SIZE.shape, 1 / len(SIZE))
        self._reports = np.zeros(count)  # the steps with any
        self._noise = np.zeros(count)  # their usual variance
        self._lasting = np.zeros(count)  # as in `Means`, at the last of them
        self._level = np.zeros(3)  # the fleet's usual level, and the steps and the step behind the states

    def update(self, clock: int, means: Means, fleet: Gaussian, scale: Scale) -> Gaussians:
        """Use the groups' means of this step, at which the fleet's estimate is `fleet`."""
        seen, level = np.isfinite(means.y), self._level
        self._move(self._x, self._P, clock, scale)
        level[1:] = level[1] + 1, clock
        level[0] += (fleet.mean - level[0]) / min(level[1], MEMORY)
        r = np.where(seen, means.fresh + 1e-24 * means.y**2 + 1e-200, 1.0)
        self._reports += seen
        self._noise += seen * (r - self._noise) / np.clip(self._reports, 1, 100)
        h, predicted, white = self._observe(self._x, fleet, scale)
        steady = predicted - h[AUTOREGRESSIVE] * self._x[AUTOREGRESSIVE]
        profile, doubt = self._profiles.at(clock, self._repeating * self._noise)
        predicted += profile
        e, x, P = np.where(seen, means.y - predicted, 0.0), self._x, self._P
        if (new := seen & (self._reports == 1)).any():
            P[OFFSET, OFFSET][:, new] = 1e4 * (r + e * e)[:, new] / h[OFFSET][:, new] ** 2
            P[GAIN, GAIN][:, new] = GAIN_VARIANCE

        Ph = np.einsum("ijcg,jcg->icg", P, h)
        prior = np.abs(np.einsum("icg,icg->cg", Ph, h)) + white
        S = prior + r * (1 + (LEARNING / np.maximum(self._reports, 1)) ** 3 / 8) + 1e-10 * (prior + e * e)
        likelihood, widening = with_jumps(e, S, JUMPS)
        P[OFFSET, OFFSET] += widening / h[OFFSET] ** 2
        Ph[OFFSET] += widening / h[OFFSET]
        S += widening
        k = Ph * (seen / np.sqrt(S))
        x += k * (e / np.sqrt(S))
        # With many groups, the whole product would not fit the cache.
        for row, each in zip(P, k, strict=True):
            row -= each * k

        scores = self._scores + np.log(likelihood) * (seen & (self._reports > 1))
        self._scores = np.maximum(scores - scores.max(axis=0), -DOUBT) * (1 - seen / MEMORY)
        weights = self._weights()
        # One round of expectation-maximisation: a candidate's prior is its share of all groups' posteriors.
        self._pooled = (weights @ seen[:, None] + PEERS / len(SIZE)) / (seen.sum() + PEERS)
        known = seen & (self._reports > LEARNING)
        self._profiles.learn(clock, np.where(known, means.y - (weights * steady).sum(axis=0), 0.0), known)
        shrink = np.where(seen, means.fresh / S, 1.0)
        # Where the noise hides the group, it inherits the error of the fleet's estimate.
        inherited = shrink**2 * (self._inherited(x, fleet, scale) + doubt)
        unseen = shrink**2 * self._unseen()
        variances = np.where(seen, means.fresh * (1 - shrink), prior) + inherited + unseen
        self._lasting[seen] = means.lasting[seen]
        return self._blend(weights, predicted + (1 - shrink) * e, variances, self._lasting)

    def forecast(self, clock: int, fleet: Gaussian, scale: Scale) -> Gaussians:
        self._move(x := self._x.copy(), P := self._P.copy(), clock, scale)
        h, predicted, white = self._observe(x, fleet, scale)
        variances = np.abs(np.einsum("icg,ijcg,jcg->cg", h, P, h)) + white + self._inherited(x, fleet, scale)
        profile, doubt = self._profiles.at(clock, self._repeating * self._noise)
        variances += doubt + self._unseen()
        return self._blend(self._weights(), predicted + profile, variances, self._lasting)

    def rebase(self, old: tuple[Gaussian, Scale], new: tuple[Gaussian, Scale], variance: float) -> None:
        """The fleet's mean has moved because its members changed. Every group stays where it was."""
        before, (h, after, _) = self._observe(self._x, *old)[1], self._observe(self._x, *new)
        self._level[0] += (moved := new[0].mean - old[0].mean)
        after -= self._x[GAIN] * moved * np.minimum(h[OFFSET], 1)
        self._x[OFFSET] += (self._reports > 0) * (before - after) / h[OFFSET]
        self._P[OFFSET, OFFSET] += variance / h[OFFSET] ** 2

    def _unseen(self) -> Floats:
        """White noise that is small beside the privacy noise takes many steps to show, if it ever does."""
        return np.asarray(HIDDEN * self._noise / np.sqrt(np.clip(self._reports, 1, MEMORY)))

    def _unit(self, x: Floats, scale: Scale) -> Floats:
        """The variance that a candidate's size multiplies."""
        own = np.abs(scale.size + x[OFFSET]) + 0.1 * scale.size
        return np.asarray(SIZE * np.where(PROPORTIONAL, 0.1 * own * own, scale.variance + 0.2 * self._noise))

    def _move(self, x: Floats, P: Floats, clock: int, scale: Scale) -> None:
        steps = float(clock - self._level[2])
        decay, unit = DECAY**steps, self._unit(x, scale)
        x[AUTOREGRESSIVE] *= decay
        P[AUTOREGRESSIVE] *= decay
        P[:, AUTOREGRESSIVE] *= decay
        P[AUTOREGRESSIVE, AUTOREGRESSIVE] += unit * (1 - decay**2)
        P[OFFSET, OFFSET] += np.minimum(unit * DRIFT * steps, self._widest)
        P[GAIN, GAIN] += GAIN_VARIANCE * min(steps / MEMORY, 1.0)

    def _loading(self, fleet: Gaussian, scale: Scale) -> Floats:
        return np.where(PROPORTIONAL, (abs(fleet.mean) / scale.size + QUIETEST) / (1 + QUIETEST), 1.0)

    def _observe(self, x: Floats, fleet: Gaussian, scale: Scale) -> tuple[Floats, Floats, Floats]:
        """h, the group's mean, and the variance of its white noise."""
        g, h = self._loading(fleet, scale), np.empty_like(x)
        h[OFFSET], h[GAIN], h[AUTOREGRESSIVE] = g, (fleet.mean - self._level[0]) * np.minimum(g, 1), g
        return h, fleet.mean + np.einsum("icg,icg->cg", h, x), WHITE * self._unit(x, scale) * g * g

    def _inherited(self, x: Floats, fleet: Gaussian, scale: Scale) -> Floats:
        slope = 1 + x[GAIN] + PROPORTIONAL * x[OFFSET] / math.copysign(scale.size, fleet.mean)
        return np.asarray(slope**2 * fleet.variance)

    def _weights(self) -> Floats:
        weights = self._pooled * np.exp(self._scores)
        return np.asarray(weights / weights.sum(axis=0))

    def _blend(self, weights: Floats, means: Floats, variances: Floats, lasting: Floats) -> Gaussians:
        mean = (weights * means).sum(axis=0)
        variance = (weights * (variances + (means - mean) ** 2)).sum(axis=0) + lasting
        return Gaussians(mean, np.where(self._reports > 0, variance, self._widest))

    def state(self) -> Arrays:
        names = "x", "P", "scores", "pooled", "reports", "noise", "lasting", "level"
        return {name: getattr(self, f"_{name}") for name in names} | self._profiles.state()

    def restore(self, state: Arrays) -> None:
        restore_into(self.state(), state)

    def inherit(self, old: "Groups", places: list[int], same_cycles: bool) -> None:
        """Take over the groups of another study, which have these places in this one."""
        self._pooled, self._level, state = old._pooled, old._level, self.state()
        learned = "x", "P", "scores", "reports", "noise", "lasting"
        for name in (*learned, *self._profiles.state()) if same_cycles else learned:
            state[name][..., places] = old.state()[name]


def reconciled(groups: Gaussians, present: Floats, fleet: float, low: float, high: float) -> Floats:
    """Means within the bounds that add up to the fleet's. Those that are least certain move the most."""
    means, room = np.clip(groups.means, low, high), present * (groups.variances + 1e-200)
    for _ in range(64):  # each pass ends the search, or fixes some groups at a bound
        missing = fleet * float(present.sum()) - float(present @ means)
        free = room * (means < high if missing > 0 else means > low)
        if not (total := float(present @ free)):
            break
        moved = means + missing * (free / total)
        if np.array_equal(means := np.clip(moved, low, high), moved):
            break
    return means
