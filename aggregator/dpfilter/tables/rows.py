"""From a grid to rows of a participant, a time and a reading, without strays and repeats."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Flags, Floats, Ints

from .columns import Columns
from .grid import Grid
from .layout.finding import Layout, find_layout
from .layout.id_column import check_id
from .layout.repeats import first_of_repeats
from .numbers import read_numbers
from .times.parsing import Times, read_times, within
from .times.steps import infer_period, step_numbers
from .words import is_missing, listed, names_time, natural_order, plural


class Request(NamedTuple):
    """The arguments of `read_readings`."""

    period: float | None
    names: Sequence[str] | None
    columns: Columns
    counts: bool


@dataclass(frozen=True, eq=False)
class TableRows:
    ids: tuple[str, ...]  # with those that were excluded
    names: tuple[str, ...]  # of the numbers in one reading
    who: Ints  # indices into `ids`; zero in a wide table
    at: Floats
    values: Floats  # (rows, readings), or (rows, ids) in a wide table
    lines: Ints
    origin: Ints  # indices into `files`
    files: tuple[str, ...]
    timed: bool  # there is a time column
    dated: bool  # `at` holds unix seconds, not step numbers
    wide: bool
    nameless: bool  # each file holds one participant, with no id but the name of its column

    @property
    def times(self) -> Times:
        return Times(self.at, self.dated)

    @property
    def clock(self) -> str:
        return "dates" if self.dated else "step numbers" if self.timed else "no time column"

    def line(self, row: int) -> str:
        return f"line {self.lines[row]}" + (f" of {self.files[self.origin[row]]}" * (len(self.files) > 1))

    def where(self, keep: Flags | Ints) -> "TableRows":
        arrays = ("who", "at", "values", "lines", "origin")
        return replace(self, **{name: getattr(self, name)[keep] for name in arrays})

    def long(self) -> "TableRows":
        """With a row for each reading."""
        if not self.wide:
            return self
        row, who = np.nonzero(~np.isnan(self.values))
        rows = replace(self, values=self.values[:, :0]).where(row)
        return replace(rows, who=who, values=self.values[row, who][:, None], wide=False)


def read_rows(grid: Grid, request: Request, notes: list[str]) -> TableRows:
    period, names, columns, counts = request
    layout = find_layout(grid, columns, names, counts)
    grid = _without_strays(grid, layout, notes)
    who, ids = _participants(grid, layout)
    wanted = ~pd.Index(ids).isin(columns.exclude)
    if layout.wide:
        layout = replace(layout, values=tuple(np.array(layout.values)[wanted].tolist()))
    keep = np.full(len(who), wanted.any()) if layout.wide else wanted[who]
    grid, who = grid.rows(keep), who[keep]
    times, values = Times(np.empty(0), dated=False), np.empty((0, len(layout.values)))
    if len(who):
        if not grid.melted:
            notes.append(_describe(grid, layout))
        times = read_times(grid, layout.time, layout.values, who, period, columns, notes)
        if layout.id is not None and columns.id is None and not counts:
            check_id(grid, layout.id, who, times.at)
        keep = _in_range(times, who, period, columns, notes)
        grid, who, times = grid.rows(keep), who[keep], replace(times, at=times.at[keep])
        values = _read_values(grid, layout, columns, counts, notes)
    keep = np.asarray(~np.isnan(values).all(axis=1))
    if not keep.all():
        notes.append(f"skipped {plural((~keep).sum(), 'cell' if grid.melted else 'row')} with no reading")
    keep &= first_of_repeats(grid, layout, who, times.at, values, keep, columns, counts, notes)
    if layout.wide and not wanted.all():
        values, read = np.full((len(who), len(ids)), np.nan), values
        values[:, wanted] = read
    return TableRows(
        ids=tuple(ids),
        names=("value",) if layout.wide else tuple(grid.names[i] or "value" for i in layout.values),
        who=who,
        at=times.at,
        values=values,
        lines=grid.lines,
        origin=grid.origin,
        files=grid.files,
        timed=bool(layout.time),
        dated=times.dated,
        wide=layout.wide,
        nameless=layout.id is None and not layout.wide,
    ).where(keep)


def _in_range(times: Times, who: Ints, period: float | None, columns: Columns, notes: list[str]) -> Flags:
    """Which rows lie between --since and --before. A time that is rounded is compared as rounded."""
    keep, timed = within(times, columns), ~np.isnan(times.at)
    if columns.round_times and times.dated and (columns.since or columns.before) and keep.any():
        period = period or infer_period(Times(times.at[keep], True), who[keep], [])
        steps = step_numbers(Times(np.nan_to_num(times.at), True), period, rounded=True)
        keep = timed & within(replace(times, at=steps.astype(float) * period), columns)
    if outside := int((timed & ~keep).sum()):
        notes.append(f"skipped {plural(outside, 'row')} outside --since and --before")
    return keep


def _read_values(grid: Grid, layout: Layout, columns: Columns, counts: bool, notes: list[str]) -> Floats:
    values = read_numbers(grid, layout.values, columns, notes)
    if counts and (broken := values % 1 > 0).any():
        row, column = np.argwhere(broken)[0]
        hint = "if a point groups thousands, give --decimal ,"
        raise InputError(f"{grid.place(row, layout.values[column])}: counts must be whole numbers; {hint}")
    return values


def _without_strays(grid: Grid, layout: Layout, notes: list[str]) -> Grid:
    """Without rows that have no time or id (totals, units, footnotes)."""
    tests = [(i, "time", lambda cell: not re.search(r"\d", cell) or _is_remark(cell)) for i in layout.time]
    if layout.id is not None:
        tests.append((layout.id, "id", lambda cell: cell.casefold() in ("", "null", "nan", "n/a", "#n/a")))
    for name in (grid.names[i] for i in layout.time[:1] if names_time(grid.names[i])):
        # In joined files with other columns, the readings below would go to the wrong participants.
        if (header := np.isin(grid.codes, np.flatnonzero(grid.words == name)).any(axis=1)).any():
            raise InputError(f"{grid.line(int(np.argmax(header)))} is a second header, unlike the first")
    for column, what, lacks in tests:
        stray = grid.test(column, lacks)
        if 2 * stray.sum() > len(stray):
            raise InputError(f"column {grid.names[column]!r} has no {what} in most rows; check --{what}")
        if stray.any():
            first = grid.place(int(np.argmax(stray)), column)
            notes.append(f"skipped {plural(stray.sum(), 'row')} with no {what}, first at {first}")
            grid = grid.rows(~stray)
    return grid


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
    who = (
        f"no id column, so one participant{' a file' * (len(grid.files) > 1)}"
        if layout.id is None
        else f"id from {named([layout.id])}"
    )
    return f"a long table: {who}{time}, readings from {named(layout.values)}{unused}"


def _participants(grid: Grid, layout: Layout) -> tuple[Ints, list[str]]:
    """Each row's participant, and the ids. They are sorted, so that a table's order changes nothing."""
    if layout.id is None:
        names = [grid.names[i] for i in layout.values]
        return (
            (np.zeros_like(grid.origin), names) if layout.wide else (grid.origin, names[:1] * len(grid.files))
        )
    inverse, used = pd.factorize(grid.codes[:, layout.id])
    ids = list(grid.words[used])
    order = sorted(range(len(ids)), key=lambda i: natural_order(ids[i]))
    return np.argsort(order)[inverse], [ids[i] for i in order]
