"""Which steps are due to close, by a clock that may be wrong.

A closed step never reopens, so a clock that leaps to 2099 must not close the steps in between. A leap
is believed only once a participant reports a step near the new time. Until then steps close at the
pace of the monotonic clock.
"""

import math
import time

from .ingest import Clock
from .monitor import event

LEAP = 60.0  # seconds
LONGEST_OUTAGE = 60 * 86_400.0  # a restart within this time of the last closing needs no witness


class Schedule:
    def __init__(self, clock: Clock, period: float, grace: float, leap: float, closed: int | None) -> None:
        self.clock, self._period, self._grace = clock, period, grace
        self._leap = max(leap, 2 * period)
        now = clock()
        if closed is not None and now > (stopped := self.closes_at(closed)) + max(LONGEST_OUTAGE, self._leap):
            now = stopped
        self._offset = now - time.monotonic()

    def closes_at(self, step: int) -> float:
        return (step + 1) * self._period + self._grace

    def due(self, newest: int) -> int:
        """The last step that should be closed, given the latest step that anybody has reported."""
        wall, ticks = self.clock(), time.monotonic()
        now = ticks + self._offset
        if wall <= max(now, newest * self._period) + self._leap:
            now = wall
        else:
            event(
                "the clock has leapt; waiting for a report that agrees",
                warning=True,
                seconds=round(wall - now),
            )
        self._offset = now - ticks
        return math.floor((now - self._grace) / self._period) - 1
