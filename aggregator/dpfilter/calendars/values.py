"""A study's time zone and holidays over some years, as numbers that no update of a library can change."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass


@dataclass(frozen=True)
class Calendar:
    """Outside its years, the nearest offset holds and there is no holiday."""

    changes: tuple[int, ...] = ()  # the unix times at which the clocks change, in order
    offsets: tuple[int, ...] = (0,)  # local time less UTC in seconds: before the first change, and after each
    holidays: tuple[int, ...] = ()  # local dates, in days since 1970, in order

    def offset(self, time: float) -> int:
        return self.offsets[bisect_right(self.changes, time)]

    def is_holiday(self, day: int) -> bool:
        return bisect_left(self.holidays, day) < bisect_right(self.holidays, day)
