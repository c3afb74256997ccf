"""Rows that share a participant and a time: repeats, or a sign that a column was overlooked."""

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Flags, Floats, Ints

from ..columns import Columns
from ..grid import Grid
from ..words import is_clock, is_date, is_label, plural
from .finding import Layout
from .id_column import MOST_TRIED, where_option

_ANY_CURE = "name the column that tells them apart with --id C, --id A+B, --time DATE+CLOCK or --where C=V"


def first_of_repeats(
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
    moment = np.column_stack([grid.origin, who, at])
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
        share = len(clashes) / (filled & ~repeat).sum()
        cure = _telling_apart(grid.rows(shared & ~repeat), layout, moment[shared & ~repeat])
        most = 0.1 if cure or len(grid.melted) > 1 else 0.3 if layout.id is None else 0.6
        if share > most and not counts and columns.repeats != "keep":
            raise InputError(
                f"{place}: many rows share a participant and a time; {cure or _ANY_CURE}; "
                "--repeats keep combines them all"
            )
        notes.append(
            f"{plural(len(clashes), 'row')} with the participant and time of another, first at {place}"
            + (f"; {cure}" if cure else "")
        )
    return ~repeat


def _telling_apart(grid: Grid, layout: Layout, moment: Floats) -> str:
    """What to do about an unused column that tells apart the rows of one participant and time, if any."""
    for i in sorted({*range(min(len(grid.names), MOST_TRIED))} - {*layout.time, *layout.values, layout.id}):
        if pd.DataFrame(np.column_stack([moment, grid.codes[:, i]])).duplicated().mean() > 0.01:
            continue
        differ = f"they differ in column {grid.names[i][:40]!r}"
        if grid.mostly(i, lambda cell: is_date(cell) or is_clock(cell)):
            return f"{differ}: if that is the time, or a part of it, give --time C or --time DATE+CLOCK"
        if 2 * grid.distinct([i]) <= len(moment) and (grid.mostly(i, is_label) or grid.distinct([i]) <= 4):
            return f"{differ}: choose one quantity, as in {where_option(grid, i)}, or give --id A+B"
    return ""
