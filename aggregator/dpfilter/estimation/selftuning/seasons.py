"""Where each step lies in the study's cycles. One `Seasons` serves all the seasonal models of a filter."""

from collections.abc import Sequence

import numpy as np

from dpfilter.calendars.values import Calendar
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Floats


class Seasons:
    """A `clock` counts the filter's own steps. A `step` is the study's: unix time over the period."""

    def __init__(self, cycles: Sequence[float] = ()) -> None:
        self.cycles = tuple(cycles)
        self.calendar: Calendar | None = None

    @classmethod
    def of(cls, study: Study) -> "Seasons":
        return cls(study.cycles)

    def move(self, clock: int, step: int) -> None:
        """The filter is about to take this step."""

    def phases(self, clock: int, cycles: Floats | float) -> Floats:
        """The share of each of these cycles that has passed."""
        return np.asarray(np.fmod(clock, cycles) / cycles)

    def inherit(self, old: "Seasons") -> None:
        """Go on from the phases of another study's seasons."""

    def state(self) -> Arrays:
        return {}

    def restore(self, state: Arrays) -> None:
        pass
