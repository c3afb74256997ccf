"""The bytes of an ARCHIVE entry: reports that have left the journal, each with when it arrived.

An entry is a pack: `_HEAD`, and then the reports in the order of participant and step, column by column as
`columns` compresses them. A pack needs no other entry to be read. Release 1 wrote plain entries instead:
one arrival as an int64, which is never below -1, and then rows of `report_dtype`.
"""

import io
import struct
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dpfilter.estimation.roster import stable_order
from dpfilter_sdk import StateError
from dpfilter_sdk.aliases import Flags, Ints
from dpfilter_sdk.mechanisms.report import LAST_STEP

from ..log.base import MAX_ENTRY, Damaged
from ..log.records import STEP, Rows, decode_step
from .columns import read_bytes, read_column, write_bytes, write_column

FORMAT = 2
_HEAD = struct.Struct("<qqqqI")  # minus the format, a `Span`, and the number of reports
HEAD_SIZE = _HEAD.size


class Stored(NamedTuple):
    """Reports, and the arrival of each: the last step that was closed when the log took it, or -1."""

    rows: Rows
    arrivals: Ints

    @classmethod
    def at(cls, arrival: int, rows: Rows) -> "Stored":
        return cls(rows, np.full(len(rows), arrival))

    @classmethod
    def joined(cls, parts: Sequence["Stored"]) -> "Stored":
        rows = np.frombuffer(b"".join([part.rows.data for part in parts]), parts[0].rows.dtype)
        return cls(rows, np.concatenate([part.arrivals for part in parts]))

    def only(self, which: Flags | Ints) -> "Stored":
        places = np.flatnonzero(which) if which.dtype == bool else which
        return Stored(self.rows.take(places), self.arrivals[places])

    def without(self, ids: Collection[int]) -> "Stored":
        return self.only(~np.isin(self.rows["id"], list(ids))) if ids else self


class Span(NamedTuple):
    """What retention needs to know of a pack."""

    first_arrival: int
    last_arrival: int
    last_step: int


def empty_pack(arrival: int) -> bytes:
    return _HEAD.pack(-FORMAT, arrival, arrival, arrival, 0)


def encode_packs(reports: Stored) -> list[bytes]:
    """As many entries as they need. Give the reports in the order in which they came.

    Of a report and its repeats, the first of each arrival is kept, since one may expire before the next.
    """
    if not len(reports.rows):
        return []
    by_step = np.argsort(reports.rows["step"], kind="stable")
    reports = reports.only(by_step[stable_order(reports.rows["id"][by_step])])
    keys = reports.rows["id"], reports.rows["step"], reports.arrivals
    repeated = np.logical_and.reduce([key[1:] == key[:-1] for key in keys])
    return _fitted(reports.only(np.append(True, ~repeated)) if repeated.any() else reports)


def _fitted(reports: Stored) -> list[bytes]:
    if len(data := encode_unsorted(reports)) <= MAX_ENTRY:
        return [data]
    parts = np.array_split(np.arange(len(reports.rows)), min(len(data) // MAX_ENTRY + 1, len(reports.rows)))
    return [pack for part in parts for pack in _fitted(reports.only(part))]


def encode_unsorted(reports: Stored) -> bytes:
    """One pack of any size, in the order given. There must be a report."""
    (rows, arrivals), out = reports, io.BytesIO()
    out.write(_HEAD.pack(-FORMAT, arrivals.min(), arrivals.max(), rows["step"].max(), len(rows)))
    for column in _columns(rows):
        write_column(out, column)
    write_column(out, rows["step"] - arrivals)
    if "proof" in (rows.dtype.names or ()):
        write_bytes(out, rows["proof"].tobytes())
    return out.getvalue()


def _columns(rows: Rows) -> list[Ints]:
    """Views of the rows, with the pseudonyms first."""
    plain = [rows[name] for name in ("id", "step", "origin", "exponent", "model", "filled")]
    return [*plain, rows["sigma"].view("<i8"), *rows["values"].T]


def _is_plain(data: bytes) -> bool:
    if (found := -decode_step(data)) > FORMAT:
        raise StateError(f"the log's packed reports have format {found}, from a newer dpfilter")
    return found < FORMAT


def span_of(head: bytes) -> Span:
    """From an entry's first `HEAD_SIZE` bytes."""
    if _is_plain(head):
        return Span(decode_step(head), decode_step(head), LAST_STEP)
    return Span(*_HEAD.unpack_from(head)[1:4])


def decode_pack(data: bytes, dtype: np.dtype[np.void]) -> Stored:
    if _is_plain(data):
        return Stored.at(decode_step(data), np.frombuffer(data, dtype, offset=STEP.size))
    with _opened(data) as (source, count):
        rows = np.zeros(count, dtype)
        if not count:
            return Stored.at(-1, rows)
        for column in _columns(rows):
            column[:] = read_column(source, count)
        arrivals = rows["step"] - read_column(source, count)
        if "proof" in (dtype.names or ()):
            rows["proof"] = np.frombuffer(read_bytes(source), np.uint8).reshape(count, -1)
        return Stored(rows, arrivals)


def holds_any(data: bytes, dtype: np.dtype[np.void], ids: Collection[int]) -> bool:
    """Whether an entry has a report of one of these participants. Only the pseudonyms are unpacked."""
    if _is_plain(data):
        return bool(np.isin(decode_pack(data, dtype).rows["id"], list(ids)).any())
    with _opened(data) as (source, count):
        return count > 0 and bool(np.isin(read_column(source, count), list(ids)).any())


@contextmanager
def _opened(data: bytes) -> Iterator[tuple[io.BytesIO, int]]:
    source = io.BytesIO(data)
    try:
        yield source, _HEAD.unpack(source.read(HEAD_SIZE))[-1]
    except (zlib.error, struct.error, ValueError) as error:
        raise Damaged(f"a pack of reports in the log is damaged ({error})") from None
