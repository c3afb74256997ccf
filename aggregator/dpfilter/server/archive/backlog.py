"""The reports that will be packed next, gathered from the journal as checkpoints come to cover it.

A pack pays for each pseudonym once, so it should have many steps of few participants. A large fleet's batch
is therefore split into buckets by pseudonym, and waits in memory compressed. A small fleet's batch takes
many steps to fill, so meanwhile its parts leave the journal as interim packs, which the whole then replaces.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection
from functools import partial
from typing import NamedTuple

import numpy as np

from ..log import Entry, Kind, Log, records
from ..log.base import merged
from .packs import Stored, decode_pack, empty_pack, encode_packs, encode_unsorted

REPORTS_EACH = 32  # of a participant in a batch
SMALLEST, LARGEST = 12 << 20, 384 << 20  # bytes that a batch has in the journal
BUCKET = 12 << 20  # of those, which are unpacked at once
INTERIM = 1 << 17  # of those, which are worth an interim pack
MOST_HELD = 64 << 20  # bytes in memory, which proofs reach first, since they do not compress
MOST_ENTRIES = 50_000  # held as they came

Part = Callable[[Collection[int]], list[bytes]]  # makes packs, without these participants


class Place(NamedTuple):
    """A position in the journal, and the last step closed by then."""

    position: int = 0
    closed: int = -1


async def with_arrivals(
    log: Log, kinds: Collection[Kind], end: int, after: int = 0, closed: int = -1
) -> AsyncIterator[tuple[Entry, int]]:
    """The journal's entries of some kinds up to a position, each with the last step closed by then."""
    whole = Kind.CONTROL in kinds and Kind.REPORTS in kinds  # one scan of it all also finds misfiled entries
    scans = [log.scan(kind, after, end) for kind in {Kind.CLOSE, *kinds}]
    async for entry in log.scan(None, after, end) if whole else merged(scans):
        if entry.kind == Kind.CLOSE:
            closed = max(closed, records.decode_step(entry.data))
        if entry.kind in kinds:
            yield entry, closed


def batch_bytes(participants: int, dtype: np.dtype[np.void]) -> int:
    return min(max(REPORTS_EACH * participants * dtype.itemsize, SMALLEST), LARGEST)


class Backlog:
    """The reports from `start` to `end`, up to about `size` bytes of them."""

    def __init__(self, dtype: np.dtype[np.void], start: Place, size: int) -> None:
        self.end, self.reports = start, 0
        self.first = 0  # the position of its first reports
        self.interim: list[int] = []  # the positions of its interim packs
        self._in_interim = 0  # and how many of its reports those were made from
        self._dtype, self._size = dtype, size
        self._first_arrival = -1
        self._fresh: list[tuple[int, bytes]] = []  # entries, each with its arrival
        self._fresh_bytes = self._held_bytes = 0
        self._buckets: list[list[bytes]] = [[] for _ in range(1 << (max(size - 1, 0) // BUCKET).bit_length())]

    @property
    def _full(self) -> bool:
        return self.reports * self._dtype.itemsize > self._size or self._held_bytes > MOST_HELD

    def is_due(self, patience: float) -> bool:
        return self._full or (self.reports > 0 and self.end.closed - self._first_arrival >= patience)

    @property
    def is_interim_due(self) -> bool:
        return len(self._buckets) == 1 and (self.reports - self._in_interim) * self._dtype.itemsize > INTERIM

    async def read(self, log: Log, checkpoint: int) -> None:
        entries = with_arrivals(log, (Kind.CLOSE, Kind.REPORTS), checkpoint, *self.end)
        async for (position, kind, data), closed in entries:
            self.end = Place(position, closed)
            if kind == Kind.CLOSE:
                continue
            if not self.first:
                self.first, self._first_arrival = position, closed
            self._fresh.append((closed, data))
            self._fresh_bytes += len(data)
            self.reports += len(data) // self._dtype.itemsize
            if self._fresh_bytes > BUCKET or len(self._fresh) > MOST_ENTRIES:
                await asyncio.to_thread(self._compress)
            if self._full:
                return
        self.end = Place(max(self.end.position, checkpoint), self.end.closed)

    def _compress(self) -> None:
        fresh, self._fresh, self._fresh_bytes = self._fresh, [], 0
        counts = [len(data) // self._dtype.itemsize for _, data in fresh]
        arrivals = np.repeat(np.array([arrival for arrival, _ in fresh], np.int64), counts)
        reports = Stored(np.frombuffer(b"".join([data for _, data in fresh]), self._dtype), arrivals)
        places = (reports.rows["id"] & (len(self._buckets) - 1)).astype(np.uint8)
        for place, bucket in enumerate(self._buckets):
            if len((part := reports.only(places == place)).rows):
                bucket.append(encode_unsorted(part))
                self._held_bytes += len(bucket[-1])

    def _unpacked(self, bucket: int) -> Stored:
        self._compress()
        held = self._buckets[bucket] or [empty_pack(-1)]
        return Stored.joined([decode_pack(pack, self._dtype) for pack in held])

    def interim_packs(self, without: Collection[int]) -> list[bytes]:
        """The entries for the reports that no interim pack has yet."""
        newest, self._in_interim = np.arange(self._in_interim, self.reports), self.reports
        return encode_packs(self._unpacked(0).only(newest).without(without))

    def parts(self) -> list[Part]:
        """One for each bucket, which it leaves empty."""
        return [partial(self._packs, bucket) for bucket in range(len(self._buckets))]

    def _packs(self, bucket: int, without: Collection[int]) -> list[bytes]:
        reports, self._buckets[bucket] = self._unpacked(bucket), []
        return encode_packs(reports.without(without))
