"""Finding a reading in a line of text: a number, a CSV row or a JSON object. No line is ever quoted."""

import csv
import json
import math
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..errors import InputError

LONGEST_LINE = 65_536  # bytes

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)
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

    def __init__(self, readings: Sequence[str], fields: Sequence[str] = ()) -> None:
        if fields and len(fields) != len(readings):
            raise InputError(f"give --field once for each reading, in this order: {', '.join(readings)}")
        self._names = list(fields or readings)
        self._whole_row = not fields  # until a header says otherwise
        self._columns: list[int] = []
        self._width = 0  # how many cells a row must have; zero for any number
        if fields and all(re.fullmatch(r"[0-9]{1,9}", field) for field in fields):
            self._columns = [int(field) - 1 for field in fields]
            if min(self._columns) < 0:
                raise InputError("--field counts columns from 1")

    def parse(self, line: str) -> list[float] | None:
        """The reading, or None for a header or a blank line. Raises `InputError` for a bad line."""
        if not line.strip():
            return None
        try:
            return self._from_json(line) if "{" in line else self._from_row(line)
        except InputError as error:
            reason = str(error)
        except (ValueError, RecursionError, csv.Error):
            reason = "it is not well-formed JSON or CSV"
        raise InputError(reason)  # outside the handler, since the parsers' errors hold the line

    def _from_json(self, line: str) -> list[float]:
        """The object may follow a prefix, such as the topic that `mosquitto_sub -v` prints."""
        document = json.loads(line[line.index("{") :], parse_int=str, parse_float=str, parse_constant=str)
        found = [_look_up(document, name) for name in self._names]
        if all(each is _ABSENT for each in found):
            raise InputError(f"it has no field {' or '.join(map(repr, self._names))}; --field names another")
        return [math.nan if each is _ABSENT else _number(str(each)) for each in found]

    def _from_row(self, line: str) -> list[float] | None:
        delimiter = next((each for each in "\t;," if each in line), " ")
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells, names = [cell.strip() for cell in cells], self._names
        if len({name.casefold() for name in names}) == len(names):  # a header may have other capitals
            cells, names = [cell.casefold() for cell in cells], [name.casefold() for name in names]
        if (self._width or not self._columns) and all(name in cells for name in names):
            self._columns, self._width = [cells.index(name) for name in names], len(cells)
            return None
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
        return [_number(cells[i].replace(",", ".") if delimiter == ";" else cells[i]) for i in columns]


def _look_up(value: Any, path: str) -> object:
    """Dots lead into objects and lists, as in `ENERGY.Power` and `phases.0`, unless the key has them."""
    if isinstance(value, list):
        value = {str(place): item for place, item in enumerate(value)}
    if not isinstance(value, dict):
        return _ABSENT
    if path in value:
        return value[path]
    key, dot, rest = path.partition(".")
    return _look_up(value.get(key), rest) if dot else _ABSENT


def _number(text: str) -> float:
    text = text.strip().lower()
    if _NUMBER.fullmatch(text):  # one that is too large is clipped: as infinity it would show as missing
        return max(-sys.float_info.max, min(float(text), sys.float_info.max))
    if _MISSING.fullmatch(text):
        return math.nan
    if text not in _TRUTH:
        raise InputError("a reading in it is not a number; leave out units, or point --field at the number")
    return _TRUTH[text]
