"""Grids rearranged before their layout is found: rows chosen, ids joined, files stacked."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dpfilter_sdk.aliases import Flags, Ints

from ..columns import Columns
from ..grid import Grid
from ..words import plural, spelling, tidy


def choose_rows(grid: Grid, columns: Columns, notes: list[str]) -> Grid:
    """The rows that --where asks for."""
    if not columns.where:
        return grid
    wanted: dict[int, Flags] = {}
    for condition in columns.where:
        name, _, value = map(tidy, condition.partition("="))
        column = grid.column(name, "--where")
        found = grid.test(column, partial(_alike, value))
        if not found.any():
            notes.append(f"--where: no row has {value[:40]!r} in column {grid.names[column][:40]!r}")
        wanted[column] = wanted.get(column, found) | found
    keep = np.logical_and.reduce([*wanted.values()])
    notes.append(f"skipped {plural((~keep).sum(), 'row')} that --where does not choose")
    return grid.rows(keep)


def _alike(one: str, other: str) -> bool:
    return spelling(one) == spelling(other)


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
