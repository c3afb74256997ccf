"""What one step's reports say, before any model of time is applied. Whatever is published starts from this.

Arrays have an entry for each group. The first is for those in no group, and the rest follow the study's list.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Floats

from ..results.doubts import Doubts


class Tally(NamedTuple):
    """Sums over the usable reports of one reading. Tallies add up, over models and over groups.

    A report has a weight of 1, or less if its device chose a larger rho, so that its noise drowns no others.
    """

    weight: Floats
    total: Floats
    squares: Floats  # NaN in a masked study, where no single report is seen
    noise: Floats  # the exact variance of the fresh privacy noise in `total`
    lasting: Floats  # and of the lasting noise

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))

    @property
    def fleet(self) -> "Tally":
        return Tally(*(array.sum(keepdims=True) for array in self))

    @property
    def mean(self) -> Floats:
        """The plain mean, or NaN without a report."""
        return self._over_weight(self.total)

    @property
    def variance(self) -> Floats:
        """Of the privacy noise in the plain mean."""
        return self._over_weight(self._over_weight(self.noise + self.lasting))

    @property
    def spread(self) -> Floats:
        """The variance of the reports about their mean, their noise included."""
        return self._over_weight(self.squares) - self.mean**2

    def _over_weight(self, sums: Floats) -> Floats:
        return sums / np.where(self.weight > 0, self.weight, np.nan)


class Means(NamedTuple):
    """The mean of one reading over all who are present, as far as this step's reports show it.

    Unlike the plain mean, it counts the silent at their usual distance from the rest. With no report y is
    NaN.
    """

    present: Floats
    y: Floats
    fresh: Floats  # the variance of the part of y's error that is new at each step, so a filter can cut it
    lasting: Floats  # and of the part that is not

    @classmethod
    def one(cls, present: float, y: float = np.nan, fresh: float = 0.0, lasting: float = 0.0) -> "Means":
        return cls(*np.array([[present], [y], [fresh], [lasting]], float))


class ReadingSummary(NamedTuple):
    tally: Tally
    fleet: Means  # with one entry
    groups: Means | None  # None in a study without groups, unless it is masked


@dataclass(frozen=True, eq=False)
class StepSummary:
    step: int
    time: float  # when the step begins, in unix seconds
    present: Floats  # whatever their readings
    reports: Floats  # how many were used
    readings: list[ReadingSummary]  # one for each of the study's names
    doubts: Doubts = Doubts()  # noqa: RUF009
