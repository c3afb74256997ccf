"""Where each step lies in the study's cycles. One `Seasons` serves all the seasonal models of a filter.

Cycles follow the local clock: when it is put forward by an hour, so is every phase. In the weekly cycle,
a holiday takes the phases of a Sunday.
"""

from collections.abc import Sequence

import numpy as np

from dpfilter.calendars.values import Calendar
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Floats
from dpfilter_sdk.study.selftuning import DAY, WEEK

from ..saving import saved

SATURDAY, SUNDAY, HOLIDAY = 5, 6, 7  # kinds of day, after Monday to Friday
EPOCH = 3  # the first day of 1970 was a Thursday


class Seasons:
    """A `clock` counts the filter's own steps. A `step` is the study's: unix time over the period."""

    def __init__(
        self,
        cycles: Sequence[float] = (),
        period: float = 1.0,
        zone: str | None = None,
        holidays: bool = False,
    ) -> None:
        self.cycles, self.period, self._zone = tuple(cycles), period, zone
        self.day = DAY / period if holidays and cycles else None  # in steps, if days off are told apart
        self.calendar: Calendar | None = None
        self._start: int | None = None  # the step at clock 0
        self._offset: int | None = None  # from UTC at the last step, in seconds
        self._moved = 0  # the seconds by which all changes of the clocks until then have moved the phases

    @classmethod
    def of(cls, study: Study) -> "Seasons":
        return cls(study.cycles, study.period, study.timezone, bool(study.holidays))

    def move(self, clock: int, step: int) -> None:
        """The filter is about to take this step."""
        self._start = step - clock
        if self.calendar:
            self._offset, self._moved = self._offset_at(clock), self._shift(clock)

    def phases(self, clock: int, cycles: Floats | float) -> Floats:
        """The share of each of these cycles that has passed."""
        seconds: Floats | float = self._shift(clock)
        if self.kind_of_day(clock) == HOLIDAY:
            weekly = np.isclose(cycles * self.period, WEEK)
            seconds = seconds + weekly * DAY * (SUNDAY - (self._date(clock) + EPOCH) % 7)
        return np.asarray((np.fmod(clock, cycles) + seconds / self.period) / cycles)

    def kind_of_day(self, clock: int) -> int:
        """0 for a Monday, and so on up to `HOLIDAY`. Every day is a Monday until the time is known."""
        if not self.calendar or self._start is None:
            return 0
        return HOLIDAY if self.calendar.is_holiday(day := self._date(clock)) else (day + EPOCH) % 7

    def _middle(self, clock: int) -> float:
        assert self._start is not None
        return (self._start + clock + 0.5) * self.period

    def _offset_at(self, clock: int) -> int:
        """A step of a day or more has no time of day, and keeps its date in UTC, as in a table."""
        return self.calendar.offset(self._middle(clock)) if self.calendar and self.period < DAY else 0

    def _date(self, clock: int) -> int:
        return int((self._middle(clock) + self._offset_at(clock)) // DAY)

    def _shift(self, clock: int) -> int:
        """Only changes of the offset count, so what was learned without this zone keeps its phase."""
        if not self.calendar or self._offset is None:
            return self._moved
        return self._moved + self._offset_at(clock) - self._offset

    def inherit(self, old: "Seasons") -> None:
        """Go on from the phases of another study's seasons."""
        self._start, self._moved = old._start, old._moved
        if self._zone == old._zone:
            self._offset = old._offset

    def state(self) -> Arrays:
        known = {"start": self._start, "offset": self._offset, "moved": self._moved}
        return {name: np.array(value, np.int64) for name, value in known.items() if value is not None}

    def restore(self, state: Arrays) -> None:
        """Release 2 saved none of this."""
        known = {name: int(saved(state, name, ())) for name in state}
        self._start, self._offset, self._moved = (
            known.get("start"),
            known.get("offset"),
            known.get("moved", 0),
        )
