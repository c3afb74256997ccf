"""Which column holds the time, or which columns hold its parts."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError

from ..grid import Grid
from ..numbers import to_number
from ..times.parsing import is_unix_time
from ..words import (
    CALENDAR,
    MIDNIGHT,
    STEP_NAMES,
    is_clock,
    is_date,
    is_missing,
    is_number,
    key,
    listed,
    names_participant,
    names_revision,
    names_time,
    time_of_day,
)
from .id_column import MOST_TRIED

ROW_NUMBERS = frozenset(["", "index", "row", "unnamed 0"])


def find_time(grid: Grid, free: list[int], name: str | None) -> tuple[int, ...]:
    """No column, one, or the parts of a time from the largest down. `name` is what the user gave."""
    if name is None:
        return _time(grid, free)
    if "+" in name and not grid.matches(name):
        return tuple(grid.column(part, "--time") for part in name.split("+"))
    return _with_clock(grid, grid.column(name, "--time"))


def clock_columns(grid: Grid) -> list[int]:
    near = range(min(len(grid.names), MOST_TRIED))
    return [i for i in near if grid.mostly(i, lambda cell: is_clock(cell) and bool(time_of_day(cell)))]


def holds_days(grid: Grid, column: int) -> bool:
    """Whether a column holds dates with no time of day. Many programs write a date as its midnight."""
    return grid.mostly(column, is_date) and (
        grid.mostly(column, lambda cell: ":" not in cell)
        or all(
            ":" not in cell or MIDNIGHT.search(cell) for cell in grid.words[pd.unique(grid.codes[:, column])]
        )
    )


def _with_clock(grid: Grid, column: int) -> tuple[int, ...]:
    """A column of bare dates takes the only column of clock times with it, and the other way round."""
    clocks = clock_columns(grid)
    if column in clocks:
        dates = [i for i in range(min(len(grid.names), MOST_TRIED)) if holds_days(grid, i)]
        return (dates[0], column) if len(dates) == 1 else (column,)
    if not holds_days(grid, column):
        return (column,)
    if len(clocks) > 1:
        options = listed([f"{grid.names[column]}+{grid.names[i]}" for i in clocks])
        raise InputError(f"several columns hold a time of day; choose one of {options} with --time")
    return column, *(clocks or _calendar(grid, CALENDAR[3:]))


def _calendar(grid: Grid, units: Sequence[str]) -> tuple[int, ...]:
    """The columns named after the first few of these units, such as hour and minute."""
    keys = [key(name) for name in grid.names[:MOST_TRIED]]
    return tuple(keys.index(unit) for unit in takewhile(keys.__contains__, units))


def _time(grid: Grid, free: list[int]) -> tuple[int, ...]:
    ends = sorted({*free[:MOST_TRIED], *free[-3:]})
    dated = [i for i in ends if grid.mostly(i, is_date)]
    revisions = _revisions(grid, dated)
    dated = [i for i in dated if i not in revisions]
    named = [i for i in free if names_time(grid.names[i]) and i not in revisions]
    steps = [i for i in named if key(grid.names[i]) in STEP_NAMES]
    stamped = [i for i in dated if grid.mostly(i, lambda cell: ":" in cell)]
    if len(stamped) == 1 < len(dated) and not steps:
        _check_stamp(grid, stamped[0], next(i for i in dated if i not in stamped))
    if not (steps or dated) and len(parts := _calendar(grid, CALENDAR)) >= 3:
        return parts
    if (
        len(dated) == 1
        and len(named) > 1
        and not stamped
        and not steps
        and len(_with_clock(grid, dated[0])) == 1
    ):
        dated = []  # a date beside, say, a number of seconds: neither is the whole time
    numeric = [i for i in named if grid.mostly(i, is_number) or grid.mostly(i, is_date)]
    unix = (
        []
        if named or dated
        else [i for i in ends if not names_participant(grid.names[i]) and grid.mostly(i, is_unix_time)]
    )
    for found in (steps, stamped, dated, numeric or named, unix if len(unix) == 1 < len(free) else []):
        if len(found) > 1:
            options = listed([grid.names[i] for i in found])
            raise InputError(f"several columns may be the time: {options}; choose one with --time")
        if found:
            return _with_clock(grid, found[0])
    return (0,) if 0 in free and len(grid.names) > 1 and _counts_up(grid, 0) else ()


def _revisions(grid: Grid, dated: list[int]) -> list[int]:
    """The columns that say when a row was revised, if another gives the time of its reading as finely."""
    revisions = [i for i in dated if names_revision(grid.names[i])]
    others = [i for i in dated if i not in revisions]
    if not revisions or not others:
        return []
    return revisions if clock_columns(grid) or grid.distinct(others) >= grid.distinct(revisions) else []


def _check_stamp(grid: Grid, stamp: int, day: int) -> None:
    """Refuse a date and time if a day beside it, perhaps with a clock, may as well be the time."""
    if clocks := [i for i in clock_columns(grid) if i != stamp]:
        # Zones differ by quarters of an hour, so one time in two zones has the same minute of its quarter.
        sample = grid.words[grid.codes[:: max(1, len(grid.codes) // 200), [stamp, *clocks]]]
        minutes = [[int(m[1]) % 15 if (m := re.search(r":(\d\d)", c)) else 0 for c in row] for row in sample]
        doubt = 2 * sum(own in others for own, *others in minutes) <= len(minutes)
    else:
        named = names_time(grid.names[day]) and not names_time(grid.names[stamp])
        doubt = named and grid.distinct([day]) >= grid.distinct([stamp])
    if doubt:
        options = listed([grid.names[stamp], "+".join(grid.names[i] for i in (day, *clocks[:1]))])
        raise InputError(f"several columns may be the time: {options}; choose one with --time")


def _counts_up(grid: Grid, column: int) -> bool:
    """Whether a column with no telling name holds evenly spaced whole numbers, hardly any of them twice."""
    cells = [cell for cell in grid.words[pd.unique(grid.codes[:, column])] if not is_missing(cell)]
    numbers = np.sort([to_number(cell, ".") for cell in cells if cell.isdigit()])
    if (
        len(numbers) < max(2, 0.9 * len(cells), 0.6 * np.bincount(grid.origin).max())
        or not np.isfinite(numbers).all()
    ):
        return False
    gaps = np.diff(numbers)
    even = np.mean(gaps == gaps.min()) >= 0.8 and (len(numbers) > 5 or key(grid.names[column]) in ROW_NUMBERS)
    return bool(even) and (grid.names[column] == "1" or not grid.names[column].isdigit())
