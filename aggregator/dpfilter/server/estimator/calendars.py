"""A study's calendar goes through the log, so that an update of its sources changes no past estimate."""

import asyncio
import hashlib

from dpfilter.calendars.lookup import calendar_of, has_calendar
from dpfilter.calendars.values import Calendar
from dpfilter.estimation.interface import MAX_AHEAD
from dpfilter_sdk import InputError, Study

from ..log.control import CalendarUsed
from ..messages import event
from ..registry.registry import Registry


async def record_calendar(registry: Registry, first: int, last: int) -> None:
    """Before these steps close: see that the log has the calendar for them, and for forecasts from them."""
    if not has_calendar(study := registry.current.study):
        return
    try:
        found = await asyncio.to_thread(calendar_of, study, first, last + MAX_AHEAD)
    except InputError as error:  # another machine accepted the study
        event("the calendar in the log cannot be brought up to date", warning=True, error=str(error))
        return
    if found and found != logged_calendar(registry.current.calendar, study):
        await registry.record(CalendarUsed(_source(study), found.changes, found.offsets, found.holidays))


def logged_calendar(record: CalendarUsed | None, study: Study) -> Calendar | None:
    if not record or record.source != _source(study):
        return None
    return Calendar(tuple(record.changes), tuple(record.offsets), tuple(record.holidays))


def _source(study: Study) -> str:
    days = [study.holidays] if isinstance(study.holidays, str) else map(str, study.holidays)
    return hashlib.sha256(" ".join([study.timezone or "", *days]).encode()).hexdigest()
