"""The reports that will be packed next, gathered from the journal as checkpoints come to cover it.

A pack pays for each pseudonym once, so it should have many steps of few participants. A large fleet's batch
is therefore split into buckets by pseudonym, and waits in memory compressed.
"""

import asyncio
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..log import Kind, Log, records
from ..log.base import merged
from .packs import Stored, decode_pack, encode_packs

REPORTS_EACH = 32  # of a participant in a batch
SMALLEST, LARGEST = 1 << 20, 384 << 20  # bytes that a batch has in the journal
BUCKET = 12 << 20  # of those, which are unpacked at once
MOST_HELD = 64 << 20  # bytes in memory, which proofs reach first, since they do not compress
MOST_ENTRIES = 50_000  # held as they came


class Place(NamedTuple):
    """A position in the journal, and the last step closed by then."""

    position: int = 0
    closed: int = -1


def batch_bytes(participants: int, dtype: np.dtype[np.void]) -> int:
    return min(max(REPORTS_EACH * participants * dtype.itemsize, SMALLEST), LARGEST)


class Backlog:
    """The reports from `start` to `end`, up to about `size` bytes of them."""

    def __init__(self, dtype: np.dtype[np.void], start: Place, size: int) -> None:
        self.end, self.reports = start, 0
        self.first = 0  # the position of its first reports
        self._dtype, self._size = dtype, size
        self._first_arrival = -1
        self._fresh: list[tuple[int, bytes]] = []  # entries, each with its arrival
        self._fresh_bytes = self._held_bytes = 0
        self._buckets: list[list[bytes]] = [[] for _ in range(1 << (max(size - 1, 0) // BUCKET).bit_length())]

    @property
    def lacking(self) -> int:
        return self._size - self.reports * self._dtype.itemsize

    @property
    def _full(self) -> bool:
        return self.lacking < 0 or self._held_bytes > MOST_HELD

    def is_due(self, patience: float) -> bool:
        return self._full or (self.reports > 0 and self.end.closed - self._first_arrival >= patience)

    async def read(self, log: Log, checkpoint: int) -> None:
        position, closed = self.end
        scans = [log.scan(kind, position, checkpoint) for kind in (Kind.CLOSE, Kind.REPORTS)]
        async for position, kind, data in merged(scans):
            if kind == Kind.CLOSE:
                closed = max(closed, records.decode_step(data))
                continue
            if not self.first:
                self.first, self._first_arrival = position, closed
            self._fresh.append((closed, data))
            self._fresh_bytes += len(data)
            self.reports += len(data) // self._dtype.itemsize
            if self._fresh_bytes > BUCKET or len(self._fresh) > MOST_ENTRIES:
                await asyncio.to_thread(self._compress)
            if self._full:
                break
        else:
            position = max(position, checkpoint)
        self.end = Place(position, closed)

    def _take_fresh(self) -> Stored:
        fresh, self._fresh, self._fresh_bytes = self._fresh, [], 0
        counts = [len(data) // self._dtype.itemsize for _, data in fresh]
        arrivals = np.repeat(np.array([arrival for arrival, _ in fresh], np.int64), counts)
        return Stored(np.frombuffer(b"".join([data for _, data in fresh]), self._dtype), arrivals)

    def _compress(self) -> None:
        reports = self._take_fresh()
        places = reports.rows["id"] % len(self._buckets)
        for place, bucket in enumerate(self._buckets):
            bucket += (packs := encode_packs(reports.only(places == place)))
            self._held_bytes += sum(map(len, packs))

    def buckets(self) -> range:
        return range(len(self._buckets))

    def packs(self, bucket: int, without: Collection[int]) -> list[bytes]:
        """The entries for one bucket, which is then empty."""
        if self._fresh and len(self._buckets) > 1:
            self._compress()
        held, self._buckets[bucket] = self._buckets[bucket], []
        parts = [*(decode_pack(pack, self._dtype) for pack in held), self._take_fresh()]
        return encode_packs(Stored.joined(parts).without(without))
