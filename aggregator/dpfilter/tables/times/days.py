"""The dates in a list of days, such as holidays."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise

from dpfilter.text.durations import DAY
from dpfilter_sdk import InputError

from ..words import is_date, listed
from .parsing import is_digit_date
from .stamps import read_stamps

_NUMERIC = r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}"
_NAMED = re.compile(rf"({_NUMERIC}):? +(?:[#(-].*|[^\W\d].*)")  # a date, and then its name
_SPAN = re.compile(rf"{_NUMERIC}\D.*?{_NUMERIC}|\d(\.? ?(\u2013|to|bis)|\.? -|\.-) ?\d")
_TITLE_LINES = 10


def listed_days(rows: Sequence[tuple[int, list[str]]], notes: list[str]) -> list[date]:
    """`rows` has each line's number and cells. Only a title, a header or a comment may lack a date."""
    found: list[tuple[int, str]] = []
    heading: list[list[str]] = []
    for line, cells in rows:
        if cells in heading or cells[0].startswith("#"):  # joined files repeat the header
            continue
        if text := _date_in(line, cells):
            found.append((line, text))
        elif found or len(heading) >= _TITLE_LINES or cells[0][:1].isdigit():
            raise InputError(f"line {line}: expected a date such as 2031-12-25, not {listed(cells)}")
        else:
            heading.append(cells)
            notes.append(f"line {line} has no date, and is read as a heading: {listed(cells)}")
    if not found:
        raise InputError("has no date; expected one on each line, such as 2031-12-25")

    def place(index: int) -> str:
        return f"line {found[index][0]}, {listed([found[index][1]])}"

    try:
        seconds = read_stamps([text for _, text in found], None, True, place, notes)[0]
    except InputError as error:
        raise InputError(re.sub("give --date-order.*", "write dates as 2031-12-25", str(error))) from None
    return [date(1970, 1, 1) + timedelta(days) for days in sorted(set((seconds // DAY).tolist()))]


def _date_in(line: int, cells: list[str]) -> str | None:
    # A comma may have split "May 1, 2031".
    pairs = [f"{left}, {right}" for left, right in pairwise(cells) if re.fullmatch(r"\d{4}", right)]
    dates = [cell for cell in cells if is_date(cell) or is_digit_date(cell)] or [*filter(is_date, pairs)]
    if len(set(dates)) > 1 or any(map(_SPAN.search, dates)):
        raise InputError(f"line {line} has several dates; give each day a line of its own")
    if not dates:
        return None
    return named[1] if (named := _NAMED.fullmatch(dates[0])) else dates[0]
