"""A table's cells, still as text. Each distinct text is stored, and later parsed, once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Flags, Ints

from .words import is_date, is_missing, key, listed, tidy

MAX_CELLS = 20_000_000
MAX_COLUMNS = 50_000
_SAMPLE = 200


@dataclass(frozen=True, eq=False)
class Grid:
    names: tuple[str, ...]
    codes: Ints  # (rows, columns), indices into `words`
    words: NDArray[np.object_]
    lines: Ints  # where each row stands in the file, counted from 1
    origin: Ints  # each row's file, as an index into `files`
    positions: tuple[int, ...]  # where each column stands in the file, counted from 1; 0 if it is not there
    separator: str = ""  # empty for a DataFrame or Parquet
    files: tuple[str, ...] = ("",)
    # If times were the names of columns, the parts of the time. The last two columns then hold such a name
    # and the cell below it, and the first holds the id unless it is part of the time.
    melted: tuple[int, ...] = ()

    def rows(self, keep: Flags) -> "Grid":
        return replace(self, codes=self.codes[keep], lines=self.lines[keep], origin=self.origin[keep])

    def select(self, keep: Sequence[int]) -> "Grid":
        names, positions = tuple(self.names[i] for i in keep), tuple(self.positions[i] for i in keep)
        return replace(self, names=names, positions=positions, codes=self.codes[:, keep])

    def with_words(self, words: Sequence[str]) -> tuple["Grid", Ints]:
        """A grid that knows these words too, and their codes."""
        codes, known = pd.factorize(np.concatenate([self.words, np.array(words, dtype=object)]))
        return replace(self, words=known), codes[len(self.words) :]

    def test(self, column: int, holds: Callable[[str], bool]) -> Flags:
        """Whether each cell of a column passes a test."""
        inverse, used = pd.factorize(self.codes[:, column])
        return np.array([holds(word) for word in self.words[used]], dtype=bool)[inverse]

    def mostly(self, column: int, holds: Callable[[str], bool]) -> bool:
        """Whether a test holds for most of a sample of the column's cells that are not missing."""
        cells = self.words[self.codes[:: max(1, len(self.codes) // _SAMPLE), column]]
        if all(map(is_missing, cells)):
            cells = self.words[pd.unique(self.codes[:, column])[:_SAMPLE]]
        passed = [holds(cell) for cell in cells if not is_missing(cell)]
        return 2 * sum(passed) > len(passed)

    def matches(self, name: str) -> list[int]:
        """The columns of that name: as written, or else in any case and punctuation."""
        exact = [i for i, own in enumerate(self.names) if own == tidy(name)]
        wanted = key(name).replace(" ", "")
        return exact or [
            i for i, own in enumerate(self.names) if wanted and key(own).replace(" ", "") == wanted
        ]

    def distinct(self, which: Sequence[int], time: Sequence[int] | None = None) -> int:
        """How many different rows those columns have; with `time`, counted for each time of each file."""
        codes = self.codes[:, [*which, *(time or ())]]
        if time is not None and len(self.files) > 1:
            codes = np.column_stack([codes, self.origin])
        return int((~pd.DataFrame(codes).duplicated()).sum())

    def find(self, name: str) -> list[int]:
        """The columns that a user may mean: by name, or else by position."""
        return self.matches(name) or [i for i, at in enumerate(self.positions) if at and str(at) == name]

    def column(self, name: str, option: str) -> int:
        found = self.find(name)
        if not found:
            raise InputError(f"{option}: no column is named {name!r}; the columns are {listed(self.names)}")
        if len(found) > 1:
            choices = " or ".join(str(self.positions[i]) for i in found[:8])
            raise InputError(f"{option}: several columns are named {name!r}; give a position: {choices}")
        return found[0]

    def line(self, row: int) -> str:
        file = f" of {self.files[self.origin[row]]}" if len(self.files) > 1 else ""
        return f"{'line' if self.separator else 'row'} {self.lines[row]}{file}"

    def place(self, row: int, column: int) -> str:
        headed = self.melted and column >= len(self.names) - 2
        name = self.words[self.codes[row, -2]] if headed else self.names[column]
        return f"{self.line(row)}, column {name[:40]!r}"


def check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_COLUMNS:,} columns; use a long table")
    if rows * columns > MAX_CELLS:
        raise InputError(f"has more than the limit of {MAX_CELLS:,} cells; use a part of it")


def make_grid(names: Sequence[str], cells: NDArray[Any], lines: Ints, separator: str = "") -> Grid:
    """The grid of an array of cells, without its empty rows. Word 0 is the empty one."""
    raw_codes, raw = pd.factorize(cells.ravel())
    # A code of -1, for None or NaN, becomes the leading "".
    codes, words = pd.factorize(np.array(["", *map(cell_text, raw)], dtype=object))
    table = codes[raw_codes + 1].reshape(cells.shape)
    positions = tuple(range(1, cells.shape[1] + 1))
    grid = Grid(tuple(names), table, words, lines, np.zeros_like(lines), positions, separator)
    return grid.rows(np.asarray(grid.codes.any(axis=1)))


def frame_grid(frame: pd.DataFrame) -> Grid:
    """A DataFrame's grid. An index with a name, of times, or beside columns of dates, counts as columns."""
    check_size(*frame.shape)
    frame = frame.astype(object).copy()  # one block: pandas warns of adding a column to many
    dates = [is_date(cell_text(name)) for name in frame.columns]
    if len(dates) > 1 and all(dates) and not isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.rename_axis([name or "id" for name in frame.index.names])
    timed = isinstance(frame.index, pd.DatetimeIndex) or frame.index.inferred_type == "date"
    if timed or any(name is not None for name in frame.index.names):
        levels = [name or "time" for name in frame.index.names]
        frame = frame.rename_axis(levels).reset_index(allow_duplicates=True)
    names = [
        " ".join(map(cell_text, n)).strip() if isinstance(n, tuple) else cell_text(n) for n in frame.columns
    ]
    try:
        return make_grid(names, frame.to_numpy(dtype=object), np.arange(1, len(frame) + 1))
    except TypeError:
        raise InputError("expected a number, a time or a text in each cell") from None


def cell_text(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        return repr(float(cell)).removesuffix(".0")
    if isinstance(cell, timedelta):  # a time of day, which may be 24:00
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    return tidy(str(int(cell) if isinstance(cell, bool | np.bool_) else cell))
