"""Which columns hold the time, the id and the readings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError

from ..columns import Columns
from ..grid import Grid
from ..words import (
    CALENDAR,
    is_clock,
    is_date,
    is_missing,
    is_number,
    key,
    listed,
    names_flag,
    names_id,
    names_participant,
    names_time,
    natural_order,
)
from .id_column import MOST_TRIED, find_id
from .time_column import ROW_NUMBERS, find_time

_VALUE_NAMES = frozenset(["value", "reading", "count", "counts", "wert"])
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
            raise InputError(f"has times as columns, so one number a reading; the study has {listed(names)}")
        return Layout(grid.melted, None if 0 in grid.melted else 0, (len(grid.names) - 1,), wide=False)
    by_file = columns.each_file == "participant"
    values = tuple(grid.column(name, "--value") for name in columns.value)
    who = None if columns.id is None else grid.column(columns.id, "--id")
    free = [i for i in range(len(grid.names)) if i != who and i not in values]
    time = find_time(grid, free, columns.time)
    taken = [*values, *time, *([] if who is None else [who])]
    if len(set(taken)) < len(taken):
        raise InputError("--id, --time and --value must name different columns")
    free = candidates(grid, [i for i in free if i not in time], columns)
    if not values and names and columns.layout != "wide":
        found = [[i for i in grid.matches(name) if i in free] for name in names]
        values = tuple(match[0] for match in found) if all(len(match) == 1 for match in found) else ()
        free = [i for i in free if i not in values]
    if who is None and columns.layout != "wide":
        who = None if by_file else find_id(grid, free, time, bool(values), counts)
        # An id that tells no participants apart numbers the rows; it is no reading either.
        free = [i for i in free if i != who and not names_id(grid.names[i])]
        if who is None and any(grid.mostly(i, is_number) for i in free if not names_flag(grid.names[i])):
            free = [i for i in free if not names_flag(grid.names[i])]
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
    guessed = columns.id is None and who is not None and grid.distinct([], time) == len(grid.codes)
    values = values or _values(grid, free, names, maybe_wide=guessed)
    if names is not None and len(values) != len(names):
        raise InputError(f"give one --value column for each of the study's readings: {listed(names)}")
    return Layout(time, who, values, wide=False)


def candidates(grid: Grid, free: Sequence[int], columns: Columns) -> list[int]:
    """The columns that may be the id or a reading. One that --where has left with one value is neither."""
    chosen = {i for condition in columns.where for i in grid.find(condition.partition("=")[0].strip())}
    fixed = {i for i in chosen if grid.distinct([i]) == 1 and not names_participant(grid.names[i])}
    return [i for i in free if i not in fixed and not _is_bookkeeping(grid, i)]


def _is_bookkeeping(grid: Grid, column: int) -> bool:
    """A second time column, a part of the calendar, or the row numbers that a table library writes."""
    name = grid.names[column]
    if (column == 0 and key(name) in ROW_NUMBERS) or key(name) in _CALENDAR_EXTRAS:
        return True
    if column < MOST_TRIED and grid.mostly(column, lambda cell: is_date(cell) or is_clock(cell)):
        return True
    return names_time(name) and not any(map(str.isdigit, name)) and len(key(name).split()) <= 2


def _mixes_kinds(grid: Grid, free: list[int]) -> bool:
    """Whether a few columns hold whole numbers beside fractions, as ids, steps and readings would."""
    if len(free) > _FEW_COLUMNS:
        return False
    varied = [cells for i in free if len(cells := grid.words[pd.unique(grid.codes[:, i])]) > 1]
    return len({all(cell.isdigit() or is_missing(cell) for cell in cells) for cells in varied}) > 1


def _values(grid: Grid, free: list[int], names: Sequence[str] | None, maybe_wide: bool) -> tuple[int, ...]:
    numeric = free if len(free) == 1 else [i for i in free if grid.mostly(i, is_number)]
    if len(numeric) > 1:
        numeric = [i for i in numeric if key(grid.names[i]) in _VALUE_NAMES] or numeric
    if len(numeric) == 1:
        return (numeric[0],)
    if not numeric:
        raise InputError(f"found no column of readings; name it with --value, from {listed(grid.names)}")
    wide = ", or give --layout wide if each is a participant" * maybe_wide
    wanted = f" (one for each of {listed(names)})" if names and len(names) > 1 else wide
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
        twins = [grid.positions[i] for i in free if grid.names[i] == ids[np.argmax(repeated)]]
        raise InputError(
            f"columns {twins[0]} and {twins[1]} have the same name; each participant needs its own, "
            f"or choose one by its position, as in --value {twins[0]}"
        )
    return Layout(time, None, tuple(sorted(free, key=lambda i: natural_order(grid.names[i]))), wide=True)
