"""From cells to numbers: decimal marks, digit groups and the spellings of "no reading"."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Flags, Floats

from .columns import Columns
from .grid import Grid
from .words import is_missing, plural

_GROUPING = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d?\d?(?:(?:[{group} '\u2019]\d{{3}})+|(?:,\d\d)+,\d{{3}}))"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, group in _GROUPING.items()
}
_SPACING = re.compile("[ '\u2019]")
_DIGITS = re.compile(r"(?!#DIV/0!$).*\d", re.DOTALL)  # a spreadsheet's error is a word
_TRUTH = {"true": 1.0, "false": 0.0}


def to_number(cell: str, decimal: str) -> float:
    """The number that a cell spells with that decimal mark, or NaN."""
    cell = cell.replace("\u2212", "-")
    form = _FORMS[decimal].fullmatch(cell)
    if not form or decimal in form[1]:
        return _TRUTH.get(cell.lower(), math.nan)
    return float(_SPACING.sub("", cell).replace(_GROUPING[decimal], "").replace(",", "."))


def read_numbers(grid: Grid, which: Sequence[int], columns: Columns, notes: list[str]) -> Floats:
    """Those columns as (rows, columns) of finite numbers, with NaN where there is none."""
    inverse, used = pd.factorize(grid.codes[:, which].ravel())
    words = grid.words[used]
    absent = np.array([is_missing(word) or word in columns.missing for word in words], dtype=bool)
    numeric = ~absent & np.array([bool(_DIGITS.match(word)) for word in words], dtype=bool)

    def place(flags: Flags) -> str:
        row, column = divmod(int(np.argmax(flags[inverse])), len(which))
        return grid.place(row, which[column])

    def read(mark: str) -> Floats:
        return np.array([to_number(word, mark) for word in words], dtype=float)

    mark = columns.decimal or "."
    values = read(mark)
    # Where commas separate cells, or there is no file, a point is a decimal point.
    doubtful = (",", ".") if grid.separator == ";" else (",",)
    if not columns.decimal and any(sign in word for word in words[numeric] for sign in doubtful):
        other = read(",")
        no_point, no_comma = numeric & np.isnan(values), numeric & np.isnan(other)
        needs_comma, needs_point = no_point & ~no_comma, no_comma & ~no_point
        if needs_comma.any() and needs_point.any():
            raise InputError(f"{place(needs_comma)} has a decimal comma, and {place(needs_point)} a point")
        differ = numeric & ~no_point & (values != other)
        if needs_comma.any():
            mark, values = ",", other
            notes.append("numbers have a decimal comma")
        elif differ.any() and not needs_point.any():
            raise InputError(
                f"{place(differ)}: the mark before the last three digits may be a decimal mark or may "
                "group thousands; give --decimal . or --decimal ,"
            )
    if (unreadable := numeric & np.isnan(values)).any():
        raise InputError(
            f"{place(unreadable)}: not a number; remove any unit, or name it with --missing if it marks a gap"
        )
    absent |= np.isin(values, [to_number(word, mark) for word in columns.missing])
    if (odd := ~absent & ~np.isfinite(values)).any():
        cells = plural(odd[inverse].sum(), "cell")
        notes.append(f"skipped {cells} with a word or an infinity for a number, first at {place(odd)}")
    values[absent | odd] = np.nan
    return values[inverse].reshape(-1, len(which))
