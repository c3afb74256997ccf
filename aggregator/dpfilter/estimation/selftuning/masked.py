"""From the noisy sums of one model, one for each group, to their mean.

Those who are silent differ from those in the sum by an amount that depends on s^2, the variance across
the fleet, and no sum shows that. But s^2 makes the mean jitter when its members change: its second
difference has the variance a + s^2 h, where h follows from who came and went. Both unknowns get a
posterior on a grid, once as constants and once in proportion to the mean's square. What that cannot tell
apart is mostly put down to s^2, which widens the band.
"""

import math

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays
from dpfilter_sdk.study.fixed_point import fixed_point

from ..interface import NoisySum
from ..outliers import GATE
from ..saving import saved
from ..summary import Means, Tally
from .members import Members, ModelSummary
from .mixture import softmax

SHARES = 0.5 ** np.arange(56.0)  # of the largest variance that the bounds allow: the grid for s^2 and a
MOST_RELATIVE = 1024.0  # times the mean's square: the top of the proportional grid
PRIOR_WIDTH = 2.0  # of log s^2, around the mean's square
EVIDENCE = 1 / 3  # of one step, since each second difference overlaps its neighbours
MEMORY = 1000  # steps


class MaskedMembers(Members):
    def __init__(self, study: Study, name: str) -> None:
        super().__init__(study, name, {"weights": np.zeros(2)})  # in the last two means
        self._noise, readings = 2 * fixed_point(study, name).sigma ** 2, len(self.bounds)
        self._scores = np.zeros((readings, 2, len(SHARES), len(SHARES)))  # log likelihood, by form, s^2 and a
        self._recent = np.full((readings, 2, 2), np.nan)  # the last two means, and their noises' variances
        self._size = np.zeros((readings, 3))  # the steps so far, and the mean's square: usually, and now

    def admit(self, given: NoisySum, clock: int) -> None:
        """Note who is in this step's sums, and in which group."""
        roster = self.roster
        if len(new := given.ids[~roster.find(given.ids)[1]]):
            roster.admit(np.sort(new), clock)
        roster["heard"][places := roster.find(given.ids)[0]] = clock
        if given.groups is not None and given.sizes is not None:
            roster["group"][places] = np.repeat(given.groups + 1, given.sizes)

    def summarise(self, given: NoisySum | None) -> ModelSummary:
        roster, present, suspect = self.roster, self.sizes(), False
        summed = np.zeros(len(roster), bool)
        totals, noises = np.zeros((len(self.bounds), len(present))), np.zeros(len(present))
        if given:
            sizes = np.array([len(given.ids)]) if given.sizes is None else given.sizes
            total, reach = given.total.reshape(len(sizes), -1), GATE * math.sqrt(self._noise)
            low, high = np.outer(sizes, self.bounds[:, 0]), np.outer(sizes, self.bounds[:, 1])
            possible = ((total >= low - reach) & (total <= high + reach)).all(axis=1)  # for honest devices
            places, suspect = roster.find(given.ids)[0], not possible.all()
            summed[places] = np.repeat(possible, sizes)
            cells = roster["group"][places[np.cumsum(sizes) - 1]][possible]
            np.add.at(totals.T, cells, total[possible])
            np.add.at(noises, cells, self._noise)
        counts = self.sizes(np.flatnonzero(summed))
        again = ~summed & (roster["weights"][0] == 0)  # silent at the last step too
        lasting = self.sizes(np.flatnonzero(again)) / np.maximum(present - counts, 1)
        divisor, seen = np.maximum(counts, 1), counts > 0
        shares = present * seen / max(float(present @ seen), 1)
        # Half of the groups less the other half: without the fleet's movement, the jitter shows better.
        signs = np.arange(len(present)) % 2 * 2.0 - 1
        probe = shares * (signs - shares @ signs) if abs(shares @ signs) < 0.9 and seen.any() else shares
        weights = summed * (probe / divisor)[roster["group"]]
        change = float(np.square(weights - 2 * roster["weights"][0] + roster["weights"][1]).sum())
        roster["weights"][:] = weights, roster["weights"][0].copy()
        groups, noise = [], noises / divisor**2
        for j, y in enumerate(totals / divisor):
            mean, probed = (float(shares @ y), float(probe @ y)) if seen.any() else (np.nan, np.nan)
            spread = self._spread(j, mean, probed, float(probe**2 @ noise), change)
            silence = spread * seen * (1 / divisor - 1 / np.maximum(present, 1))
            fresh = noise + (1 - lasting) * silence
            groups.append(Means(present, np.where(seen, y, np.nan), fresh, lasting * silence))
        tallies = [Tally(counts, total, counts * np.nan, noises, 0 * counts) for total in totals]
        return ModelSummary(tallies, [], groups, present, counts, suspect)

    def _spread(self, j: int, mean: float, y: float, noise: float, change: float) -> float:
        """Learn from y, a weighted sum of this step's means, and return the posterior mean of s^2."""
        scores, size = self._scores[j], self._size[j]
        if math.isfinite(y):
            size[0] += 1
            size[1:] += (mean * mean + noise - size[1:]) / np.minimum(size[0], [MEMORY, 2])
        squares = (
            np.array([[size[1]], [size[2] + 0.01 * size[1]]]) if size[0] else np.full((2, 1), self.widest[j])
        )
        grid = np.array([[self.widest[j]], MOST_RELATIVE * squares[1]]) * SHARES
        (last, before), noises = self._recent[j].T
        if math.isfinite(difference := y - 2 * last + before):
            variance = grid[:, :, None] * change + grid[:, None] + (noise + 4 * noises[0] + noises[1])
            student = np.log(variance) / 2 + 2.5 * np.log1p(difference**2 / (2 * variance))
            scores *= 1 - 1 / MEMORY
            scores -= EVIDENCE * student
        self._recent[j] = (y, noise), self._recent[j, 0].copy()
        prior = -((np.log(grid / squares) / PRIOR_WIDTH) ** 2) / 2
        posterior = softmax((scores + prior[:, :, None]).ravel()).reshape(scores.shape).sum(axis=2)
        return float((posterior * np.minimum(grid, self.widest[j])).sum())

    def state(self) -> Arrays:
        return {**self.roster.arrays, "scores": self._scores, "recent": self._recent, "size": self._size}

    def restore(self, state: Arrays) -> None:
        self.roster.restore(state)
        self._scores, self._recent, self._size = (
            saved(state, name, array.shape)
            for name, array in (("scores", self._scores), ("recent", self._recent), ("size", self._size))
        )
