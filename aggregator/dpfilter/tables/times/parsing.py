"""From a time column to a step for each row."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpfilter.text.durations import DAY
from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Flags, Floats, Ints

from ..columns import Columns
from ..grid import Grid
from ..numbers import read_numbers, to_number
from ..words import MIDNIGHT, STEP_NAMES, is_missing, is_number, key
from .stamps import read_stamps
from .zones import both_ways, settled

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
    days: bool = False  # they are calendar days, each at its start in UTC


class _Written(NamedTuple):
    clock: Floats  # seconds from 1970 on the writer's own clock
    offset: Floats  # of that clock from UTC; NaN if it is not written
    days: bool = False  # no time of day is written


def read_times(
    grid: Grid,
    which: tuple[int, ...],
    values: tuple[int, ...],
    who: Ints,
    period: float | None,
    columns: Columns,
    notes: list[str],
) -> Times:
    """`which` is the time column, or the columns of its parts, and `values` those of the readings."""
    if not which:
        notes.append("no time column: each row is one step, from step 0")
        return Times(_row_numbers(grid, continued=columns.each_file == "part"), dated=False)
    column = which[0]
    digit_dates = not columns.time_unit and not _names_steps(grid.names[column])
    digit_dates = digit_dates and grid.mostly(column, is_digit_date)
    if len(which) == 1 and not digit_dates and grid.mostly(column, is_number):
        numbers = read_numbers(grid, which, replace(columns, missing=()), [])[:, 0]
        if np.isnan(numbers).all():
            raise InputError(f"{grid.place(0, column)}: the time is out of range")
        numbers = np.clip(numbers, -1e30, 1e30)  # still out of range in any unit, but safe to subtract
        unit = columns.time_unit or _unit(numbers, grid.names[column], who, period)
        if unit == "excel":
            clock = np.round((np.clip(numbers, -1e9, 1e9) - _EXCEL_1970) * DAY)
            written = _Written(clock, np.full(len(clock), np.nan))
            times = _placed(written, grid, column, values, who, period, columns, notes)
        else:
            times = _from_numbers(numbers, unit, grid, column, notes)
    else:
        written = _from_stamps(grid, which, columns, notes)
        times = _placed(written, grid, column, values, who, period, columns, notes)
    low, high = _YEARS_1_TO_9999 if times.dated else (-(2**53), 2**53)
    if (wild := (times.at < low) | (times.at >= high)).any():
        raise InputError(f"{grid.place(int(np.argmax(wild)), column)}: the time is out of range")
    return times


def within(times: Times, columns: Columns) -> Flags:
    """Which rows have a time, and lie between --since and --before."""
    keep = ~np.isnan(times.at)
    if columns.since is not None:
        keep &= times.at >= _limit(columns.since, "--since", times, columns)
    if columns.before is not None:
        keep &= times.at < _limit(columns.before, "--before", times, columns)
    return keep


def is_unix_time(cell: str) -> bool:
    """Whether a cell may be a unix time of the years 2001 to 2039, in any unit."""
    return any(1e9 <= to_number(cell, ".") / scale < 2.2e9 for scale in _PER_SECOND.values())


def is_digit_date(cell: str) -> bool:
    return bool(_DIGIT_DATE.fullmatch(cell))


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


def _from_numbers(numbers: Floats, unit: str, grid: Grid, column: int, notes: list[str]) -> Times:
    if unit == "step":
        if (broken := numbers % 1 > 0).any():
            place = grid.place(int(np.argmax(broken)), column)
            raise InputError(f"{place}: not a whole step number; if these are times, give --time-unit")
        notes.append(f"column {grid.names[column]!r} holds step numbers")
        return Times(numbers, dated=False)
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
    if clock:
        inverse, days = pd.factorize(text)
        text = np.array([MIDNIGHT.sub("", day) for day in days], object)[inverse]
    if len(clock) == 1 and grid.mostly(which[-1], lambda cell: cell.isdigit() and len(cell) <= 2):
        return np.asarray(text + " " + clock[0] + ":00")
    for i, part in enumerate(clock):
        text = text + ":" + np.array([cell.zfill(2) for cell in part], object) if i else text + " " + part
    return np.asarray(text)


def _from_stamps(grid: Grid, which: tuple[int, ...], columns: Columns, notes: list[str]) -> _Written:
    inverse, words = pd.factorize(_joined(grid, which))

    def place(word: int) -> str:
        return grid.place(int(np.argmax(inverse == word)), which[0])

    clock, offset, days = read_stamps(list(words), columns.date_order, bool(columns.timezone), place, notes)
    bare = np.isnan(offset)
    if bare.any() and not bare.all() and not columns.timezone:
        raise InputError(f"{place(int(np.argmax(bare)))}: has no zone, though others do; give --timezone")
    return _Written(clock[inverse], offset[inverse], days)


def _placed(
    written: _Written,
    grid: Grid,
    column: int,
    values: tuple[int, ...],
    who: Ints,
    period: float | None,
    columns: Columns,
    notes: list[str],
) -> Times:
    """Unix times from what clocks showed. A calendar day is that day in UTC, wherever it was written."""
    clock, offset, days = written
    daily = period % DAY == 0 if period else np.nanmin(clock) < np.nanmax(clock)
    if days or (daily and not (clock % DAY > 0).any()):
        if not days and (columns.timezone or np.nan_to_num(offset).any()):
            notes.append("every time is a local midnight, so each row keeps its date")
        return Times(clock, dated=True, days=True)
    bare = np.isnan(offset)
    seconds = clock - np.nan_to_num(offset)
    if bare.any() and not columns.timezone:
        notes.append("the times name no zone, so they are read as UTC; if they are local, give --timezone")
    elif bare.any() and columns.timezone:
        notes.append(f"times with no zone are read as {columns.timezone}")
        early, late = both_ways(np.where(bare, clock, np.nan), columns.timezone)
        never = grid.rows(bare & np.isnan(early) & ~np.isnan(clock))
        for row, cells in enumerate(never.words[never.codes[:, values]]):
            if not all(is_missing(cell) or cell in columns.missing for cell in cells):
                place = never.place(row, column)
                raise InputError(f"{place}: clocks in {columns.timezone} skipped that time; check --timezone")
        seconds[bare] = settled(early, late, who, notes)[bare]
    return Times(seconds, dated=True)


def _limit(text: str, option: str, times: Times, columns: Columns) -> float:
    number = to_number(text, ".")
    if not np.isnan(number) and not (times.dated and is_digit_date(text)):
        return number
    if not times.dated:
        raise InputError(f"{option}: the table has step numbers, so give a step number")
    clock, offset, _ = read_stamps([text], columns.date_order, False, lambda _: option, [])
    if times.days:
        return float(clock[0])
    if np.isnan(offset[0]) and columns.timezone:
        return float(both_ways(clock, columns.timezone)[0][0])
    return float(clock[0] - np.nan_to_num(offset[0]))
