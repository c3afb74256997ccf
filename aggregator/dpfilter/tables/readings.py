"""`read_readings`: files, a DataFrame or an array become readings by step and participant."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import FilePath, Floats

from .columns import Columns
from .formats.files import naming
from .hints import (
    cumulative_notes,
    hour_notes,
    jitter_notes,
    missing_code_notes,
    short_sum_notes,
    total_notes,
    twin_notes,
)
from .registers import difference
from .rows import Request, TableRows
from .sources import gather_rows
from .times.steps import (
    MAX_STEPS,
    MAX_VALUES,
    check_span,
    gap_notes,
    infer_period,
    merge,
    step_label,
    step_numbers,
)
from .words import listed, plural

TableData = FilePath | Sequence[FilePath] | pd.DataFrame | NDArray[Any]

_DETECT = Columns()
_MERGED = {"mean": "averaged with", "last": "replaced by", "sum": "added to"}


@dataclass(frozen=True, eq=False)
class Readings:
    """A table of true readings, laid out by step.

    Attributes:
        first_step: The number of the step that `values[0]` holds.
        ids: The participants' ids, in the order of `values`.
        names: The name of each number in one reading.
        period: The seconds in one step. None if none was given and the table has no times.
        values: The readings, with NaN for gaps. Shape (steps, participants, readings).
        notes: How the rows became steps, and what was skipped.
    """

    first_step: int
    ids: tuple[str, ...] = field(repr=False)
    names: tuple[str, ...]
    period: float | None
    values: Floats = field(repr=False)
    notes: tuple[str, ...]


def read_readings(
    data: TableData,
    *,
    period: float | None = None,
    names: Sequence[str] | None = None,
    columns: Columns = _DETECT,
    counts: bool = False,
) -> Readings:
    """Read a table of true readings, as `replay` and `fit` do.

    Args:
        data: The path of a file, a folder or a zip, or a list of paths, whose tables are joined by id and
            time. Or a DataFrame, or an array of the shape (steps, participants) or (steps, participants,
            readings) with NaN for gaps.
        period: The seconds in one step. A time belongs to step floor(unix time / period). By default the
            usual spacing of the table's times.
        names: The names of the study's readings, which are looked for among the columns.
        columns: How to read the table. By default that is detected.
        counts: The table holds counts of events. They must be whole numbers, and a participant's rows in one
            step are added, not averaged.

    Raises:
        InputError: The table is unreadable or ambiguous. The message names the option that helps.
    """
    if period is not None and not (isinstance(period, int | float | np.number) and 1e-3 <= period <= 1e9):
        raise InputError(f"period must be a number of seconds from 0.001 to 1e9, not {period!r}")
    if not isinstance(columns, Columns):
        raise InputError("columns must be a dpfilter.tables.Columns")
    if counts and columns.combine not in (None, "sum"):
        raise InputError(f"the counts of one step are added, so no --combine {columns.combine}")
    source = [data] if isinstance(data, str | os.PathLike) else data
    if not isinstance(source, pd.DataFrame) and not _are_paths(source):
        if not isinstance(data, np.ndarray | list | tuple):
            raise InputError(f"expected a table's path, a DataFrame or an array, not {type(data).__name__}")
        return _from_array(data, period, names, columns, counts)
    notes: list[str] = []
    request = Request(period, names, columns, counts)
    rows = gather_rows(source, request, notes)
    with naming(rows.files[0] if len(rows.files) == 1 else ""):
        return _by_step(rows, request, notes)


def is_array(data: object) -> bool:
    """Whether this can only be an array, which has no times and takes no column options."""
    return not isinstance(data, str | os.PathLike | pd.DataFrame) and not _are_paths(data)


def _are_paths(data: object) -> TypeGuard[Sequence[FilePath]]:
    return isinstance(data, Sequence) and bool(data) and all(isinstance(x, str | os.PathLike) for x in data)


def _by_step(rows: TableRows, request: Request, notes: list[str]) -> Readings:
    period, names, columns, counts = request
    hints = [
        note
        for values in ([rows.values] if rows.wide else rows.values.T)
        for note in missing_code_notes(values)
    ]
    if period is None and rows.dated:
        period = infer_period(rows.times, rows.who, notes)
    clock = period if rows.dated else None
    if clock and not columns.round_times:
        hints += jitter_notes(rows.times, rows.who, clock)
    if columns.difference:
        rows = rows.long()
    steps = step_numbers(rows.times, period, columns.round_times)
    if columns.difference:
        rows, steps = difference(rows, steps, counts, notes, columns.modulus)
    used, who = np.unique(rows.who, return_inverse=True)
    check_span(steps, rows.line, len(used) * rows.values.shape[1], clock)
    combine = columns.combine or ("sum" if counts or columns.difference else "mean")
    table, merged = merge(steps, rows.at, who, rows.values, len(used), combine)
    if columns.combine == "sum" and not (counts or columns.difference):
        hints += short_sum_notes(merge(steps, rows.at, who, rows.values * 0 + 1, len(used), "sum")[0])
    if rows.wide:
        table = table.transpose(0, 2, 1)
        used = np.flatnonzero(~np.isnan(table).all(axis=(0, 2)))
        table = np.ascontiguousarray(table[:, used])
    ids, first = [rows.ids[i] for i in used], int(steps.min())
    if silent := {*rows.ids} - {*ids, *columns.exclude}:
        notes.append(f"left out {plural(len(silent), 'participant')} with no reading")
    unit = "reading" if len(rows.files) > 1 or columns.difference else "row"
    rounding = "round" if columns.round_times else "floor"
    rule = f", each time in step {rounding}(unix time / {period:g} s)" if clock else ""
    notes.append(
        f"{plural(len(steps), unit)} became {plural(len(table), 'step')} of "
        f"{plural(len(ids), 'participant')}, "
        f"{step_label(first, clock)} to {step_label(first + len(table) - 1, clock)}{rule}"
    )
    if merged:
        hint = "; for amounts such as kWh, give --combine sum" * (combine == "mean" and not columns.combine)
        how = _MERGED[combine]
        notes.append(f"{plural(merged, unit)} {how} another of the same participant and step{hint}")
    notes += gap_notes(table, first, clock) + total_notes(table, ids) + twin_notes(ids) + hints
    if rows.wide:
        notes += hour_notes(ids, clock)
    if not columns.difference:
        notes += cumulative_notes(table, "give --difference")
    return Readings(first, tuple(ids), tuple(names or rows.names), period, table, tuple(notes))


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
    notes = gap_notes(values, 0, None) + cumulative_notes(values, "pass np.diff(array, axis=0)")
    return Readings(0, ids, tuple(names or own), period, values, tuple(notes))
