"""From a file's bytes to a grid, whether it holds text, a workbook or Parquet."""

import csv
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from importlib import import_module
from typing import Any

import pandas as pd

from dpfilter_sdk import InputError

from ..columns import Columns
from ..grid import Grid, cell_text, check_size, frame_grid
from ..words import listed
from .delimited import text_grid
from .files import MAX_BYTES, ZIP_MARK
from .text import decode_text

_FOREIGN = {  # by where a mark stands, and the mark
    (0, b"\xd0\xcf\x11\xe0"): "an old or encrypted spreadsheet; save it as CSV or xlsx",
    (0, b"%PDF"): "a PDF; save the table as CSV",
    (0, b"SQLite f"): "SQLite; save the table as CSV",
    (257, b"ustar\0"): "a tar archive; unpack it, and give the folder",
    (257, b"ustar  \0"): "a tar archive; unpack it, and give the folder",
}
_TEXT_DELTAS = frozenset(["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
_SHEET_ROWS = 2**20  # Excel's own limit


def read_grid(raw: bytes, columns: Columns, spend: Callable[[int], None], notes: list[str]) -> Grid:
    """`spend` is told how many further bytes are about to be unpacked, and may refuse."""
    refuse_foreign(raw)
    if raw.startswith(b"PAR1") and (b"\0" in raw or raw.endswith(b"PAR1")):  # else a column named PAR1
        return frame_grid(_parquet_frame(raw, spend))
    if raw.startswith(ZIP_MARK):
        return text_grid(sheet_text(raw, columns), replace(columns, separator="tab"), notes)
    return text_grid(decode_text(raw, columns.encoding, notes), columns, notes)


def refuse_foreign(raw: bytes) -> None:
    for (start, mark), kind in _FOREIGN.items():
        if raw.startswith(mark, start):
            raise InputError(f"is {kind}")


@contextmanager
def _library(module: str, kind: str) -> Iterator[Any]:
    """An optional library, whose many kinds of error on a damaged file become one that quotes no cell."""
    try:
        library = import_module(module)
    except ImportError:
        raise InputError(f"reading {kind} needs the `tables` extra: pip install 'dpfilter[tables]'") from None
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and other things that are not read
            yield library
    except InputError:
        raise
    except Exception:
        raise InputError(f"is {kind}, but damaged or cut short") from None


def _parquet_frame(raw: bytes, spend: Callable[[int], None]) -> pd.DataFrame:
    with _library("pyarrow.parquet", "Parquet") as parquet:
        file = parquet.ParquetFile(io.BytesIO(raw))
        groups = [file.metadata.row_group(i) for i in range(file.metadata.num_row_groups)]
        check_size(sum(max(group.num_rows, 0) for group in groups), file.metadata.num_columns)
        spend(max(sum(group.total_byte_size for group in groups) - len(raw), 0))
        if nested := [field.name for field in file.schema_arrow if field.type.num_fields]:
            raise InputError(f"has lists or records in {listed(nested)}; give each number its own column")
        # As dictionaries, a text that fills many cells is held once. Arrow cannot read delta encodings so.
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        deltas = [chunk for chunk in chunks if not _TEXT_DELTAS.isdisjoint(chunk.encodings)]
        plain = sorted({chunk.path_in_schema for chunk in deltas})
        if any(hasattr(field.type, "index_type") for field in file.schema_arrow if field.name in plain):
            # The writer's own schema asks for a dictionary too. Under another key it is ignored.
            raw = b"ARROW:unused".join(raw.rsplit(b"ARROW:schema", 1))
            file = parquet.ParquetFile(io.BytesIO(raw))
        if deltas:
            # A text may repeat the one before it at no cost, so these are measured a few rows at a time.
            rows = max(1, 4 * MAX_BYTES // max(1, *(chunk.total_uncompressed_size for chunk in deltas)))
            for batch in file.iter_batches(min(rows, 2**16), columns=plain, use_threads=False):
                spend(batch.nbytes)
        dictionaries = [name for name in file.schema_arrow.names if name not in plain]
        file = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=dictionaries)
        table = file.read(use_threads=False)
        table.validate(full=True)
        frame: pd.DataFrame = table.to_pandas(integer_object_nulls=True, use_threads=False)
        return frame.astype(object)


def sheet_text(raw: bytes, columns: Columns) -> str:
    """A sheet as tab-separated text, a line for each row, so that its header is found as in any other."""
    with _library("openpyxl", "an xlsx workbook") as openpyxl:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
        rows = list(_sheet_rows(_chosen_sheet(book.worksheets, columns.sheet)))
        _mend_times(rows, book.epoch)
    # A workbook keeps a date as its midnight.
    days = all(cell.time() == time() for row in rows for cell in row if isinstance(cell, datetime))

    def text(cell: object) -> str:
        if isinstance(cell, float):
            return cell_text(cell).replace(".", columns.decimal or ".")
        if isinstance(cell, datetime) and days:
            return str(cell.date())
        return " ".join(
            (cell if isinstance(cell, str) else "" if cell is None else cell_text(cell)).splitlines()
        )

    width = max(map(len, rows), default=0)
    out = io.StringIO()
    lines = ([*map(text, row), *[""] * (width - len(row))] for row in rows)
    csv.writer(out, delimiter="\t", lineterminator="\n").writerows(lines)
    return out.getvalue()


def _mend_times(rows: list[list[object]], epoch: datetime) -> None:
    """A workbook keeps a time as a fraction of days since its epoch, so 24:00 looks like a date.

    Times that were filled down a column drift by milliseconds. They are put back on the whole second,
    unless the sheet really holds fractions of a second.
    """
    times: list[tuple[list[object], int, timedelta, bool]] = []  # a cell, its time, and whether it has a day
    for row in rows:
        for i, cell in enumerate(row):
            if isinstance(cell, timedelta):
                times.append((row, i, cell, False))
            elif isinstance(cell, time):
                times.append((row, i, datetime.combine(epoch, cell) - epoch, False))
            elif isinstance(cell, date):
                since = (cell if isinstance(cell, datetime) else datetime.combine(cell, time())) - epoch
                if since.days == 2 and epoch.year < 1904:  # day 1 is written as 1900-01-01
                    since -= timedelta(1)
                times.append((row, i, since, since.days not in (0, 1)))
    near = [abs(since.microseconds - 500_000) > 450_000 for _, _, since, _ in times]
    whole = sum(near) >= 0.9 * len(near)
    for (row, i, since, dated), drifted in zip(times, near, strict=True):
        exact = timedelta(seconds=round(since.total_seconds())) if whole and drifted else since
        row[i] = epoch + exact if dated else exact


def _chosen_sheet(sheets: list[Any], name: str | None) -> Any:
    if name is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
        if not found:
            titles = listed([sheet.title for sheet in sheets])
            raise InputError(f"--sheet: no sheet is named {name!r}; the sheets are {titles}")
        return found[0]
    filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and any(_sheet_rows(sheet))]
    if len(filled) > 1:
        raise InputError(f"has the sheets {listed([sheet.title for sheet in filled])}; choose with --sheet")
    return (filled or sheets)[0]


def _sheet_rows(sheet: Any) -> Iterator[list[object]]:
    """Each row without its trailing empty cells."""
    sheet.reset_dimensions()  # programs state them wrongly
    width = 1
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _SHEET_ROWS:
            raise InputError(f"has a row past the {_SHEET_ROWS:,} that a sheet can hold")
        row = list(cells)
        if row:
            check_size(number, width := max(width, len(row)))
        while row and row[-1] is None:
            row.pop()
        yield row
