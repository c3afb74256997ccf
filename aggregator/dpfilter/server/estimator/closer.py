"""Closing steps in the log, with a pause after an outage in which devices' backlogs are still on time."""

import time
from collections.abc import Callable
from contextlib import suppress

from ..log import Conflict, Kind, Log
from ..log.records import STEP
from ..registry.registry import Registry
from .calendars import record_calendar
from .schedule import Schedule

OUTAGE = 3  # times `catch_up`, for which nothing has closed; a failover takes less


class Closer:
    """`ingests` says that this process takes the reports too, so that each of its starts ends an outage."""

    def __init__(
        self,
        log: Log,
        registry: Registry,
        schedule: Callable[[int | None], Schedule],
        catch_up: float,
        ingests: bool,
    ) -> None:
        self._log, self._registry, self._new_schedule = log, registry, schedule
        self._catch_up, self._ingests = catch_up, ingests
        self._paused_until = 0.0  # zero again once a step has closed
        self.schedule = schedule(None)

    async def start(self) -> None:
        """Mark the first step of a new log, so that every report has a closing before it."""
        if not await self._log.last(Kind.CLOSE):
            with suppress(Conflict):
                await self._log.append(Kind.CLOSE, STEP.pack(self.schedule.due(-1)), after=0)
        elif self._ingests:
            self._paused_until = time.monotonic() + self._catch_up
        await self._registry.refresh()

    def take_over(self) -> None:
        self.schedule = self._new_schedule(self._registry.current.closed)

    async def close(self, newest: int) -> None:
        """Closing follows the clock alone. While the helper is down, the log holds the closed steps."""
        closed = self._registry.current.closed
        if time.monotonic() < self._paused_until or (due := self.schedule.due(newest)) <= closed:
            return
        overdue = self.schedule.closes_at(due) - self.schedule.closes_at(closed + 1)
        if overdue > OUTAGE * self._catch_up > 0 and not self._paused_until:
            await self._log.append(Kind.CLOSE, STEP.pack(closed))  # only to see that the log is back
            self._paused_until = time.monotonic() + self._catch_up
            return
        await record_calendar(self._registry, closed + 1, due)
        await self._log.append(Kind.CLOSE, STEP.pack(due))
        self._registry.current.closed, self._paused_until = max(self._registry.current.closed, due), 0.0
