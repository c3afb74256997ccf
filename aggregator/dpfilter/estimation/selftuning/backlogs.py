"""What late reports teach: their senders' offsets, against the level that the fleet had at those steps.

Those who upload late may also differ from the rest in ways that they share, such as a higher evening peak.
That error does not average out over them. What repeats with the study's shortest cycle is learned, by
exponential smoothing from one cycle to the next. The rest shows in the products of their residuals at the
same step, and goes into the band.
"""

from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Arrays, Floats, Ints

from ..saving import restore_into
from ..summary import Means

STEPS = 2048  # for which the level is remembered
SMOOTHING, KEPT = 0.5, 0.98  # of the last cycle's residual, and of what was expected then


class Lesson(NamedTuple):
    """For each sender whose reports could be compared."""

    who: Ints
    gain: Floats
    error: Floats  # of its offset


class Backlogs:
    """For one reading of one model. A step's entries are at its number modulo `STEPS`."""

    def __init__(self, cycles: tuple[float, ...]) -> None:
        self._cycle = round(min(cycles, default=STEPS))
        self._clocks = np.zeros(STEPS, np.int64)  # no step has the number 0
        self._levels = np.zeros((3, STEPS))  # with the variances of their errors, and what was expected
        self._residuals = np.zeros((3, STEPS))  # their number, sum, and sum of squares
        self._shared = np.zeros(1)  # the variance of the error that late senders have in common

    @property
    def used(self) -> bool:
        """Whether any step that is remembered has a late report."""
        return bool(self._residuals[0].any())

    def allowed_for(self, means: Means, late: Floats, clock: int) -> Means:
        """For means of which so many of those present are late senders."""
        share = late / np.maximum(means.present, 1) * np.isfinite(means.y)
        return means._replace(
            y=means.y + share * self._expected(clock), lasting=means.lasting + share**2 * self._shared
        )

    def _expected(self, clock: int) -> float:
        """How far late senders are thought to lie, at this step, from the level plus their offsets."""
        if self._clocks[at := (clock - self._cycle) % STEPS] != clock - self._cycle:
            return 0.0
        count, total, _ = self._residuals[:, at]
        return float(KEPT * self._levels[2, at] + SMOOTHING * total / (count + 1))

    def remember(self, clock: int, level: float, variance: float) -> None:
        at, entry = clock % STEPS, (level, variance, self._expected(clock))
        self._clocks[at], self._levels[:, at], self._residuals[:, at] = clock, entry, 0.0

    def compare(self, who: Ints, clocks: Ints, values: Floats, noise: Floats, prior: Floats) -> Lesson:
        """Each row is a report less its sender's offset, with its variance and that of the offset."""
        known = (clocks > 0) & (self._clocks[clocks % STEPS] == clocks)
        at, (senders, first, rows) = clocks[known] % STEPS, np.unique(who[known], True, True)
        e, noise = (
            values[known] - self._levels[0, at] - self._levels[2, at],
            noise[known] + self._levels[1, at],
        )
        variance = 1 / np.bincount(rows, 1 / noise)
        error = np.bincount(rows, e / noise) * variance
        # Late senders may lie much further from the level than the punctual, of whom the prior was learned.
        surprises = error**2 / variance
        spread = max(float((surprises - 2).sum() / max((1 / variance).sum(), 1e-300)), 0.0)
        prior = prior[known][first] + np.maximum(spread, (surprises - 4) * variance)
        gain = prior / (prior + variance)
        left = e - (gain * error)[rows]
        self._residuals += [np.bincount(at, each, STEPS) for each in (None, left, left**2)]
        count, total, squares = self._residuals
        if (several := count > 1).any():
            products = (total**2 - squares)[several] / (count * (count - 1))[several]
            self._shared[0] = max(float(np.mean(products - self._levels[1, several])), 0.0)
        return Lesson(senders, gain, error)

    def state(self) -> Arrays:
        return {name: getattr(self, f"_{name}") for name in ("clocks", "levels", "residuals", "shared")}

    def restore(self, state: Arrays) -> None:
        if state:  # release 2 saved none
            restore_into(self.state(), state)
