"""Each group's mean of one reading, from its own reports and the estimate of the whole fleet.

    group = fleet + offset + gain x (fleet - its usual level) + profile + autoregression + white noise + shift

The offset starts vague, so no group is pulled to the fleet's mean. What a small group borrows is the
fleet's movement, and the other groups' evidence on how large the remaining parts tend to be. As for the
fleet, candidates of many sizes run side by side. In half of them everything is proportional to the level.
"""

import math
from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Arrays, Flags, Floats

from ..saving import restore_into
from ..summary import Means
from .bank import QUIETEST, Scale
from .mixture import LEARNING, Gaussian
from .profiles import Profiles
from .seasons import Seasons
from .shifts import Shift, Shifts, density, left_over, rescaling

OFFSET, GAIN, AUTOREGRESSIVE = range(3)
MEMORY = 1000.0  # steps
DOUBT = 12.0  # the most, as a log likelihood, by which a group's own record can count against a candidate
PEERS = 2.0  # the even start of the candidates' popularity weighs as much as so many groups
GAIN_VARIANCE = 0.1
FLEET_MOVES = 0.003  # the density of a jump of the whole fleet, over that of no surprise
HIDDEN = 0.62  # of the privacy noise's variance, over the steps so far to the power 2/3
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


class GroupPosterior(NamedTuple):
    gaussians: Gaussians  # the means have the shifts in them, and the variances have not
    shifts: Shift
    unexplained: Floats  # what the shifts add to the variances

    @property
    def usual(self) -> Gaussians:
        """Without the shifts."""
        return self.gaussians._replace(means=self.gaussians.means - self.shifts.mean)


class Prior(NamedTuple):
    """What `Groups.predict` finds for the step's other calls."""

    means: Means
    seen: Flags
    r: Floats  # the variance of each report's noise
    profile: Floats
    doubt: Floats  # the profile's variance
    weights: Floats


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
        self._shifts = Shifts(count, seasons.cycles)
        self._spread = np.zeros(count)  # of the last prediction, without the reports' noise

    def predict(self, clock: int, means: Means, scale: Scale) -> Prior:
        """Move on to the step of these means."""
        seen = np.isfinite(means.y)
        self._move(self._x, self._P, clock, scale)
        self._shifts.predict(int(clock - self._level[2]))
        self._level[1:] = self._level[1] + 1, clock
        r = np.where(seen, means.fresh + 1e-24 * means.y**2 + 1e-200, 1.0)
        self._reports += seen
        self._noise += seen * (r - self._noise) / np.clip(self._reports, 1, 100)
        r *= 1 + (LEARNING / np.maximum(self._reports, 1)) ** 3 / 8
        profile, doubt = self._profiles.at(clock, self._repeating * self._noise)
        return Prior(means, seen, r, profile, doubt, self._weights())

    def own_shifts(self, prior: Prior, y: float, fleet: Gaussian, scale: Scale) -> float:
        """How much of the fleet's mean report y is due to shifts in single groups.

        `fleet` predicts the rest. Whether the fleet has moved or some groups have is settled by trying three
        places for the fleet: where it was expected, where y puts it, and where the median group does.
        """
        shares, known = prior.means.present / prior.means.present.sum(), prior.seen & (self._reports > 1)
        x, before = (prior.weights * self._x).reshape(-1, len(shares)), self._shifts.now.mean

        def residuals(place: float) -> Floats:
            usual = place + self._loadings(place, scale).ravel() @ x + prior.profile
            return np.where(known, prior.means.y - usual, 0.0)

        def tried(place: float) -> tuple[float, float]:
            e = residuals(place)
            evidence = self._shifts.weigh(e, self._spread + prior.r + 1e-10 * e * e)
            z2 = (place - fleet.mean) ** 2 / fleet.variance
            score = (
                math.log(math.exp(-z2 / 2) + FLEET_MOVES / (1 + z2 / 25))
                + np.log(evidence.likelihood) @ known
            )
            return score, float(shares @ np.where(known, evidence.shift.mean, before))

        plain = y - float(shares @ before)
        if not known.any():
            return y - plain
        median = plain + float(np.median((residuals(plain) - before)[known]))
        return max(map(tried, (fleet.mean, plain, median)))[1]

    def update(self, clock: int, step: Prior, fleet: Gaussian, scale: Scale) -> GroupPosterior:
        """Use the groups' means of this step. `fleet` is the fleet's estimate, less `own_shifts`."""
        (means, seen, r, profile, doubt, weights), level = step, self._level
        level[0] += (fleet.mean - level[0]) / min(level[1], MEMORY)
        h, predicted, white = self._observe(self._x, fleet, scale)
        steady = predicted - h[AUTOREGRESSIVE] * self._x[AUTOREGRESSIVE]
        predicted += profile
        e, x, P = np.where(seen, means.y - predicted, 0.0), self._x, self._P
        if (new := seen & (self._reports == 1)).any():
            P[OFFSET, OFFSET][:, new] = 1e4 * (r + e * e)[:, new] / h[OFFSET] ** 2
            P[GAIN, GAIN][:, new] = GAIN_VARIANCE

        Ph = np.einsum("ijcg,jc->icg", P, h[:, :, 0])
        prior = np.abs(np.einsum("icg,ic->cg", Ph, h[:, :, 0])) + white
        S = prior + r + 1e-10 * (prior + e * e)
        blended = self._blend(weights, e, S)
        evidence = self._shifts.weigh(*blended)
        shift = self._shifts.update(evidence, known := seen & (self._reports > 1))
        self._spread[:] = np.where(known, blended.variances - r, np.where(seen, r, self._spread))
        likelihood = evidence.calm * density(e, S) + evidence.shifted + 1e-300
        kept_e, kept_S = left_over(e, S, shift)
        deviation = np.sqrt(kept_S)
        k = Ph * (seen / deviation)
        x += k * (kept_e / deviation)
        # With many groups, the whole product would not fit the cache.
        for row, each in zip(P, k, strict=True):
            row -= each * k

        scores = self._scores + np.log(likelihood) * known
        self._scores = np.maximum(scores - scores.max(axis=0), -DOUBT) * (1 - seen / MEMORY)
        weights = self._weights()
        # One round of expectation-maximisation: a candidate's prior is its share of all groups' posteriors.
        self._pooled = (weights @ seen[:, None] + PEERS / len(SIZE)) / (seen.sum() + PEERS)
        known = seen & (self._reports > LEARNING)
        usual = (weights * steady).sum(axis=0)
        self._profiles.learn(clock, np.where(known, means.y - shift.mean - usual, 0.0), known)
        shrink = np.where(seen, means.fresh / S, 1.0)
        # Where the noise hides the group, it inherits the error of the fleet's estimate.
        inherited = shrink**2 * (self._inherited(x, fleet, scale) + doubt)
        unseen = shrink**2 * self._unseen()
        variances = np.where(seen, means.fresh * (1 - shrink), prior) + inherited + unseen
        self._lasting[seen] = means.lasting[seen]
        estimates = predicted + shift.mean + (1 - shrink) * (e - shift.mean)
        band = (weights * shrink**2).sum(axis=0) * shift.band
        return self._posterior(weights, estimates, variances, shift, band)

    def absorb(self, fleet: Gaussian, scale: Scale) -> tuple[Floats, Floats] | None:
        """Make each shift that has lasted a part of its group's offset. Returns their sizes and variances."""
        shift = self._shifts.now
        if not (lasted := self._shifts.hand_over(shift, self._reports)).any():
            return None
        h, usual, _ = self._observe(self._x, fleet, scale)
        by, variance = shift.mean * lasted, (shift.variance + self._noise) * lasted
        self._x[OFFSET] += by / h[OFFSET]
        self._P[OFFSET, OFFSET] += variance / h[OFFSET] ** 2
        # A change of the gain must leave this step's mean where it is.
        along = np.array([-h[GAIN] / h[OFFSET], np.ones_like(h[GAIN])])
        self._P[:2, :2] += along * along[:, None] * rescaling(by, usual)
        return by, variance

    def forecast(self, clock: int, fleet: Gaussian, scale: Scale) -> GroupPosterior:
        self._move(x := self._x.copy(), P := self._P.copy(), clock, scale)
        h, predicted, white = self._observe(x, fleet, scale)
        variances = (
            np.abs(np.einsum("ijc,ijcg->cg", (h * h[:, None])[..., 0], P))
            + white
            + self._inherited(x, fleet, scale)
        )
        profile, doubt = self._profiles.at(clock, self._repeating * self._noise)
        variances += doubt + self._unseen()
        shift = self._shifts.forecast(int(clock - self._level[2]))
        return self._posterior(
            self._weights(), predicted + profile + shift.mean, variances, shift, shift.band
        )

    def rebase(self, old: tuple[Gaussian, Scale], new: tuple[Gaussian, Scale], variance: float) -> None:
        """The fleet's mean has moved because its members changed. Every group stays where it was."""
        before, (h, after, _) = self._observe(self._x, *old)[1], self._observe(self._x, *new)
        self._level[0] += (moved := new[0].mean - old[0].mean)
        after -= self._x[GAIN] * moved * np.minimum(h[OFFSET], 1)
        self._x[OFFSET] += (self._reports > 0) * (before - after) / h[OFFSET]
        self._P[OFFSET, OFFSET] += variance / h[OFFSET] ** 2

    def _unseen(self) -> Floats:
        """White noise that is small beside the privacy noise takes many steps to show, if it ever does."""
        return np.asarray(HIDDEN * self._noise / np.clip(self._reports, 1, MEMORY) ** (2 / 3))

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

    def _loadings(self, fleet: float, scale: Scale) -> Floats:
        """h, which is the same for all groups."""
        g = np.where(PROPORTIONAL, (abs(fleet) / scale.size + QUIETEST) / (1 + QUIETEST), 1.0)
        return np.array([g, (fleet - self._level[0]) * np.minimum(g, 1), g])

    def _observe(self, x: Floats, fleet: Gaussian, scale: Scale) -> tuple[Floats, Floats, Floats]:
        """h, the group's mean, and the variance of its white noise."""
        h = self._loadings(fleet.mean, scale)
        return (
            h,
            fleet.mean + np.einsum("ic,icg->cg", h[:, :, 0], x),
            WHITE * h[OFFSET] ** 2 * self._unit(x, scale),
        )

    def _inherited(self, x: Floats, fleet: Gaussian, scale: Scale) -> Floats:
        slope = 1 + x[GAIN] + PROPORTIONAL * x[OFFSET] / math.copysign(scale.size, fleet.mean)
        return np.asarray(slope**2 * fleet.variance)

    def _weights(self) -> Floats:
        weights = self._pooled * np.exp(self._scores)
        return np.asarray(weights / weights.sum(axis=0))

    def _blend(self, weights: Floats, means: Floats, variances: Floats) -> Gaussians:
        mean = (weights * means).sum(axis=0)
        return Gaussians(mean, (weights * (variances + (means - mean) ** 2)).sum(axis=0))

    def _posterior(
        self, weights: Floats, means: Floats, variances: Floats, shift: Shift, band: Floats
    ) -> GroupPosterior:
        mean, variance = self._blend(weights, means, variances)
        variance = np.where(self._reports > 0, variance + self._lasting, self._widest)
        return GroupPosterior(Gaussians(mean, variance), shift, band)

    def _arrays(self) -> Arrays:
        names = "x", "P", "scores", "pooled", "reports", "noise", "lasting", "level"
        return {name: getattr(self, f"_{name}") for name in names} | self._profiles.state()

    def state(self) -> Arrays:
        return self._arrays() | self._shifts.state() | {"spread": self._spread}

    def restore(self, state: Arrays) -> None:
        restore_into(self.state() if "spread" in state else self._arrays(), state)  # release 2 had no shifts

    def inherit(self, old: "Groups", places: list[int], same_cycles: bool) -> None:
        """Take over the groups of another study, which have these places in this one."""
        self._pooled, self._level, state = old._pooled, old._level, self.state()
        learned = "x", "P", "scores", "reports", "noise", "lasting", "spread", *self._shifts.state()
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
