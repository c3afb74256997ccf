"""Grids rearranged before their layout is found: joined ids, dates as columns, files stacked."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Ints

from .columns import Columns
from .grid import Grid
from .id_column import is_label, names_id
from .words import STEP_NAMES, is_date, key, listed, names_participant, tidy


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
    rest = [i for i in range(len(grid.names)) if i not in parts]
    return replace(
        grid,
        names=(*(grid.names[i] for i in rest), tidy(name)),
        codes=np.column_stack([grid.codes[:, rest], codes[inverse.ravel()]]),
    )


def melt_dates(grid: Grid, columns: Columns, notes: list[str]) -> Grid:
    """A table with a row for each participant and a column for each date, as rows of id, time and value."""
    dates = [i for i, name in enumerate(grid.names) if is_date(name)]
    if len(dates) < 2 or columns.time is not None or columns.value or not len(grid.codes):
        return grid
    if grid.mostly(0, is_date) or key(grid.names[0]) in STEP_NAMES:
        return grid  # a wide table, whose ids only look like dates
    others = sorted({*range(len(grid.names))} - {*dates})
    who = _row_id(grid, others) if columns.id is None else grid.column(columns.id, "--id")
    source = listed([grid.names[who]]) if grid.names[who] else f"column {who + 1}"
    unused = [grid.names[i] for i in others if i != who]
    notes.append(
        f"dates as columns: each row is a participant, id from {source}"
        + (f"; not used: {listed(unused)}" if unused else "")
    )
    grid, times = grid.with_words([grid.names[i] for i in dates])
    cells = np.broadcast_arrays(grid.codes[:, [who]], times, grid.codes[:, dates])
    return replace(
        grid,
        names=(grid.names[who], "time", "value"),
        codes=np.stack(cells, axis=2).reshape(-1, 3),
        lines=np.repeat(grid.lines, len(dates)),
        origin=np.repeat(grid.origin, len(dates)),
        melted=True,
    )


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
