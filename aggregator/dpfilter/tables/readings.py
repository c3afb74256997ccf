"""`read_readings`: a file, a DataFrame or an array becomes readings by step and participant."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpfilter_sdk import InputError
from dpfilter_sdk.toml_file import FilePath, Floats

from .columns import Columns
from .delimited import text_grid
from .grid import Flags, Grid, Ints, frame_grid
from .layout import Layout, find_layout
from .numbers import read_numbers
from .steps import MAX_STEPS, MAX_VALUES, check_span, gap_notes, infer_period, merge, step_label, step_numbers
from .text import load_text
from .times import Times, read_times, within
from .words import is_missing, listed, names_time, natural_order, plural

TableData = FilePath | Sequence[FilePath] | pd.DataFrame | NDArray[Any]

_DETECT = Columns()


@dataclass(frozen=True, eq=False)
class Readings:
    """A table of true readings, laid out by step."""

    first_step: int
    ids: tuple[str, ...] = field(repr=False)
    names: tuple[str, ...]  # of the numbers in one reading
    period: float | None  # None if none was given and the table has no times
    values: Floats = field(repr=False)  # (steps, participants, readings), NaN where absent
    notes: tuple[str, ...]  # how rows were mapped to steps, and what was skipped


def read_readings(
    data: TableData,
    *,
    period: float | None = None,
    names: Sequence[str] | None = None,
    columns: Columns = _DETECT,
    counts: bool = False,
) -> Readings:
    """Read a wide or long table. Raises `InputError`, with the option that helps, where it is ambiguous.

    A time belongs to step floor(unix time / period); without `period`, the table's own spacing is used.
    `names` are the study's readings, which are looked for among the columns. With `counts`, the table
    holds events: they must be whole numbers, and the rows of one step are summed, not averaged.
    """
    if period is not None and not (isinstance(period, int | float | np.number) and 1e-3 <= period <= 1e9):
        raise InputError(f"period must be a number of seconds from 0.001 to 1e9, not {period!r}")
    notes: list[str] = []
    if isinstance(data, list | tuple) and len(data) == 1 and isinstance(data[0], str | os.PathLike):
        data = data[0]
    if isinstance(data, np.ndarray | list | tuple):
        return _from_array(data, period, names, columns, counts)
    if isinstance(data, pd.DataFrame):
        return _from_grid(frame_grid(data), period, names, columns, counts, notes)
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"expected a table's path, a DataFrame or an array, not {type(data).__name__}")
    try:
        grid = text_grid(load_text(data, columns.encoding, notes), columns, notes)
        return _from_grid(grid, period, names, columns, counts, notes)
    except InputError as error:
        raise InputError(f"{os.fspath(data)}: {error}") from None


def _from_array(
    data: Any, period: float | None, names: Sequence[str] | None, columns: Columns, counts: bool
) -> Readings:
    if columns != _DETECT:
        raise InputError("column options apply to a file or a DataFrame, not to an array")
    try:
        array = np.ma.asarray(data)
    except ValueError:
        array = np.ma.asarray([])
    if array.dtype.kind not in "biufO" or not 1 <= array.ndim <= 3 or not array.size:
        raise InputError(
            "expected an array of numbers: (steps, participants) or (steps, participants, readings)"
        )
    if len(array) > MAX_STEPS or array.size > MAX_VALUES:
        raise InputError(f"the array passes the limit of {MAX_STEPS:,} steps or {MAX_VALUES:,} numbers")
    try:
        values = np.ma.filled(array.astype(float), np.nan).reshape(*array.shape, *[1] * (3 - array.ndim))
    except (TypeError, ValueError, OverflowError):
        values = np.full((1, 1, 1), np.nan)  # refused below, where no traceback can quote the cell
    values[np.isinf(values)] = np.nan
    width = values.shape[2]
    if np.isnan(values).all():
        raise InputError("expected an array of numbers, not all of them missing")
    if names is not None and len(names) != width:
        raise InputError(
            f"the array has {plural(width, 'number')} per reading; the study has {listed(names)}"
        )
    if counts and (values % 1 > 0).any():
        raise InputError("counts must be whole numbers")
    own = ("value",) if width == 1 else tuple(f"value{i + 1}" for i in range(width))
    ids = tuple(map(str, range(values.shape[1])))
    return Readings(0, ids, tuple(names or own), period, values, tuple(gap_notes(values, 0, None)))


def _from_grid(
    grid: Grid,
    period: float | None,
    names: Sequence[str] | None,
    columns: Columns,
    counts: bool,
    notes: list[str],
) -> Readings:
    if not grid.codes.size:
        raise InputError("has no rows of readings")
    layout = find_layout(grid, columns, names, counts)
    grid, layout = _without_strays(grid, layout, columns, notes)
    notes.append(_describe(grid, layout))
    who, ids = _participants(grid, layout)
    times = read_times(grid, layout.time, who, period, columns, notes)
    keep = within(times, columns)
    if outside := int((~keep & ~np.isnan(times.at)).sum()):
        notes.append(f"skipped {plural(outside, 'row')} outside --since and --before")
    grid, who, at = grid.rows(keep), who[keep], times.at[keep]
    values = read_numbers(grid, layout.values, columns, notes)
    if counts and (broken := values % 1 > 0).any():
        row, column = np.argwhere(broken)[0]
        hint = "if a point groups thousands, give --decimal ,"
        raise InputError(f"{grid.place(row, layout.values[column])}: counts must be whole numbers; {hint}")

    keep = np.asarray(~np.isnan(values).all(axis=1))
    if not keep.any():
        raise InputError("has no rows of readings")
    if not keep.all():
        notes.append(f"skipped {plural((~keep).sum(), 'row')} with no reading")
    keep &= _first_of_repeats(grid, layout, who, at, values, keep, columns, counts, notes)
    times, who, values, lines = Times(at[keep], times.dated), who[keep], values[keep], grid.lines[keep]
    if period is None and times.dated:
        period = infer_period(times, who, notes)
    clock = period if times.dated else None
    steps = step_numbers(times, period)
    used, who = np.unique(who, return_inverse=True)
    check_span(steps, lines, len(used) * values.shape[1], clock)
    table, merged = merge(steps, who, values, len(used), counts)
    if layout.wide:
        table = table.transpose(0, 2, 1)
        used = np.flatnonzero(~np.isnan(table).all(axis=(0, 2)))
        table = np.ascontiguousarray(table[:, used])
    if len(used) < len(ids):
        notes.append(f"left out {plural(len(ids) - len(used), 'participant')} with no reading")
    ids, first = [ids[i] for i in used], int(steps.min())
    rule = f", each time in step floor(unix time / {period:g} s)" if clock else ""
    notes.append(
        f"{plural(len(steps), 'row')} became {plural(len(table), 'step')} of "
        f"{plural(len(ids), 'participant')}, "
        f"{step_label(first, clock)} to {step_label(first + len(table) - 1, clock)}{rule}"
    )
    if merged:
        how = "added to" if counts else "averaged with"
        notes.append(f"{plural(merged, 'row')} {how} another of the same participant and step")
    notes += gap_notes(table, first, clock) + _total_notes(table, ids) + _twin_notes(ids)
    own = ("value",) if layout.wide else tuple(grid.names[i] or "value" for i in layout.values)
    return Readings(first, tuple(ids), tuple(names or own), period, table, tuple(notes))


def _without_strays(grid: Grid, layout: Layout, columns: Columns, notes: list[str]) -> tuple[Grid, Layout]:
    """Without rows that have no time or id (totals, units, footnotes), and without the excluded ids."""
    tests = [(i, "time", lambda cell: not re.search(r"\d", cell) or _is_remark(cell)) for i in layout.time]
    if layout.id is not None:
        tests.append((layout.id, "id", lambda cell: cell.casefold() in ("", "null", "nan", "n/a", "#n/a")))
    for name in (grid.names[i] for i in layout.time[:1] if names_time(grid.names[i])):
        # In joined files with other columns, the readings below would go to the wrong participants.
        if (header := np.isin(grid.codes, np.flatnonzero(grid.words == name)).any(axis=1)).any():
            raise InputError(f"line {grid.lines[np.argmax(header)]} is a second header, unlike the first")
    for column, what, lacks in tests:
        stray = grid.test(column, lacks)
        if stray.mean() > 0.5:
            raise InputError(f"column {grid.names[column]!r} has no {what} in most rows; check --{what}")
        if stray.any():
            first = grid.place(int(np.argmax(stray)), column)
            notes.append(f"skipped {plural(stray.sum(), 'row')} with no {what}, first at {first}")
            grid = grid.rows(~stray)
    if not columns.exclude:
        return grid, layout
    ids = _participants(grid, layout)[1]
    if unknown := [name for name in columns.exclude if name not in ids]:
        raise InputError(f"--exclude: no participant has the id {listed(unknown)}")
    if set(ids) <= set(columns.exclude):
        raise InputError("--exclude leaves nobody")
    notes.append(f"left out {listed(columns.exclude)}, as asked")
    if layout.id is not None:
        return grid.rows(~grid.test(layout.id, columns.exclude.__contains__)), layout
    kept = tuple(i for i in layout.values if grid.names[i] not in columns.exclude)
    return grid, Layout(layout.time, None, kept, wide=True)


def _is_remark(cell: str) -> bool:
    """A footer such as "(120 rows)" or "Generated on 2024-01-05"."""
    return is_missing(cell) or bool(
        re.match(
            r"\(?\d+ (rows?|records?)\b|(total|sum|source|note|generated|exported|created|page)", cell, re.I
        )
    )


def _describe(grid: Grid, layout: Layout) -> str:
    def named(which: Sequence[int]) -> str:
        return listed([grid.names[i] for i in which])

    time = f", time from {named(layout.time)}" if layout.time else ""
    used = {*layout.time, *layout.values, layout.id}
    others = [i for i in range(len(grid.names)) if i not in used]
    unused = f"; not used: {named(others)}" if others else ""
    if layout.wide:
        return f"a wide table: each of {len(layout.values):,} columns is a participant{time}{unused}"
    who = "no id column, so one participant" if layout.id is None else f"id from {named([layout.id])}"
    return f"a long table: {who}{time}, readings from {named(layout.values)}{unused}"


def _participants(grid: Grid, layout: Layout) -> tuple[Ints, list[str]]:
    """Each row's participant, and the ids. They are sorted, so that a table's order changes nothing."""
    if layout.id is None:
        names = [grid.names[i] for i in layout.values]
        return np.zeros(len(grid.codes), dtype=np.int64), names if layout.wide else names[:1]
    inverse, used = pd.factorize(grid.codes[:, layout.id])
    ids = list(grid.words[used])
    order = sorted(range(len(ids)), key=lambda i: natural_order(ids[i]))
    return np.argsort(order)[inverse], [ids[i] for i in order]


def _first_of_repeats(
    grid: Grid,
    layout: Layout,
    who: Ints,
    at: Floats,
    values: Floats,
    filled: Flags,
    columns: Columns,
    counts: bool,
    notes: list[str],
) -> Flags:
    """False for a row that repeats an earlier one. Two events differ if any of their cells do."""
    moment = np.column_stack([who, at])
    shared = np.zeros(len(at), dtype=bool)
    shared[filled] = pd.DataFrame(moment[filled]).duplicated(keep=False)
    repeat = np.zeros(len(at), dtype=bool)
    if shared.any() and columns.repeats != "keep":
        rest = np.delete(grid.codes[shared], [*layout.time, *layout.values], axis=1)[
            :, : None if counts else 0
        ]
        rows = np.column_stack([moment[shared], np.nan_to_num(values[shared], nan=np.inf) + 0.0, rest])
        repeat[shared] = pd.Index([row.tobytes() for row in rows]).duplicated()
    if repeat.any():
        hint = "; if each is a further event, give --repeats keep" if counts else ""
        notes.append(f"skipped {plural(repeat.sum(), 'row')} repeating an earlier one{hint}")
    clashes = np.flatnonzero(shared & ~repeat)[pd.DataFrame(moment[shared & ~repeat]).duplicated()]
    if len(clashes):
        place = grid.place(clashes[0], layout.time[0])
        most = (0.3 if layout.id is None else 0.6) * (filled & ~repeat).sum()
        if len(clashes) > most and not counts and columns.repeats != "keep":
            raise InputError(
                f"{place}: many rows share a participant and a time; name the column that tells them apart "
                "with --id or --time DATE+CLOCK, or give --repeats keep to average them"
            )
        notes.append(
            f"{plural(len(clashes), 'row')} with the participant and time of another, first at {place}"
        )
    return ~repeat


def _total_notes(table: Floats, ids: Sequence[str]) -> list[str]:
    """Published tables often carry their own total, which would count everything twice."""
    if len(ids) < 3:
        return []
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.nan_to_num(table[:, :, 0])
        sizes = np.abs(values).sum(axis=0)
        top = int(np.argmax(sizes))
        mismatch = np.abs(values.sum(axis=1) - 2 * values[:, top]).sum()
    if not mismatch < 0.02 * sizes[top] or len(table) < 3:
        return []
    return [
        f"{ids[top]!r} looks like the total of the others, which counts them twice; --exclude leaves it out"
    ]


def _twin_notes(ids: Sequence[str]) -> list[str]:
    """One participant spelt in two ways, as "007" and "7.0" or "North" and "north", would count twice."""
    seen: dict[str, str] = {}
    for name in ids:
        twin = seen.setdefault(name.casefold().removesuffix(".0").rstrip(".").lstrip("0"), name)
        if twin != name:
            return [f"{listed([twin, name])} are read as two participants; if they are one, spell them alike"]
    return []
