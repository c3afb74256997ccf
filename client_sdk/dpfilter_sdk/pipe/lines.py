"""Finding a reading in a line of text: a number, a CSV row or JSON. No line is ever quoted.

A reading is the double nearest to the number on its line, whatever came before, so parsing magnifies no
change. The danger is in what is skipped: a step without a reading has no report, and the aggregator sees
that. So no number that a program prints is refused for its size or for having a fraction, in either
spelling, and `default` stands in for a field that is left out when it is zero. What is left is a producer
that prints something else for some values, such as thousands separators or "overload". `command.py` warns of
that.
"""

import csv
import json
import math
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from ..errors import InputError

LONGEST_LINE = 65_536  # bytes
MOST_LINES = 1000  # of indented JSON, which is parsed again with each

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)
_DECIMAL = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?", re.ASCII)
_MISSING = re.compile(r"|na|n/a|null|none|[+-]?(nan|inf|infinity)")
_TRUTH = {"true": 1.0, "false": 0.0}
_ABSENT = object()


def split_lines(read: Callable[[], bytes]) -> Iterator[str | None]:
    """Each line as soon as it ends, with LF, CR LF or CR. None stands for one that is too long."""
    rest, after_cr = b"", False
    while chunk := read():
        lines = re.split(rb"\r\n|\r|\n", chunk.removeprefix(b"\n") if after_cr else chunk)
        lines[0] = rest + lines[0]
        rest, after_cr = lines.pop()[: LONGEST_LINE + 1], chunk.endswith(b"\r")
        yield from map(_decode, lines)
    if rest:
        yield _decode(rest)


def _decode(line: bytes) -> str | None:
    return line.decode("utf-8-sig", "replace").strip(" \0") if len(line) <= LONGEST_LINE else None


class LineParser:
    """`fields` says where each of the study's `readings` is: a JSON key, or a column's name or number."""

    def __init__(
        self,
        readings: Sequence[str],
        fields: Sequence[str] = (),
        default: float = math.nan,
        separator: str = "",
    ) -> None:
        if fields and len(fields) != len(readings):
            raise InputError(f"give --field once for each reading, in this order: {', '.join(readings)}")
        self._names, self._default = list(fields or readings), default
        self._whole_row = not fields  # until a header says otherwise
        self._columns: list[int] = []
        self._separator = separator
        self._width = 0  # how many cells a row must have; zero for any number
        self._begun = ""  # JSON that goes on in the next line
        if fields and all(re.fullmatch(r"[0-9]{1,9}", field) for field in fields):
            self._columns = [int(field) - 1 for field in fields]
            if min(self._columns) < 0:
                raise InputError("--field counts columns from 1")

    def parse(self, line: str) -> list[float] | None:
        """The reading, or None for a header, a blank line or part of some JSON. A bad line is an error."""
        if not line.strip():
            return None
        try:
            return self._parse(line)
        except InputError as error:
            reason = str(error)
        except (ValueError, RecursionError, csv.Error):
            reason = "it is not well-formed JSON or CSV"
        raise InputError(reason)  # outside the handler, since the parsers' errors hold the line

    def _parse(self, line: str) -> list[float] | None:
        """JSON may follow a prefix, such as the topic that `mosquitto_sub -v` prints, or `[12:00]`."""
        begun, self._begun = self._begun, ""
        if begun:
            if len(text := f"{begun}\n{line.strip()}") > LONGEST_LINE or text.count("\n") >= MOST_LINES:
                raise InputError(f"its JSON is longer than {LONGEST_LINE // 1024} KiB or {MOST_LINES} lines")
            with suppress(json.JSONDecodeError):  # else it was cut short, and this line is a new one
                return self._from_text(text, may_go_on=True)
        if "{" not in line and not line.lstrip().startswith("["):
            with suppress(InputError):
                return self._from_row(line)
        for opener in sorted(line.index(each) for each in "[{" if each in line):
            text = line[opener:].rstrip()
            try:
                return self._from_text(text, may_go_on=text.endswith(("{", "[")))  # as indented JSON begins
            except json.JSONDecodeError:
                if text.startswith("{"):
                    raise
        return self._from_row(line)

    def _from_text(self, text: str, may_go_on: bool) -> list[float] | None:
        try:
            return self._from_json(json.loads(text, parse_int=str, parse_float=str, parse_constant=str))
        except json.JSONDecodeError as error:
            if not may_go_on or error.pos < len(text):
                raise
        self._begun = text
        return None

    def _from_json(self, document: Any) -> list[float]:
        if isinstance(document, list) and not any(isinstance(each, dict | list) for each in document):
            return self._from_cells([str(each) for each in document])
        found = [_look_up(document, name) for name in self._names]
        if math.isnan(self._default) and all(each is _ABSENT for each in found):
            raise InputError(
                f"it has no field {' or '.join(map(repr, self._names))}; --field names another, and "
                "--default stands in for one that is left out"
            )
        return [self._default if each is _ABSENT else _number(str(each)) for each in found]

    def _from_row(self, line: str) -> list[float] | None:
        """A comma is a decimal one if each is a number's own, between spaces or alone on the line."""
        words, alone = line.split(), self._whole_row and len(self._names) == 1
        if self._separator:
            return self._split(line, self._separator)
        if (alone or len(words) > 1) and all(_DECIMAL.fullmatch(x) for x in words if "," in x):
            with suppress(InputError):
                return self._split(line, next((each for each in "\t;" if each in line), " "))
        return self._split(line, next((each for each in "\t;," if each in line), " "))

    def _split(self, line: str, delimiter: str) -> list[float] | None:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells, names = [cell.strip() for cell in cells], self._names
        if len({name.casefold() for name in names}) == len(names):  # a header may have other capitals
            cells, names = [cell.casefold() for cell in cells], [name.casefold() for name in names]
        if (self._width or not self._columns) and all(name in cells for name in names):
            self._columns, self._width = [cells.index(name) for name in names], len(cells)
            if not self._separator and (delimiter == "," or len(cells) == 1):  # it says what a comma means
                self._separator = "," if len(cells) > 1 else "\t"
            return None
        return self._from_cells(cells)

    def _from_cells(self, cells: list[str]) -> list[float]:
        if not self._columns and not self._whole_row:
            raise InputError(
                f"no header has named the column {' and '.join(map(repr, self._names))}; "
                "without a header, give --field a column's number"
            )
        columns = self._columns or range(len(self._names))
        # A row of another width may be cut short, or hold a decimal comma, and would be misread.
        width = self._width if self._columns else len(self._names)
        if len(cells) <= max(columns) or width not in (0, len(cells)):
            raise InputError(f"expected {width or max(columns) + 1} column(s); --field chooses among more")
        return [_number(cells[i]) if cells[i] else self._default for i in columns]


def _look_up(value: Any, path: str) -> object:
    """Dots lead into objects and lists, as in `ENERGY.Power` and `phases.0`, unless a key has them."""
    if isinstance(value, list):
        value = {str(place): item for place, item in enumerate(value)}
    if not isinstance(value, dict):
        return _ABSENT
    if path in value:
        return value[path]
    found = (_look_up(value[key], path[len(key) + 1 :]) for key in value if path.startswith(f"{key}."))
    return next((each for each in found if each is not _ABSENT), _ABSENT)


def _number(text: str) -> float:
    text = text.strip().lower().replace(",", ".")
    if _NUMBER.fullmatch(text):  # one that is too large is clipped: as infinity it would show as missing
        return max(-sys.float_info.max, min(float(text), sys.float_info.max))
    if _MISSING.fullmatch(text):
        return math.nan
    if text not in _TRUTH:
        raise InputError("a reading in it is not a number; leave out units, or point --field at the number")
    return _TRUTH[text]
