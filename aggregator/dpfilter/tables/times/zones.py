"""From what a zone's clocks showed to unix time, across the changes to and from summer time."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from dpfilter.text.durations import DAY
from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats, Ints

from ..words import plural


def _zone(name: str) -> tzinfo:
    if fixed := re.fullmatch(r"(?:UTC)?([-+])([01]?\d)(?::?([0-5]\d))?", name, re.IGNORECASE):
        return timezone(int(f"{fixed[1]}1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)))
    try:
        return ZoneInfo("UTC" if name.upper() in ("UTC", "Z") else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown --timezone {name!r}; expected one like Europe/Zurich or +01:00") from None


def both_ways(clock: Floats, name: str) -> tuple[Floats, Floats]:
    """The earliest and latest unix time at which the zone's clocks showed each time; NaN if never."""
    zone = _zone(name)
    inside = np.clip(np.nan_to_num(clock), -9e9, 9e9)  # the range of pandas' nanoseconds
    local = pd.to_datetime(np.floor(inside).astype(np.int64), unit="s")
    one, other = (
        local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT").tz_convert(None)
        for summer in (True, False)
    )
    a, b = (clock + (utc - local).total_seconds().to_numpy() for utc in (one, other))
    return np.minimum(a, b), np.maximum(a, b)


def settled(early: Floats, late: Floats, who: Ints, notes: list[str]) -> Floats:
    """One time for each row, of the two that a clock may mean when summer time ends."""
    twice = early < late
    for participant in np.unique(who[twice]):
        rows = np.flatnonzero((who == participant) & ~np.isnan(early))
        early[rows] = _by_order(early[rows], late[rows])
    if lost := int(np.isnan(early[twice]).sum()):
        notes.append(
            f"skipped {plural(lost, 'row')} in the hour that repeats when summer time ends: "
            "the order of the rows does not show which of the two hours is meant"
        )
    return early


def _by_order(early: Floats, late: Floats) -> Floats:
    """One participant's times, where the order of its rows settles the repeated hour; else NaN there."""
    twice = early < late
    moves = np.diff(early[~twice])
    if (moves < 0).any() and (moves <= 0).all():
        return _by_order(early[::-1], late[::-1])[::-1]
    result = np.where(twice, np.nan, early)
    if (moves < 0).any():
        return result
    nights = np.round(early / (30 * DAY))
    for night in np.unique(nights[twice]):
        rows = np.flatnonzero(twice & (nights == night))
        back = np.flatnonzero(np.diff(early[rows]) <= 0)
        if len(back) == 1:  # the clock is set back once
            result[rows] = np.where(np.arange(len(rows)) > back[0], late[rows], early[rows])
        elif (np.diff(early[rows]) >= 0).all():  # sorted by the clock, so each time stands beside its twin
            _, first, size = np.unique(early[rows], return_index=True, return_counts=True)
            summer, winter = rows[first[size == 2]], rows[first[size == 2] + 1]
            result[summer], result[winter] = early[summer], late[winter]
    return result
