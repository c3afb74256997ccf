"""From a time column to a step for each row."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Flags, Floats, Ints

from ..durations import DAY
from .columns import Columns
from .grid import Grid
from .numbers import read_numbers, to_number
from .stamps import read_stamps
from .words import STEP_NAMES, is_number, key, plural

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNIX = (1e8, 1e10)  # seconds: the years 1973 to 2286
_EXCEL_1970 = 25_569
_EXCEL_2100 = 73_051
_DIGIT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?")
_YEARS_1_TO_9999 = (-62_135_596_800, 253_402_300_800)


@dataclass(frozen=True, eq=False)
class Times:
    """When each row was read: NaN for a row to skip."""

    at: Floats
    dated: bool  # unix seconds if true, else step numbers


def read_times(
    grid: Grid, which: tuple[int, ...], who: Ints, period: float | None, columns: Columns, notes: list[str]
) -> Times:
    """`which` is the time column, or the columns of its parts. `who` tells participants apart."""
    if not which:
        notes.append("no time column: each row is one step, from step 0")
        return Times(_row_numbers(grid, continued=columns.each_file == "part"), dated=False)
    column = which[0]
    digit_dates = not columns.time_unit and not _names_steps(grid.names[column])
    digit_dates = digit_dates and grid.mostly(column, lambda cell: bool(_DIGIT_DATE.fullmatch(cell)))
    if len(which) == 1 and not digit_dates and grid.mostly(column, is_number):
        numbers = read_numbers(grid, which, replace(columns, missing=()), [])[:, 0]
        if np.isnan(numbers).all():
            raise InputError(f"{grid.place(0, column)}: the time is out of range")
        numbers = np.clip(numbers, -1e30, 1e30)  # still out of range in any unit, but safe to subtract
        times = _from_numbers(numbers, grid, column, who, period, columns, notes)
    else:
        times = Times(_from_stamps(grid, which, who, columns, notes), dated=True)
    low, high = _YEARS_1_TO_9999 if times.dated else (-(2**53), 2**53)
    if (wild := (times.at < low) | (times.at >= high)).any():
        raise InputError(f"{grid.place(int(np.argmax(wild)), column)}: the time is out of range")
    return times


def within(times: Times, columns: Columns) -> Flags:
    """Which rows have a time, and lie between --since and --before."""
    keep = ~np.isnan(times.at)
    if columns.since is not None:
        keep &= times.at >= _limit(columns.since, "--since", times.dated, columns)
    if columns.before is not None:
        keep &= times.at < _limit(columns.before, "--before", times.dated, columns)
    return keep


def is_unix_time(cell: str) -> bool:
    """Whether a cell may be a unix time of the years 2001 to 2039, in any unit."""
    return any(1e9 <= to_number(cell, ".") / scale < 2.2e9 for scale in _PER_SECOND.values())


def usual_spacing(at: Floats, who: Ints) -> float | None:
    """The median time between one participant's readings; None if nobody has two."""
    order = np.lexsort((at, who))
    gaps = np.diff(at[order])[np.diff(who[order]) == 0]
    return float(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if (gaps > 0).any() else None


def _row_numbers(grid: Grid, continued: bool) -> Floats:
    """An empty row is a step with no readings, unless the whole file is double-spaced."""
    steps, start = [], 0
    for lines in np.split(grid.lines, np.flatnonzero(np.diff(grid.origin)) + 1):
        rows = lines - lines[0]
        steps.append(start + rows // max(np.gcd.reduce(rows), 1))
        start = steps[-1][-1] + 1 if continued else 0
    return np.concatenate(steps).astype(float)


def _names_steps(name: str) -> bool:
    return key(name) in STEP_NAMES


def _from_numbers(
    numbers: Floats,
    grid: Grid,
    column: int,
    who: Ints,
    period: float | None,
    columns: Columns,
    notes: list[str],
) -> Times:
    unit = columns.time_unit or _unit(numbers, grid.names[column], who, period)
    if unit == "step":
        if (broken := numbers % 1 > 0).any():
            place = grid.place(int(np.argmax(broken)), column)
            raise InputError(f"{place}: not a whole step number; if these are times, give --time-unit")
        notes.append(f"column {grid.names[column]!r} holds step numbers")
        return Times(numbers, dated=False)
    if unit == "excel":
        clock = np.round((np.clip(numbers, -1e9, 1e9) - _EXCEL_1970) * DAY)
        return Times(_localised(clock, who, grid, column, columns, notes), dated=True)
    notes.append(f"column {grid.names[column]!r} holds unix time in {unit}")
    return Times(numbers / _PER_SECOND[unit], dated=True)


def _unit(numbers: Floats, name: str, who: Ints, period: float | None) -> str:
    """Step numbers go up by one; unix times are told by their size; anything else needs the option."""
    if _names_steps(name):
        return "step"
    middle = float(np.nanmedian(numbers))
    for unit, scale in _PER_SECOND.items():
        if _UNIX[0] <= middle / scale < _UNIX[1]:
            return unit
    if not {"s", "sec", "secs", "seconds"}.isdisjoint(key(name).split()):
        return "s"
    spacing = usual_spacing(numbers, who)
    if not (_EXCEL_1970 < middle < _EXCEL_2100 and spacing == 1):  # spreadsheet days go up by one too
        if spacing in (None, 1) and not (numbers % 1 > 0).any():
            return "step"
        if period is not None and (period == 1 or (spacing and abs(spacing / period - 1) < 0.01)):
            return "s"
    raise InputError(
        f"the numbers in column {name!r} may be steps, seconds or spreadsheet days; "
        "give --time-unit step, s, ms or excel"
    )


def _joined(grid: Grid, which: tuple[int, ...]) -> NDArray[np.object_]:
    """One text from a date, or year, month and day; and then a clock, or hour, minute and second."""
    parts = [grid.words[grid.codes[:, i]] for i in which]
    size = 3 if len(which) >= 3 and grid.mostly(which[0], lambda c: len(c) == 4 and c.isdigit()) else 1
    text = parts[0] if size == 1 else parts[0] + "-" + parts[1] + "-" + parts[2]
    clock = parts[size:]
    if len(clock) == 1 and grid.mostly(which[-1], lambda cell: cell.isdigit() and len(cell) <= 2):
        return np.asarray(text + " " + clock[0] + ":00")
    for i, part in enumerate(clock):
        text = text + ":" + np.array([cell.zfill(2) for cell in part], object) if i else text + " " + part
    return np.asarray(text)


def _from_stamps(grid: Grid, which: tuple[int, ...], who: Ints, columns: Columns, notes: list[str]) -> Floats:
    inverse, words = pd.factorize(_joined(grid, which))

    def place(word: int) -> str:
        return grid.place(int(np.argmax(inverse == word)), which[0])

    clock, offset = read_stamps(list(words), columns.date_order, bool(columns.timezone), place, notes)
    bare = np.isnan(offset)
    if bare.any() and not bare.all() and not columns.timezone:
        raise InputError(f"{place(int(np.argmax(bare)))}: has no zone, though others do; give --timezone")
    seconds: Floats = (clock - offset)[inverse]
    if (rows := bare[inverse]).any():
        seconds[rows] = _localised(clock[inverse][rows], who[rows], grid.rows(rows), which[0], columns, notes)
    return seconds


def _zone(name: str) -> tzinfo:
    if fixed := re.fullmatch(r"(?:UTC)?([-+])([01]?\d)(?::?([0-5]\d))?", name, re.IGNORECASE):
        return timezone(int(f"{fixed[1]}1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)))
    try:
        return ZoneInfo("UTC" if name.upper() in ("UTC", "Z") else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown --timezone {name!r}; expected one like Europe/Zurich or +01:00") from None


def _both_ways(clock: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """The earliest and latest unix time at which the zone's clocks showed each time; NaN if never."""
    inside = np.clip(np.nan_to_num(clock), -9e9, 9e9)  # the range of pandas' nanoseconds
    local = pd.to_datetime(np.floor(inside).astype(np.int64), unit="s")
    one, other = (
        local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT").tz_convert(None)
        for summer in (True, False)
    )
    a, b = (clock + (utc - local).total_seconds().to_numpy() for utc in (one, other))
    return np.minimum(a, b), np.maximum(a, b)


def _localised(
    clock: Floats, who: Ints, grid: Grid, column: int, columns: Columns, notes: list[str]
) -> Floats:
    if not columns.timezone:
        notes.append("the times name no zone, so they are read as UTC; if they are local, give --timezone")
        return clock
    early, late = _both_ways(clock, _zone(columns.timezone))
    if (never := np.isnan(early) & ~np.isnan(clock)).any():
        place = grid.place(int(np.argmax(never)), column)
        raise InputError(f"{place}: clocks in {columns.timezone} skipped that time; check --timezone")
    notes.append(f"times with no zone are read as {columns.timezone}")
    twice = early < late
    for participant in np.unique(who[twice]):
        rows = np.flatnonzero(who == participant)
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
    return result


def _limit(text: str, option: str, dated: bool, columns: Columns) -> float:
    number = to_number(text, ".")
    if not np.isnan(number) and not (dated and _DIGIT_DATE.fullmatch(text)):
        return number
    if not dated:
        raise InputError(f"{option}: the table has step numbers, so give a step number")
    clock, offset = read_stamps([text], columns.date_order, False, lambda _: option, [])
    if np.isnan(offset[0]) and columns.timezone:
        return float(_both_ways(clock, _zone(columns.timezone))[0][0])
    return float(clock[0] - np.nan_to_num(offset[0]))
