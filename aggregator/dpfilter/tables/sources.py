"""From files or a DataFrame to one set of rows, with each note and error put down to its file."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import FilePath

from .formats.detection import read_grid
from .formats.files import Loader, naming
from .formats.text import NOT_UTF_8
from .grid import Grid, check_size, frame_grid
from .joining import join_rows
from .layout.melting import melt_times
from .layout.reshape import choose_rows, join_id_columns, stack_alike
from .rows import Request, TableRows, read_rows
from .words import listed, plural

Remarks = dict[str, list[str]]  # for each note, the files of which it holds

_MOST_ALIKE = 3  # notes that differ only in names and numbers


def gather_rows(data: Sequence[FilePath] | pd.DataFrame, request: Request, notes: list[str]) -> TableRows:
    remarks: Remarks = {}
    try:
        if isinstance(data, pd.DataFrame):
            grids = [_reshaped(frame_grid(data), request, notes)]
        else:
            grids = _read_files(data, request, notes, remarks)
        notes += _attributed(remarks) if len(grids) > 1 else remarks
        return _read_grids(grids, request, notes)
    except InputError as error:
        # Garbled names may be why no column was found, and no note is shown after an error.
        raise InputError(f"{error} ({NOT_UTF_8})" if NOT_UTF_8 in remarks else str(error)) from None


def _attributed(remarks: Remarks) -> list[str]:
    kinds: dict[str, list[str]] = {}
    for note in remarks:
        kinds.setdefault(re.sub(r"'[^']*'|[\d,]+", "", note), []).append(note)
    notes = []
    for alike in kinds.values():
        notes += [f"{_label(remarks[note])}: {note}" for note in alike[:_MOST_ALIKE]]
        if rest := [file for note in alike[_MOST_ALIKE:] for file in remarks[note]]:
            notes.append(f"{_label(rest)}: likewise")
    return notes


def _label(files: Sequence[str]) -> str:
    return files[0] + (f" and {plural(len(files) - 1, 'other file')}" if len(files) > 1 else "")


def _reshaped(grid: Grid, request: Request, notes: list[str]) -> Grid:
    columns = request.columns
    grid = join_id_columns(choose_rows(grid, columns, notes), columns.id)
    return melt_times(grid, columns, request.counts, notes)


def _read_files(
    paths: Sequence[FilePath], request: Request, notes: list[str], remarks: Remarks
) -> list[Grid]:
    loader = Loader(notes)
    tables = loader.load(paths)
    grids, cells = [], 0
    for label, raw in tables:
        own: list[str] = []
        try:
            with naming(label):
                grid = read_grid(raw, request.columns, loader.spend, own)
                check_size(cells := cells + grid.codes.size, 1)
                grids.append(replace(_reshaped(grid, request, own), files=(label,)))
        finally:
            for note in own:
                remarks.setdefault(note, []).append(label)
    return grids


def _read_grids(grids: Sequence[Grid], request: Request, notes: list[str]) -> TableRows:
    columns = request.columns
    empty = [grid.files[0] for grid in grids if not grid.codes.size]
    if empty:
        notes.append(f"{_label(empty)}: has no rows of readings")
    parts = []
    remarks: Remarks = {}
    stacks = stack_alike([grid for grid in grids if grid.codes.size])
    for grid in stacks:
        own: list[str] = []
        with naming(_label(grid.files)):
            parts.append(read_rows(grid, request, own))
        for note in own:
            remarks.setdefault(note, []).extend(grid.files)
    notes += _attributed(remarks) if len(stacks) > 1 else remarks
    ids = {name for part in parts for name in part.ids}
    filled = [part for part in parts if len(part.at)]
    if len(grids) > 1 and filled:
        notes.append(f"joined {plural(sum(len(np.unique(part.origin)) for part in filled), 'file')}")
        filled = [join_rows(filled, columns, notes)]
        ids.update(filled[0].ids)
    with naming(_label([grid.files[0] for grid in grids])):
        if parts and (unknown := [name for name in columns.exclude if name not in ids]):
            raise InputError(f"--exclude: no participant has the id {listed(unknown)}")
        if not filled or not len(filled[0].at):
            nobody = parts and (filled or ids <= set(columns.exclude))
            raise InputError("--exclude leaves nobody" if nobody else _why_empty(notes))
    if columns.exclude:
        notes.append(f"left out {listed(columns.exclude)}, as asked")
    return filled[0]


def _why_empty(notes: list[str]) -> str:
    """No note is shown after an error, so this repeats the first that tells where the readings went."""
    cause = next((note for note in notes if re.search("--where: |--since|for a number", note)), None)
    cause = cause or next((note for note in notes if "--where" in note or "with no reading" in note), None)
    return f"no reading is left: {cause}" if cause else "has no rows of readings"
