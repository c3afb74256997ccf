"""Which columns hold the time, the id and the readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError

from .columns import Columns
from .grid import Grid
from .id_column import MOST_TRIED, find_id, names_id
from .numbers import to_number
from .times import is_unix_time
from .words import (
    CALENDAR,
    STEP_NAMES,
    is_clock,
    is_date,
    is_missing,
    is_number,
    key,
    listed,
    names_participant,
    names_time,
    natural_order,
)

_VALUE_NAMES = frozenset(["value", "reading", "count", "counts", "wert"])
_ROW_NUMBERS = frozenset(["", "index", "row", "unnamed 0"])
_CALENDAR_EXTRAS = frozenset([*CALENDAR, "week", "weekday", "day of week"])
_FEW_COLUMNS = 10


@dataclass(frozen=True)
class Layout:
    time: tuple[int, ...]  # none, one, or its parts from the largest down
    id: int | None
    values: tuple[int, ...]
    wide: bool  # each value column is a participant


def find_layout(grid: Grid, columns: Columns, names: Sequence[str] | None, counts: bool) -> Layout:
    if grid.melted:
        if names is not None and len(names) > 1:
            raise InputError(f"has dates as columns, so one number a reading; the study has {listed(names)}")
        return Layout((1,), 0, (2,), wide=False)
    by_file = columns.each_file == "participant"
    values = tuple(grid.column(name, "--value") for name in columns.value)
    who = None if columns.id is None else grid.column(columns.id, "--id")
    free = [i for i in range(len(grid.names)) if i != who and i not in values]
    time = _named_time(grid, columns.time) if columns.time is not None else _time(grid, free)
    taken = [*values, *time, *([] if who is None else [who])]
    if len(set(taken)) < len(taken):
        raise InputError("--id, --time and --value must name different columns")
    free = [i for i in free if i not in time and not _is_bookkeeping(grid, i)]
    if not values and names and columns.layout != "wide":
        found = [[i for i in grid.matches(name) if i in free] for name in names]
        values = tuple(match[0] for match in found) if all(len(match) == 1 for match in found) else ()
        free = [i for i in free if i not in values]
    if who is None and columns.layout != "wide":
        who = None if by_file else find_id(grid, free, time, bool(values), counts)
        # An id that tells no participants apart numbers the rows; it is no reading either.
        free = [i for i in free if i != who and not names_id(grid.names[i])]
    if who is not None and not time:
        raise InputError(f"found no time column; name it with --time, from {listed(grid.names)}")
    wide = columns.layout == "wide" or (
        who is None and not values and columns.layout is None and not by_file and len(free) > 1
    )
    if wide:
        if not time and not columns.layout and _mixes_kinds(grid, free):
            raise InputError(
                f"found no time column; name it with --time, from {listed(grid.names)}, "
                "or give --layout wide if each column is a participant and each row a step"
            )
        return _wide(grid, time, free, names, counts and not columns.layout)
    values = values or _values(grid, free, names)
    if names is not None and len(values) != len(names):
        raise InputError(f"give one --value column for each of the study's readings: {listed(names)}")
    return Layout(time, who, values, wide=False)


def _named_time(grid: Grid, name: str) -> tuple[int, ...]:
    if "+" in name and not grid.matches(name):
        return tuple(grid.column(part, "--time") for part in name.split("+"))
    return _with_clock(grid, grid.column(name, "--time"))


def _with_clock(grid: Grid, column: int) -> tuple[int, ...]:
    """A column of bare dates takes the only column of clock times with it, and the other way round."""
    near = range(min(len(grid.names), MOST_TRIED))
    clocks = [i for i in near if grid.mostly(i, lambda cell: is_clock(cell) and not is_date(cell))]
    dates = [i for i in near if grid.mostly(i, lambda cell: is_date(cell) and ":" not in cell)]
    if column in dates and len(clocks) > 1:
        raise InputError("several columns hold a time of day; choose one, as in --time DATE+CLOCK")
    if column in dates and clocks:
        return column, clocks[0]
    if column in dates:
        return column, *_calendar(grid, CALENDAR[3:])
    return (dates[0], column) if column in clocks and len(dates) == 1 else (column,)


def _calendar(grid: Grid, units: Sequence[str]) -> tuple[int, ...]:
    """The columns named after the first few of these units, such as hour and minute."""
    keys = [key(name) for name in grid.names[:MOST_TRIED]]
    return tuple(keys.index(unit) for unit in takewhile(keys.__contains__, units))


def _time(grid: Grid, free: list[int]) -> tuple[int, ...]:
    ends = sorted({*free[:MOST_TRIED], *free[-3:]})
    named = [i for i in free if names_time(grid.names[i])]
    steps = [i for i in named if key(grid.names[i]) in STEP_NAMES]
    dated = [i for i in ends if grid.mostly(i, is_date)]
    stamped = [i for i in dated if grid.mostly(i, lambda cell: ":" in cell)]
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
    even = np.mean(gaps == gaps.min()) >= 0.8 and (
        len(numbers) > 5 or key(grid.names[column]) in _ROW_NUMBERS
    )
    return bool(even) and (grid.names[column] == "1" or not grid.names[column].isdigit())


def _is_bookkeeping(grid: Grid, column: int) -> bool:
    """A second time column, a part of the calendar, or the row numbers that a table library writes."""
    name = grid.names[column]
    if (column == 0 and key(name) in _ROW_NUMBERS) or key(name) in _CALENDAR_EXTRAS:
        return True
    if column < MOST_TRIED and grid.mostly(column, is_date):
        return True
    return names_time(name) and not any(map(str.isdigit, name)) and len(key(name).split()) <= 2


def _mixes_kinds(grid: Grid, free: list[int]) -> bool:
    """Whether a few columns hold whole numbers beside fractions, as ids, steps and readings would."""
    if len(free) > _FEW_COLUMNS:
        return False
    varied = [cells for i in free if len(cells := grid.words[pd.unique(grid.codes[:, i])]) > 1]
    return len({all(cell.isdigit() or is_missing(cell) for cell in cells) for cells in varied}) > 1


def _values(grid: Grid, free: list[int], names: Sequence[str] | None) -> tuple[int, ...]:
    numeric = free if len(free) == 1 else [i for i in free if grid.mostly(i, is_number)]
    if len(numeric) > 1:
        numeric = [i for i in numeric if key(grid.names[i]) in _VALUE_NAMES] or numeric
    if len(numeric) == 1:
        return (numeric[0],)
    if not numeric:
        raise InputError(f"found no column of readings; name it with --value, from {listed(grid.names)}")
    wanted = f" (one for each of {listed(names)})" if names and len(names) > 1 else ""
    options = listed([grid.names[i] for i in numeric])
    raise InputError(f"several columns may hold the readings: {options}; choose with --value{wanted}")


def _wide(
    grid: Grid, time: tuple[int, ...], free: list[int], names: Sequence[str] | None, doubt: bool
) -> Layout:
    if names is not None and len(names) > 1:
        raise InputError(
            f"a reading has several numbers, so name a --value column for each of {listed(names)}"
        )
    ids = [grid.names[i] for i in free]
    if not ids:
        raise InputError(f"found no column of readings among {listed(grid.names)}")
    if doubt and not all(any(map(str.isdigit, name)) for name in ids):  # cases and deaths are not two sources
        raise InputError(
            f"several columns may hold the counts: {listed(ids)}; choose one with --value, "
            "or give --layout wide if each is a source"
        )
    repeated = pd.Index(ids).duplicated()
    if repeated.any():
        raise InputError(
            f"columns {ids.index(ids[np.argmax(repeated)]) + 1 + len(time)} and "
            f"{free[np.argmax(repeated)] + 1} have the same name; each participant needs its own"
        )
    return Layout(time, None, tuple(sorted(free, key=lambda i: natural_order(grid.names[i]))), wide=True)
