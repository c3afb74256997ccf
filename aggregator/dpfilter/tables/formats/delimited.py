"""From delimited text to a grid: the separator, the header, and what stands above it."""

import csv
import io
import re
from collections import Counter
from dataclasses import replace
from statistics import median_low

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError

from ..columns import Columns
from ..grid import MAX_COLUMNS, Grid, check_size, make_grid
from ..words import is_date, is_missing, is_number, names_participant, names_time, plural, tidy, time_of_day

_SEPARATORS = "\t;|,"  # a tie goes to the earlier one, since a comma may also be a decimal mark
_SPELT = {"tab": "\t", "\\t": "\t", "space": " "}
_HEAD_LINES = 200
_HEAD_CHARACTERS = 4_000_000

Rows = dict[int, list[str]]  # the first rows that hold something, by line number


def text_grid(text: str, columns: Columns, notes: list[str]) -> Grid:
    text = text.rstrip()
    if not text:
        raise InputError("is empty")
    if text.lstrip()[0] in "{<" or re.match(r"\s*\[\s*[\[{]", text):
        raise InputError("looks like JSON or markup; save the table as CSV")
    head = _head(text, columns.header_line or 0)
    separator = _separator(head, columns.separator)
    rows = _split(head, separator)
    if not rows:
        raise InputError("has no rows")
    first, headed = _first_row(rows, columns)
    if first > min(rows):
        notes.append(f"skipped the title: the table starts on line {first}")
    width = max(len(row) for line, row in rows.items() if line >= first)
    grid = _parse(text.split("\n", first - 1)[-1], separator, width, first)
    if headed:
        return _named(grid, len(rows[first]), notes)
    notes.append("no header: the columns are named 1, 2, 3 and so on")
    used = int(np.flatnonzero(grid.codes.any(axis=0))[-1]) + 1
    return replace(grid, names=tuple(map(str, grid.positions))).select(range(used))


def _head(text: str, skip: int) -> dict[int, str]:
    lines = text[:_HEAD_CHARACTERS].split("\n")
    if len(text) > _HEAD_CHARACTERS:
        lines.pop()  # cut short
    filled = [(i + 1, line) for i, line in enumerate(lines) if line.strip() and i + 1 >= skip]
    if not filled:
        raise InputError("has no header within reach: its lines are too long, or --header-line is past them")
    return dict(filled[:_HEAD_LINES])


def _split(head: dict[int, str], separator: str) -> Rows:
    rows = {}
    for number, line in head.items():
        if line.count(separator) > 20 * MAX_COLUMNS:
            check_size(1, line.count(separator))
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # an enormous cell: this is not the separator
            cells = [line]
        if any(map(tidy, cells)):
            rows[number] = cells
    return rows


def _usual_width(rows: Rows) -> tuple[int, int]:
    """The most common number of cells in a row, and how many rows have it. A tie goes to the widest."""
    counted = Counter(map(len, rows.values()))
    return max(counted.items(), key=lambda item: item[::-1], default=(0, 0))


def _separator(head: dict[int, str], given: str | None) -> str:
    """The one given or declared, or else the one that splits most lines into equally many cells."""
    if given is not None:
        given = _SPELT.get(given.lower(), given)
        if len(given) != 1 or not given.isascii() or given in '"\n\r\0':
            raise InputError("--separator must be one character, or tab or space")
        return given
    if declared := re.fullmatch(r'"?sep=([\t -!#-~])"?[,;\t]*', next(iter(head.values())), re.IGNORECASE):
        return declared[1]
    scores = {}
    for separator in _SEPARATORS:
        rows = _split(head, separator)
        width, _ = _usual_width(rows)
        split = sum(len(row) > 1 for row in rows.values())
        if width > 1:
            scores[separator] = split
    if scores:
        # A title with a comma in it must not outvote the true separator.
        return next(separator for separator, score in scores.items() if score >= 0.6 * max(scores.values()))
    spaced = _split(head, " ")
    width, count = _usual_width(spaced)
    return " " if width > 1 and count >= 0.8 * len(spaced) else ","


def _first_row(rows: Rows, columns: Columns) -> tuple[int, bool]:
    """The line on which the table starts, and whether that is a header."""
    if columns.header_line:
        if columns.header_line not in rows:
            raise InputError(f"--header-line: line {columns.header_line} is empty")
        return columns.header_line, True
    width, _ = _usual_width(rows)
    cells = {line: [tidy(cell) for cell in row] for line, row in list(rows.items())[:50]}
    if columns.header_line is None and (
        named := _header_of_dates(cells) or _telling_header(cells, width, columns)
    ):
        return named, True
    used = max(map(_reach, cells.values()))
    wide_enough = [line for line, row in cells.items() if sum(map(bool, row)) > min(used, width) / 2]
    line = next((n for n in wide_enough if not cells[n][0].startswith(("#", "sep="))), min(rows))
    if columns.header_line == 0:
        return line, False
    below = [row for number, row in cells.items() if number > line]
    return line, _is_header(cells[line], below, line)


def _reach(row: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


def _header_of_dates(cells: Rows) -> int | None:
    """The line of a table with dates as columns: it has several, with only readings below them."""
    rows = list(cells.items())
    dated = [at for at, (_, row) in enumerate(rows[:-1]) if sum(map(is_date, row)) > 1]
    if not 1 <= len(dated) <= 2:  # a title may name the first and the last day
        return None
    line, header = rows[dated[-1]]
    dates = [i for i, cell in enumerate(header) if is_date(cell)]
    above, below = (
        [row[i] for _, row in part for i in dates if i < len(row) and not is_missing(row[i])]
        for part in (rows[: dated[-1]], rows[dated[-1] + 1 :])
    )
    widest = max(_reach(row) for _, row in rows[dated[-1] :])
    if _reach(header) < widest or any(map(names_time, [*above, *rows[dated[-1] + 1][1]])):
        return None
    return line if not any(map(is_date, below)) and 2 * sum(map(is_number, below)) > len(below) else None


def _telling_header(cells: Rows, width: int, columns: Columns) -> int | None:
    """The line above the readings that names a time or an id. A title such as "Site,North" does too."""
    given = {name.casefold() for name in (columns.id, columns.time, *columns.value) if name}
    usual = median_low(map(_reach, cells.values()))
    scores: dict[int, tuple[bool, bool, bool]] = {}
    for line, row in cells.items():
        named = [c for c in row if c.casefold() in given or names_time(c) or names_participant(c)]
        if sum(bool(time_of_day(c)) for c in row) > 1 and not any(map(is_number, row)):
            named.append("time")
        if sum(map(bool, row)) < max(min(2, width), width / 2) or len(row) < width - 1:
            continue
        if not all(map(is_number, named)) and not any(map(is_date, row)):
            asked = any(name.casefold() in given for name in named)
            scores[line] = (_reach(row) >= usual, asked, any(map(names_time, named)))
        elif not named and (_is_data(row) or (scores and any(map(is_number, row)))) and _reach(row) >= usual:
            break
    return max(scores, key=scores.__getitem__, default=None)


def _is_data(row: list[str]) -> bool:
    return any(is_date(cell) or (is_number(cell) and not cell.isdigit()) for cell in row)


def _is_header(row: list[str], below: list[list[str]], line: int) -> bool:
    """Whole numbers may be ids or readings: they are ids if the cells below look nothing like them."""
    if sum(map(is_date, row)) > max(2, len(row) / 2):
        return not any(is_date(cell) for other in below for cell in other[1:])
    if _is_data(row):
        return False
    filled = [cell for cell in row if not is_missing(cell)]
    if not filled or not all(cell.isdigit() for cell in filled):
        return True
    if len(set(filled)) < len(filled):
        return False
    under = [cell for other in below for cell in other[1:] or other if is_number(cell)]
    fractions = sum(not cell.isdigit() for cell in under)
    if (
        not row[0]
        or 2 * fractions > len(under)
        or min(map(len, filled)) > max(map(len, under), default=0) + 1
    ):
        return True
    raise InputError(
        f"line {line} holds only whole numbers, which may be ids or readings; "
        f"give --header-line {line}, or --header-line 0 if there is no header"
    )


def _parse(text: str, separator: str, width: int, first: int) -> Grid:
    lines = text.count("\n") + 1
    check_size(lines, width)
    try:
        cells = pd.read_csv(
            io.BytesIO(text.encode(errors="replace")),
            sep=separator,
            header=None,
            names=range(width + 1),  # one to spare, for a trailing separator
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        ).to_numpy()
    except pd.errors.ParserError as cause:
        if long_row := re.search(r"in line (\d+)", str(cause)):
            raise InputError(_too_long(int(long_row[1]) + first - 1)) from None
        raise InputError("has a quotation mark that is never closed") from None
    # A quoted cell may span lines. If one swallows whole rows, a quotation mark is astray.
    extra = np.zeros(len(cells), dtype=np.int64)
    if len(cells) < lines:
        for row, column in np.argwhere(np.frompyfunc(lambda cell: "\n" in cell, 1, 1)(cells).astype(bool)):
            extra[row] += cells[row, column].count("\n")
            if cells[row, column].count(separator) >= max(width - 1, 1) and separator != " ":
                raise InputError(f"line {first + row + extra[:row].sum()} has a stray quotation mark")
    return make_grid((), cells, first + np.arange(len(cells)) + np.cumsum(extra) - extra, separator)


def _too_long(line: int) -> str:
    return f"line {line} has more cells than the header; check its quoting, --separator and --header-line"


def _named(grid: Grid, width: int, notes: list[str]) -> Grid:
    """The rows below the first, named by it. Joined files repeat their header."""
    header = grid.codes[0]
    repeated = np.asarray((grid.codes == header).all(axis=1))
    if repeated.sum() > 1:
        notes.append(f"skipped {plural(repeated.sum() - 1, 'repeated header')}")
    comments = grid.test(0, lambda cell: cell.startswith("# ") or cell == "#") & ~repeated
    if comments.any():
        notes.append(f"skipped {plural(comments.sum(), 'comment line')}")
    body = grid.rows(~repeated & ~comments)
    width = int(np.flatnonzero(header[:width]).max(initial=0)) + 1
    if (spilt := body.codes[:, width:].any(axis=1)).any():
        raise InputError(_too_long(body.lines[np.argmax(spilt)]))
    keep = [i for i in range(width) if header[i] or body.codes[:, i].any()]
    names = grid.words[header]
    names[keep[0]] = names[keep[0]].removeprefix("# ")
    return replace(body, names=tuple(names)).select(keep)
