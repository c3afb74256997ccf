"""What late reports teach: their senders' offsets, against the level that the fleet had at those steps.

Those who upload late may also differ from the rest in ways that they share, such as a higher evening peak.
That error does not average out over them. It shows in the products of their residuals at the same step.
"""

from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Arrays, Floats, Ints

from ..saving import restore_into

STEPS = 2048  # for which the level is remembered


class Lesson(NamedTuple):
    """For each sender whose reports could be compared."""

    who: Ints
    gain: Floats
    error: Floats  # of its offset


class Backlogs:
    """For one reading of one model. A step's entries are at its number modulo `STEPS`."""

    def __init__(self) -> None:
        self._clocks = np.zeros(STEPS, np.int64)  # no step has the number 0
        self._levels = np.zeros((2, STEPS))  # and the variances of their errors
        self._residuals = np.zeros((3, STEPS))  # their number, sum, and sum of squares
        self._shared = np.zeros(1)

    @property
    def shared(self) -> float:
        """The variance of the error that late senders have in common."""
        return float(self._shared[0])

    def remember(self, clock: int, level: float, variance: float) -> None:
        at = clock % STEPS
        self._clocks[at], self._levels[:, at], self._residuals[:, at] = clock, (level, variance), 0.0

    def compare(self, who: Ints, clocks: Ints, values: Floats, noise: Floats, prior: Floats) -> Lesson:
        """Each row is a report less its sender's offset, with its variance and that of the offset."""
        known = (clocks > 0) & (self._clocks[clocks % STEPS] == clocks)
        at, (senders, first, rows) = clocks[known] % STEPS, np.unique(who[known], True, True)
        e, noise = values[known] - self._levels[0, at], noise[known] + self._levels[1, at]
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
