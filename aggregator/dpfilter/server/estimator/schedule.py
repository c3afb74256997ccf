"""Which steps are due to close, by a clock that may be wrong.

A closed step never reopens, so a clock that leaps to 2099 must not close the steps in between. A leap,
or the gap at a restart, is believed once a participant reports a step near the new time, or once the
fleet has fallen silent and so cannot disagree. Until then steps close at the monotonic clock's pace.
"""

import math
import time

from dpfilter_sdk.aliases import Clock

from ..messages import event

LEAP = 60.0  # seconds
LONGEST_UNWITNESSED = 60 * 86_400.0  # a longer leap always needs a report


class Schedule:
    def __init__(self, clock: Clock, period: float, grace: float, leap: float, closed: int | None) -> None:
        self.clock, self._period, self._grace = clock, period, grace
        self._leap = max(leap, 2 * period)
        self._offset = (clock() if closed is None else self.closes_at(closed)) - time.monotonic()

    def closes_at(self, step: int) -> float:
        return (step + 1) * self._period + self._grace

    def due(self, newest: int) -> int:
        """The last step that should be closed, given the latest step that anybody has reported."""
        wall, ticks = self.clock(), time.monotonic()
        now, heard = ticks + self._offset, newest * self._period
        silent = heard + self._leap < now
        if wall <= max(now, heard) + self._leap or (silent and wall <= now + LONGEST_UNWITNESSED):
            now = wall
        else:
            event(
                "the clock has jumped ahead; one step closes each period until a report confirms the time",
                warning=True,
                by=round(wall - now),
            )
        self._offset = now - ticks
        return math.floor((now - self._grace) / self._period) - 1
