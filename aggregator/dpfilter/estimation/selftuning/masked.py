"""From the noisy sums of one model, one for each group, to their mean.

Those who are silent differ from those in the sum by an amount that depends on s^2, the variance across
the fleet, and no sum shows that. But s^2 makes the mean jitter when its members change: its second
difference has the variance a + s^2 h, where h follows from who came and went. Both unknowns get a
posterior on a grid, once as constants and once in proportion to the mean's square. What that cannot tell
apart is mostly put down to s^2, which widens the band.

Sums show no single offset. They do show how one turn differs from the next, so those who take turns have
offsets in common. A late report is never unmasked: it shows only that its sender is present.
"""

import math

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Flags, Floats
from dpfilter_sdk.study.fixed_point import fixed_point

from ..interface import LateReports, NoisySum
from ..outliers import GATE
from ..saving import prefixed, saved, section
from ..summary import Means, Tally
from .members import Members, ModelSummary
from .mixture import softmax
from .turns import Levels, Senders, Turns

SHARES = 0.5 ** np.arange(56.0)  # of the largest variance that the bounds allow: the grid for s^2 and a
MOST_RELATIVE = 1024.0  # times the mean's square: the top of the proportional grid
PRIOR_WIDTH = 2.0  # of log s^2, around the mean's square
EVIDENCE = 1 / 3  # of one step, since each second difference overlaps its neighbours
MEMORY = 1000  # steps


class MaskedMembers(Members):
    SINCE_RELEASE_2 = (*Members.SINCE_RELEASE_2, "offset", "unmeasured")

    def __init__(self, study: Study, name: str) -> None:
        readings = len(study.readings(name))
        # The weights are those in the last two means. The unmeasured have never been in a sum.
        columns = {"weights": np.zeros(2), "offset": np.zeros(readings), "unmeasured": np.zeros((), bool)}
        super().__init__(study, name, columns)
        self._noise = 2 * fixed_point(study, name).sigma ** 2
        self._turns = [Turns(len(study.groups) + 1) for _ in range(readings)]
        self._scores = np.zeros((readings, 2, len(SHARES), len(SHARES)))  # log likelihood, by form, s^2 and a
        self._recent = np.full((readings, 2, 2), np.nan)  # the last two means, and their noises' variances
        self._size = np.zeros((readings, 3))  # the steps so far, and the mean's square: usually, and now

    def hear_late(self, reports: LateReports, clock: int) -> None:
        new = self._admit_late(reports, clock)[1]
        self.roster["unmeasured"][new] = True

    def _admit(self, given: NoisySum | None, clock: int) -> Flags:
        """Note who is present, and in which group. Returns who of them is in none of this step's sums."""
        roster, ids = self.roster, given.ids if given else np.zeros(0, np.int64)
        if len(new := ids[~roster.find(ids)[1]]):
            roster.admit(np.sort(new), clock)
        silent = np.ones(len(roster), bool)
        silent[places := roster.find(ids)[0]] = False
        if given and given.groups is not None and given.sizes is not None:
            roster["group"][places] = np.repeat(given.groups + 1, given.sizes)
        staying = self.presence.forget(clock, np.flatnonzero(silent))
        return silent if staying is None else silent[staying]

    def summarise(self, given: NoisySum | None, clock: int) -> ModelSummary:
        silent = self._admit(given, clock)
        roster, present = self.roster, self.sizes()
        summed = np.zeros(len(roster), bool)
        totals, noises = np.zeros((len(self.bounds), len(present))), np.zeros(len(present))
        if given:
            sizes = np.array([len(given.ids)]) if given.sizes is None else given.sizes
            total, reach = given.total.reshape(len(sizes), -1), GATE * math.sqrt(self._noise)
            low, high = np.outer(sizes, self.bounds[:, 0]), np.outer(sizes, self.bounds[:, 1])
            possible = ((total >= low - reach) & (total <= high + reach)).all(axis=1)  # for honest devices
            places = roster.find(given.ids)[0]
            summed[places] = np.repeat(possible, sizes)
            cells = roster["group"][places[np.cumsum(sizes) - 1]][possible]
            np.add.at(totals.T, cells, total[possible])
            np.add.at(noises, cells, self._noise)
        counts = self.sizes(np.flatnonzero(summed))
        roster["unmeasured"][summed] = False
        unmeasured = self.sizes(np.flatnonzero(roster["unmeasured"]))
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
        sampling = seen * (1 / divisor - 1 / np.maximum(present, 1))
        for j, plain in enumerate(totals / divisor):
            now = Levels(np.where(seen, plain, np.nan), noise, counts, present)
            y, turning = self._allow_for_turns(j, clock, now, summed)
            mean, probed = (float(shares @ y), float(probe @ y)) if seen.any() else (np.nan, np.nan)
            spread = self._spread(j, mean, probed, float(probe**2 @ noise), change)
            fresh = noise + (1 - lasting) * spread * sampling + turning
            # Those who are always late are no random sample: all of them may be off by as much as one is.
            guessed = (
                seen * (unmeasured / np.maximum(present, 1)) ** 2 * np.minimum(spread + y * y, self.widest[j])
            )
            # With so little noise the filter averages few steps, and much of the turns' error stays.
            stays = lasting * spread * sampling + guessed + turning / 2
            groups.append(Means(present, np.where(seen, y, np.nan), fresh, stays))
        tallies = [Tally(counts, total, counts * np.nan, noises, 0 * counts) for total in totals]
        impossible = self.sizes(np.flatnonzero(~silent)) - counts
        self.presence.note(clock, np.flatnonzero(silent))
        return ModelSummary(tallies, [], groups, present, counts, impossible, unmeasured)

    def _allow_for_turns(self, j: int, clock: int, now: Levels, summed: Flags) -> tuple[Floats, Floats]:
        """From the plain means to those of all present, or 0, and the variances that this adds."""
        offset, cells, count = self.roster["offset"][j], self.roster["group"], len(now.level)

        def mean_offsets() -> tuple[Floats, Floats]:
            if not offset.any():
                return np.zeros(count), np.zeros(count)
            theirs, everybody = (np.bincount(cells, each, count) for each in (offset * summed, offset))
            return theirs / np.maximum(now.reports, 1), everybody / np.maximum(now.present, 1)

        (theirs, everybody), variance = mean_offsets(), np.zeros(count)
        if correction := self._turns[j].correct(
            clock,
            now._replace(level=now.level - theirs),
            lambda: Senders(cells, self.roster["heard"], summed.astype(float)),
        ):
            offset += correction.offsets
            (theirs, everybody), variance = mean_offsets(), correction.variance
        return np.nan_to_num(now.level - theirs + everybody), variance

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
        state = super().state() | {"scores": self._scores, "recent": self._recent, "size": self._size}
        for j, turns in enumerate(self._turns):
            state |= prefixed(f"turns{j}", turns.state())
        return state

    def restore(self, state: Arrays) -> None:
        super().restore(state)
        for j, turns in enumerate(self._turns):
            turns.restore(section(f"turns{j}", state))
        self._scores, self._recent, self._size = (
            saved(state, name, array.shape)
            for name, array in (("scores", self._scores), ("recent", self._recent), ("size", self._size))
        )
