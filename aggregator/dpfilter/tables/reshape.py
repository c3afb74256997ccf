"""Grids rearranged before their layout is found: rows chosen, ids joined, times as columns, files stacked."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Flags, Ints

from .columns import Columns
from .grid import Grid
from .id_column import find_id
from .layout import candidates
from .stamps import clock_seconds
from .time_column import clock_columns, find_time, holds_days
from .times import is_digit_date
from .words import (
    STEP_NAMES,
    is_date,
    is_label,
    key,
    listed,
    names_id,
    names_participant,
    plural,
    tidy,
    time_of_day,
)


def choose_rows(grid: Grid, columns: Columns, notes: list[str]) -> Grid:
    """The rows that --where asks for. A value matches as written, or else in any case."""
    if not columns.where:
        return grid
    wanted: dict[int, Flags] = {}
    for condition in columns.where:
        name, _, value = map(tidy, condition.partition("="))
        column = grid.column(name, "--where")
        found = grid.words[grid.codes[:, column]] == value
        if not found.any():
            found = grid.test(column, partial(_alike, value))
        if not found.any():
            notes.append(f"--where: no row has {value[:40]!r} in column {grid.names[column][:40]!r}")
        wanted[column] = wanted.get(column, found) | found
    keep = np.logical_and.reduce([*wanted.values()])
    notes.append(f"skipped {plural((~keep).sum(), 'row')} that --where does not choose")
    return grid.rows(keep)


def _alike(one: str, other: str) -> bool:
    return one.casefold() == other.casefold()


def join_id_columns(grid: Grid, name: str | None) -> Grid:
    """For `--id A+B`, one column of that name in place of its parts, with cells such as "2+Central"."""
    if name is None or "+" not in name or grid.matches(name):
        return grid
    parts = [grid.column(part, "--id") for part in name.split("+")]
    distinct, inverse = np.unique(grid.codes[:, parts], axis=0, return_inverse=True)
    ids = [
        "+".join(repr(cell) if "+" in cell else cell for cell in cells) if any(cells) else ""
        for cells in grid.words[distinct]
    ]
    grid, codes = grid.with_words(ids)
    rest = grid.select([i for i in range(len(grid.names)) if i not in parts])
    return replace(
        rest,
        names=(*rest.names, tidy(name)),
        positions=(*rest.positions, 0),
        codes=np.column_stack([rest.codes, codes[inverse.ravel()]]),
    )


def melt_times(grid: Grid, columns: Columns, counts: bool, notes: list[str]) -> Grid:
    """A table with a column for each date, or for each time of day, as one with a row for each reading."""
    if columns.value or not len(grid.codes):
        return grid
    dates = {i: name for i, name in enumerate(grid.names) if is_date(name)}
    clocks = {i: clock for i, name in enumerate(grid.names) if (clock := time_of_day(name))}
    # With a time in its first column, a table is wide, and its ids only look like dates.
    if len(dates) > 1 and not (grid.mostly(0, is_date) or key(grid.names[0]) in STEP_NAMES):
        headings, time = dates, tuple(clock_columns(grid))
        if columns.time is not None:
            if (named := grid.column(columns.time, "--time")) not in time:
                return grid
            time = (named,)
        time = time[:1]
    elif len(clocks) > 1 and columns.layout != "wide":
        headings, time = _ending_at_24(clocks), _day(grid, clocks, columns)
    else:
        return grid
    others = [i for i in range(len(grid.names)) if i not in headings and i not in time]
    if columns.id is not None:
        who: int | None = grid.column(columns.id, "--id")
    elif not time:
        who = _row_id(grid, others)
    elif columns.each_file == "participant":
        who = None
    else:
        free = candidates(grid, others, columns) or [i for i in others if grid.mostly(i, is_label)]
        who = find_id(grid, free, time, spare=True, counts=counts)
    source = "no id column" if who is None else f"id from {listed([grid.names[who] or f'column {who + 1}'])}"
    unused = [grid.names[i] for i in others if i != who]
    notes.append(
        f"{'dates' if headings is dates else 'times of day'} as columns: "
        + (f"time also from {listed([grid.names[i] for i in time])}" if time else "each row is a participant")
        + f", {source}"
        + (f"; not used: {listed(unused)}" if unused else "")
    )
    kept = grid.select([*([] if who is None else [who]), *time])
    kept, names = kept.with_words([*headings.values()])
    cells = np.broadcast_arrays(*kept.codes.T[:, :, None], names, grid.codes[:, [*headings]])
    heading = len(kept.names)
    parts = range(heading - len(time), heading)
    return replace(
        kept,
        names=(*kept.names, "time", "value"),
        positions=(*kept.positions, 0, 0),
        codes=np.stack(cells, axis=2).reshape(-1, len(cells)),
        lines=np.repeat(grid.lines, len(headings)),
        origin=np.repeat(grid.origin, len(headings)),
        melted=(heading, *parts) if headings is dates else (*parts, heading),
    )


def _day(grid: Grid, clocks: dict[int, str], columns: Columns) -> tuple[int, ...]:
    """The column that gives the day of each row, or those of its year, month and day."""
    others = [i for i in range(len(grid.names)) if i not in clocks]
    time = find_time(grid, others, columns.time)
    if len(time) != 3 and (
        len(time) != 1 or not (holds_days(grid, time[0]) or grid.mostly(time[0], is_digit_date))
    ):
        raise InputError(
            "has times of day as columns, but no column of days; name it with --time, "
            "or give --layout wide if each column is a participant"
        )
    return time


def _ending_at_24(clocks: dict[int, str]) -> dict[int, str]:
    """Columns that name the ends of intervals finish with 00:00, which is the end of that row's day."""
    seconds = np.array([clock_seconds(clock) for clock in clocks.values()])
    falls = np.flatnonzero(np.diff(seconds) < 0)
    if len(clocks) < 3 or len(falls) != 1 or seconds[-1] > seconds[0]:
        return clocks
    if seconds[-1] or "-" in clocks[max(clocks)]:
        raise InputError(
            f"the times of day start again at column {[*clocks.values()][falls[0] + 1][:40]!r}, which may be "
            "on the row's day or the next; save the table with a date and a time for each reading"
        )
    return clocks | {max(clocks): re.sub(r"^[\d:]+( ?am)?", "24:00", clocks[max(clocks)], flags=re.I)}


def _row_id(grid: Grid, others: list[int]) -> int:
    """Columns that differ in every row all give the same participants, so the likeliest names them."""
    unique = [i for i in others if len(np.unique(grid.codes[:, i])) == len(grid.codes)]
    named = [i for i in unique if names_participant(grid.names[i]) or names_id(grid.names[i])]
    text = [i for i in unique if grid.mostly(i, is_label)]
    first = [i for i in unique if i == 0 and grid.mostly(i, str.isdigit)]
    if not (found := named or text or first):
        options = f", from {listed([grid.names[i] for i in others])}" if others else ""
        raise InputError(
            f"has dates as columns, but no id tells its rows apart; give --id C or --id A+B{options}"
        )
    return found[0]


def stack_alike(grids: Sequence[Grid]) -> list[Grid]:
    """Files with the same columns as one grid, so that what one file leaves ambiguous the others settle."""
    alike: dict[object, list[Grid]] = {}
    for grid in grids:
        alike.setdefault((*sorted(grid.names), grid.separator, grid.melted), []).append(grid)
    return [_stacked(group) if len(group) > 1 else group[0] for group in alike.values()]


def _stacked(grids: Sequence[Grid]) -> Grid:
    codes, words = pd.factorize(np.concatenate([grid.words for grid in grids]))
    starts = np.cumsum([0, *(len(grid.words) for grid in grids)])
    places = np.argsort(_by_name(grids[0]))
    return replace(
        grids[0],
        codes=np.vstack([codes[starts[i] + g.codes[:, _by_name(g)[places]]] for i, g in enumerate(grids)]),
        words=words,
        lines=np.concatenate([grid.lines for grid in grids]),
        origin=np.repeat(np.arange(len(grids)), [len(grid.codes) for grid in grids]),
        files=tuple(grid.files[0] for grid in grids),
    )


def _by_name(grid: Grid) -> Ints:
    return np.argsort(np.array(grid.names, dtype=object), kind="stable")
