"""Groups' estimates in the log.

An ESTIMATES entry whose steps have groups comes after a GROUPS record that holds their tables and the
entry's digest. Appending the entry therefore publishes both at once. A record that a crash or a rival
estimator left behind is never read, unless it is for the very same entry; then the first stands.

A record is `_HEAD`, and then for each row of the entry a `_TABLE` and those of its `Part`s that have
anything to say. Counts are the narrowest unsigned integers that hold them, and numbers are doubles. The
groups' names are not repeated at each step: a table holds the digest of their list, which is in one of the
log's studies.

Format 1 has `_FIRST_TABLE`, and only the part `FILTERED`, unless the width is 0. Its groups share
the fleet's doubt.
"""

import hashlib
import json
import struct
from collections.abc import Iterable, Mapping, Sequence
from contextlib import aclosing
from enum import IntFlag
from typing import Any

import numpy as np

from dpfilter.results.estimate import GroupTable, cause_of, group_places, group_table, with_groups
from dpfilter_sdk import StateError, Study

from . import Entry, Kind, Log, records
from .control import StudyText, select
from .records import Published

FORMAT = 2
_HEAD = struct.Struct("<B16s")  # the format, and the entry's digest
_TABLE = struct.Struct("<16sIBB")  # the names' digest, how many, a count's bytes, and the parts
_FIRST_TABLE = struct.Struct("<16sIB")


class Part(IntFlag):
    FILTERED = 1
    PLAIN = 2
    ENROLLED = 4
    CAUSES = 8


def _columns(parts: int, width: int) -> list[tuple[str, str]]:
    """The arrays of a `GroupTable` that are stored, in their order, each with its type."""
    count = f"<u{width}"
    every = {
        Part.FILTERED: [("participants", count), ("reports", count), ("value", "<f8"), ("std", "<f8")],
        Part.PLAIN: [("plain", "<f8"), ("plain_std", "<f8")],
        Part.ENROLLED: [("enrolled", count)],
        Part.CAUSES: [("causes", "u1")],
    }
    return [column for part, columns in every.items() if parts & part for column in columns]


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=16).digest()


def _names_digest(names: Iterable[str]) -> bytes:
    return _digest(json.dumps(list(names)).encode())


def table_bytes(table: GroupTable | None) -> int:
    """The most that a table's arrays take in the log."""
    return 13 * len(table.places) + 4 * table.value.nbytes if table else 0


def encode_groups(published: Sequence[Published], entry: bytes) -> bytes | None:
    """The record that goes before the ESTIMATES entry of these steps, or None if they have no groups."""
    tables = [group_table(each.estimate) for each in published]
    return b"".join([_HEAD.pack(FORMAT, _digest(entry)), *map(_encode, tables)]) if any(tables) else None


def _encode(table: GroupTable | None) -> bytes:
    if not table:
        return _TABLE.pack(_names_digest([]), 0, 0, 0)
    parts = (
        Part.FILTERED * bool(table.participants.any())
        | Part.PLAIN * (not np.isnan(table.plain).all())
        | Part.ENROLLED * (table.enrolled is not None)
        | Part.CAUSES * bool(table.causes.any())
    )
    counts = (each for each in (table.participants, table.reports, table.enrolled) if each is not None)
    width = np.min_scalar_type(max(int(each.max()) for each in counts)).itemsize
    arrays = (getattr(table, name).astype(dtype).tobytes() for name, dtype in _columns(parts, width))
    return b"".join([_TABLE.pack(_names_digest(table.places), len(table.places), width, parts), *arrays])


class GroupReader:
    """`names` are the groups that most steps are likely to have. They save a search of the log."""

    def __init__(self, log: Log, outputs: int, names: Sequence[str] = ()) -> None:
        self._log, self._outputs = log, outputs
        self._places: dict[bytes, Mapping[str, int]] = {_names_digest(names): group_places(names)}
        self._searched = 0  # the position up to which the log's studies are known

    async def oldest(self) -> int | None:
        """The position before which no estimates have groups; None if the log holds none at all."""
        return entry.position if (entry := await self._log.first(Kind.GROUPS)) else None

    async def decode(self, entry: Entry, after: int) -> list[Published]:
        """An ESTIMATES entry's rows, with groups if they are kept. The entry before it is at `after`."""
        published, wanted = records.decode_estimates(entry.data, self._outputs), _digest(entry.data)
        async with aclosing(self._log.scan_large(Kind.GROUPS, after, entry.position, limit=1)) as found:
            async for record in found:
                if record.data[0] > FORMAT:
                    raise StateError(f"the log's groups have format {record.data[0]}, from a newer dpfilter")
                if _HEAD.unpack_from(record.data)[1] == wanted:
                    return await self._with_tables(published, record.data)
        return published

    async def _with_tables(self, published: list[Published], data: bytes) -> list[Published]:
        whole, at, first_format = [], _HEAD.size, data[0] == 1
        for each in published:
            head = _FIRST_TABLE if first_format else _TABLE
            names, count, width, *parts = head.unpack_from(data, at)
            places, at = await self._find_places(names) if count else {}, at + head.size
            table, stored = GroupTable.of_nobody(self._outputs, places), dict[str, Any]()
            if first_format:
                parts, table.causes[:] = [Part.FILTERED * bool(width)], cause_of(each.estimate)
            for name, dtype in _columns(parts[0], width):
                like = getattr(table, "participants" if name == "enrolled" else name)
                array = np.frombuffer(data, dtype, like.size, at)
                stored[name], at = array.astype(like.dtype, copy=False).reshape(like.shape), at + array.nbytes
            table = table._replace(**stored)
            whole.append(each._replace(estimate=with_groups(each.estimate, table if count else None)))
        return whole

    async def _find_places(self, digest: bytes) -> Mapping[str, int]:
        if digest not in self._places:
            async for entry in self._log.scan(Kind.CONTROL, self._searched):
                if record := select(StudyText, entry):
                    names = Study.loads(record.text, "the log's study").groups
                    self._places.setdefault(_names_digest(names), group_places(names))
                self._searched = max(self._searched, entry.position)
        if digest not in self._places:
            raise StateError("the log holds estimates of groups that none of its studies has")
        return self._places[digest]
