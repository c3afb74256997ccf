"""Groups' estimates in the log.

An ESTIMATES entry whose steps have groups comes after a GROUPS record that holds their tables and the
entry's digest. Appending the entry therefore publishes both at once. A record that a crash or a rival
estimator left behind is never read, unless it is for the very same entry; then the first stands.

A record is `_HEAD`, and then for each row of the entry a `_TABLE` and its arrays: participants and reports
as the narrowest unsigned integers that hold them, then values and stds as doubles. The groups' names are
not repeated at each step: a table holds the digest of their list, which is in one of the log's studies.
"""

import hashlib
import json
import struct
from collections.abc import Iterable, Mapping, Sequence
from contextlib import aclosing

import numpy as np

from dpfilter.results.estimate import GroupTable, cause_of, group_places, group_table, with_groups
from dpfilter_sdk import StateError, Study

from . import Entry, Kind, Log, records
from .control import StudyText, select
from .records import Published

FORMAT = 1
_HEAD = struct.Struct("<B16s")  # the format, and the entry's digest
_TABLE = struct.Struct("<16sIB")  # the names' digest, how many, and a count's bytes: 0 if nobody is present


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=16).digest()


def _names_digest(names: Iterable[str]) -> bytes:
    return _digest(json.dumps(list(names)).encode())


def table_bytes(table: GroupTable | None) -> int:
    """The most that a table's arrays take in the log."""
    return 8 * len(table.places) + table.value.nbytes + table.std.nbytes if table else 0


def encode_groups(published: Sequence[Published], entry: bytes) -> bytes | None:
    """The record that goes before the ESTIMATES entry of these steps, or None if they have no groups."""
    tables = [group_table(each.estimate) for each in published]
    return b"".join([_HEAD.pack(FORMAT, _digest(entry)), *map(_encode, tables)]) if any(tables) else None


def _encode(table: GroupTable | None) -> bytes:
    names = table.places if table else {}
    if not table or not table.participants.any():
        return _TABLE.pack(_names_digest(names), len(names), 0)
    counts = np.array([table.participants, table.reports])
    width = np.min_scalar_type(int(counts.max())).itemsize
    head = _TABLE.pack(_names_digest(names), len(names), width)
    return head + counts.astype(f"<u{width}").tobytes() + np.array([table.value, table.std], "<f8").tobytes()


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
        whole, at = [], _HEAD.size
        for each in published:
            names, count, width = _TABLE.unpack_from(data, at)
            places, at = await self._find_places(names) if count else {}, at + _TABLE.size
            table = GroupTable.of_nobody(self._outputs, places)
            table.causes[:] = cause_of(each.estimate)
            if width:
                counts = np.frombuffer(data, f"<u{width}", 2 * count, at)
                numbers = np.frombuffer(data, "<f8", 2 * count * self._outputs, at + counts.nbytes)
                at += counts.nbytes + numbers.nbytes
                present, reports = counts.astype(np.int64).reshape(2, count)
                value, std = numbers.reshape(2, count, self._outputs)
                table = table._replace(participants=present, reports=reports, value=value, std=std)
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
