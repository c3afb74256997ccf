"""Small lists of names, as people save them: participants with their groups, groups, labels, and holidays.

These hold no readings, so a message may quote a cell. A participant's id is tidied as in a table of
readings, so that the two match. Any other name keeps its characters, in Unicode's form NFC as in a study.
"""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from itertools import islice
from typing import NamedTuple

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import FilePath
from dpfilter_sdk.toml_file import MAX_NAME, is_name

from .columns import Columns
from .formats.detection import refuse_foreign, sheet_text
from .formats.files import ZIP_MARK, Loader, naming
from .formats.text import NOT_UTF_8, decode_text
from .times.days import listed_days
from .words import key, listed, names_participant, tidy

MAX_ROWS = 2_000_000

_SEPARATORS = "\t;,|"
_HEAD_LINES = 50
_GROUP = re.compile(r"(groups?|gruppe|groupe|grupo)( ?(id|name|names))?")
_KINDS_OF_GROUP = ("district", "feeder", "region", "zone", "area", "substation")  # "group" goes before these
_NAMES = ("label", "labels", "name", "names", "participant", "participants")
_WRAPPED = re.compile(r'="(.*)"|\'([-=+@\'].*|[\d.]+)')  # what keeps a spreadsheet from typing a cell

_Row = tuple[int, list[str]]  # a line's number, and its cells up to the last that is filled


class Listed(NamedTuple):
    line: int
    name: str
    group: str = ""
    ticket: str = ""


def read_groups(
    path: FilePath, encoding: str | None = None, notes: list[str] | None = None
) -> dict[str, str]:
    """Each participant's group, from `participant,group`. One whose group is empty is left out."""
    with _reading(path, encoding, notes) as (rows, notes):
        entries = _entries(rows, notes, pairs=True)
        once = _each_once([entry._replace(name=tidy(entry.name)) for entry in entries], "participant")
        if not any(entry.group for entry in once):
            raise InputError("names no group; expected the columns participant,group")
        return {entry.name: entry.group for entry in once if entry.group}


def read_group_names(
    path: FilePath, encoding: str | None = None, notes: list[str] | None = None
) -> list[str]:
    """The groups in order of first appearance, from one name on each line or from `participant,group`."""
    with _reading(path, encoding, notes) as (rows, notes):
        entries = _entries(rows, notes, pairs=True)
        alone = all(len(cells) == 1 for _, cells in rows)
        names = [entry.group or (entry.name if alone else "") for entry in entries]
        if not any(names):
            raise InputError("names no group; expected one on each line, or the columns participant,group")
        return list(dict.fromkeys(filter(None, names)))


def read_labels(path: FilePath, encoding: str | None = None, notes: list[str] | None = None) -> list[Listed]:
    """The rows of `label[,group]`, and their tickets if a header names such a column."""
    with _reading(path, encoding, notes) as (rows, notes):
        entries = _entries(rows, notes, pairs=False)
        once = _each_once(entries, "label")
        if len(once) < len(entries):
            notes.append(f"skipped {len(entries) - len(once):,} row(s) that repeat another")
        return once


def read_dates(path: FilePath, notes: list[str] | None = None) -> list[date]:
    """The dates of a list with one on each line, in order. Other cells, such as names, are ignored."""
    with _reading(path, None, notes) as (rows, notes):
        return listed_days(rows, notes)


@contextmanager
def _reading(
    path: FilePath, encoding: str | None, notes: list[str] | None
) -> Iterator[tuple[list[_Row], list[str]]]:
    notes = [] if notes is None else notes
    tables = Loader(notes).load([path])
    with naming(os.fsdecode(path)):
        if len(tables) > 1:
            raise InputError("holds several tables; give one")
        refuse_foreign(raw := tables[0][1])
        sheet = raw.startswith(ZIP_MARK)
        text = sheet_text(raw, Columns()) if sheet else decode_text(raw, encoding, notes)
        if text.count("\n") > MAX_ROWS:
            raise InputError(f"has more than the limit of {MAX_ROWS:,} lines")
        if re.match(r'\s*(\{\s*"|\[\s*[\[{"]|<[?!a-z])', text):
            raise InputError("looks like JSON or markup; save the list as CSV")
        try:
            yield list(_split(text, "\t" if sheet else _separator(text))), notes
        except InputError as error:  # garbled names may be the cause, and no note is shown after an error
            raise InputError(f"{error} ({NOT_UTF_8})" if NOT_UTF_8 in notes else str(error)) from None


def _separator(text: str) -> str:
    """The one declared, or the one in a header, or the one that splits most lines. Spaces never split."""
    if declared := re.match(r'\s*"?sep=([\t;,|])', text, re.IGNORECASE):
        return declared[1]
    lines = list(islice(filter(str.strip, io.StringIO(text)), _HEAD_LINES))
    split = {
        separator: [[_clean(cell) for cell in _cells(line, separator)] for line in lines]
        for separator in _SEPARATORS
    }

    def score(separator: str) -> tuple[bool, int]:
        rows = [cells for cells in split[separator] if len(cells) > 1]
        return any(map(_is_header, rows)), len(rows)

    best = max(_SEPARATORS, key=score)
    return best if score(best)[1] else ","


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True), [])


def _split(text: str, separator: str) -> Iterator[_Row]:
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
    try:
        for raw in reader:
            cells = [_clean(cell) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if any(separator in cell and "\n" in cell for cell in cells):
                raise InputError(f"line {line} has a stray quotation mark")
            if cells and not re.match(r"#( |$)|sep=.?$|```", cells[0], re.IGNORECASE):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line} has an enormous cell, or a stray quotation mark") from None


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\xa0\u202f]", " ", cell).replace("\u200b", ""))
    wrapped = _WRAPPED.fullmatch(cell := cell.strip())
    return (wrapped[1] or wrapped[2] or "") if wrapped else cell


def _role(name: str) -> str | None:
    """Which field of `Listed` a column of this name holds."""
    if _GROUP.fullmatch(word := key(name)) or word in _KINDS_OF_GROUP:
        return "group"
    if word in _NAMES or names_participant(name):
        return "name"
    return "ticket" if word == "ticket" else None


def _is_header(cells: list[str]) -> bool:
    return any(map(_role, cells))


def _header(rows: list[_Row], pairs: bool) -> int | None:
    """Its place among the rows. A group may be named "home" or "shop", so such words count for little."""
    head = [cells for _, cells in rows[:_HEAD_LINES]]
    width = max(map(len, head))
    for at, cells in enumerate(head):
        alone = len(cells) == 1 and at <= 3 and key(cells[0]) in ("label", "group", "participant")
        if alone or len(set(map(_role, cells)) - {None}) > 1:
            return at
    first = next(at for at, cells in enumerate(head) if len(cells) == width)
    cells, below = head[first], {cell for cells in head[first + 1 :] for cell in cells}
    named = [cell for cell in cells if _role(cell) == "group" or key(cell) in _NAMES]
    if names_participant(cells[0]) and not (pairs and width == 1):
        named.append(cells[0])
    return first if named and first <= 3 and below.isdisjoint(named) else None


def _places(header: list[str], line: int) -> dict[str, int]:
    places: dict[str, int] = {}
    words = [key(cell) for cell in header]
    exact = [i for i, word in enumerate(words) if word in ("label", "participant") or _GROUP.fullmatch(word)]
    for i in (*exact, *range(len(header))):
        role = _role(header[i])
        if role and places.setdefault(role, i) != i and (i in exact or places[role] not in exact):
            both = listed([header[places[role]], header[i]])
            raise InputError(f"line {line}: the columns {both} may mean the same; keep one")
    others = [i for i, cell in enumerate(header) if cell and i not in places.values()]
    if lacking := [role for role in ("name", "group") if role not in places]:
        if len(others) > 1:
            wanted = "'group'" if lacking == ["group"] else "'label' or 'participant'"
            raise InputError(
                f"line {line}: no column is named {wanted}; rename the right one of {listed(header)}"
            )
        places |= dict(zip(lacking, others, strict=False))
    return places


def _entries(rows: list[_Row], notes: list[str], pairs: bool) -> list[Listed]:
    """With `pairs`, a lone cell above rows of two is a title, even where there is no header."""
    if not rows:
        raise InputError("is empty")
    if (at := _header(rows, pairs)) is not None:
        line, header = rows[at]
        places, width = _places(header, line), len(header)
        if not all(word in (*_NAMES, "ticket") or _GROUP.fullmatch(word) for word in map(key, header)):
            notes.append(f"line {line} is read as the header: {listed(header)}")
        body = [row for row in rows[at + 1 :] if row[1] != header]  # joined files repeat it
    else:
        at = next((i for i, (_, cells) in enumerate(rows) if len(cells) > 1), 0) if pairs else 0
        places, width, body = {"name": 0, "group": 1}, 2, rows[at:]
        if pairs and at + sum(len(cells) == 1 for _, cells in body) > len(rows) / 2 and len(body[0][1]) > 1:
            raise InputError(
                f"line {body[0][0]} has several cells, and most have one; put a name that holds a "
                "separator in quotation marks, or add the header participant,group"
            )
        notes.append(f"no header: line {body[0][0]} is read as the first entry: {listed(body[0][1])}")
    if at:
        notes.append(f"skipped the title: the list starts on line {rows[at][0]}")
    if not body:
        raise InputError("has a header, and no rows")
    return [_entry(line, cells, places, width) for line, cells in body]


def _entry(line: int, cells: list[str], places: dict[str, int], width: int) -> Listed:
    if len(cells) > width:
        raise InputError(f"line {line} has more than {width} cell(s); check its quoting, or name the columns")
    fields = {role: cells[i] for role, i in places.items() if i < len(cells)}
    for cell in fields.values():
        if cell and not is_name(cell):
            raise InputError(f"line {line}: {listed([cell])} is not up to {MAX_NAME} printable characters")
    return Listed(line, **{"name": ""} | fields)


def _each_once(entries: list[Listed], noun: str) -> list[Listed]:
    first: dict[str, Listed] = {}
    for entry in entries:
        if not entry.name:
            raise InputError(f"line {entry.line} has no {noun}")
        if (known := first.setdefault(entry.name, entry))[1:] != entry[1:]:
            what = "groups" if known.group != entry.group else "tickets"
            raise InputError(
                f"lines {known.line} and {entry.line} give the {noun} {listed([entry.name])} different {what}"
            )
    return list(first.values())
