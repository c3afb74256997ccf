"""What every log offers, and what can be built on that."""

import asyncio
import heapq
import json
import secrets
import struct
import time
import zlib
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator, Sequence
from contextlib import aclosing, contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from dpfilter_sdk import DpfilterError, StateError

from ..messages import event

FORMAT = 3  # of the entries, as `records` lays them out; an older log is marked with it before any write
MAX_ENTRY = 900_000  # bytes; a NATS server takes 1 MiB by default
PAGE_ENTRIES, PAGE_BYTES = 1024, 4 << 20
REFUSAL_LASTS = 5.0  # seconds; a process that gets no traffic while it is unhealthy must still recover

PART = struct.Struct("<16sII")  # whose part, its number, how many there are


@dataclass(frozen=True, repr=False)
class NatsSettings:
    stream: str
    replicas: int = 0  # three in a cluster, one on a single server
    ca: str = ""
    certificate: str = ""
    key: str = ""
    credentials: str = ""
    user: str = ""
    password: str = ""
    token: str = ""


class Kind(IntEnum):
    # The journal, from which the estimates follow.
    CONTROL = 1  # the study, enrolments, leavings, revocations, invites
    REPORTS = 2
    CLOSE = 3
    # What is derived from it.
    ESTIMATES = 4
    SUMS = 5  # masked studies: each step's noisy sums
    ARCHIVE = 6  # packs of the reports that have left the journal
    CHECKPOINT = 7
    GROUPS = 8  # the groups' part of the next ESTIMATES entry
    REJECTIONS = 9  # studies with proofs: the tally of whose reports failed
    HORIZON = 10  # how far reports may have left the journal

    @property
    def in_journal(self) -> bool:
        return self <= Kind.CLOSE


class Entry(NamedTuple):
    position: int
    kind: Kind
    data: bytes


class LogError(DpfilterError):
    """The log cannot be reached or written. An append that raises this may still have happened."""


class Conflict(LogError):
    """A conditional append lost: another entry of its kind came first."""


class LogFull(LogError):
    """There is no room for an entry. Reading and removing still work."""


class Damaged(LogError, StateError):
    """What the log holds is not what was written, so trying again is of no use."""

    def __init__(self, problem: str, kind: int | None = None, position: int = 0) -> None:
        rebuilt = "`dpfilter serve` rebuilds a checkpoint when it starts"
        restore = "restore the latest backup that passes `dpfilter admin check`"
        super().__init__(f"{problem}; {rebuilt if kind == Kind.CHECKPOINT else restore}")
        self.kind, self.position = kind, position


def damaged(position: int, kind: int) -> Damaged:
    name = next((each.name.lower() for each in Kind if each == kind), "of no known kind")
    error = Damaged(f"entry {position} of the log ({name}) is damaged", kind, position)
    event("the log is damaged", warning=True, error=str(error))
    return error


def checksum(kind: int, data: bytes) -> bytes:
    """CRC-32 of an entry, started from its kind. Its steps and pseudonyms are among its bytes."""
    return zlib.crc32(data, kind).to_bytes(4)


def verified(position: int, kind: int, data: bytes, stored: bytes | None = None) -> Entry:
    """An entry as it was read. Releases 1 and 2 stored no checksum, so of theirs only the form is checked."""
    with suppress(ValueError, TypeError, KeyError):
        entry = Entry(position, Kind(kind), data)
        if stored is not None:
            whole = stored == checksum(kind, data)
        elif kind == Kind.CONTROL:
            whole = bool(json.loads(data)["type"])
        else:
            whole = len(data) == 8 or kind not in (Kind.CLOSE, Kind.HORIZON)
        if whole:
            return entry
    raise damaged(position, kind)


class Log(ABC):
    """Entries in one total order. Positions start at 1, increase, and are never used twice.

    Each is stored with its `checksum` beside it, where release 2 does not look, and is read `verified`.
    """

    shared: bool  # whether other processes may append

    def __init__(self) -> None:
        self._appended: defaultdict[Kind, asyncio.Event] = defaultdict(asyncio.Event)
        self._refusal: tuple[LogError | None, float] = None, 0.0  # of a write, and until when it counts

    @property
    def _recent_refusal(self) -> LogError | None:
        error, until = self._refusal
        return error if time.monotonic() < until else None

    @property
    def trouble(self) -> str | None:
        """Why the log cannot be used right now, if it cannot."""
        return str(error) if (error := self._recent_refusal) else None

    @property
    def full(self) -> bool:
        return isinstance(self._recent_refusal, LogFull)

    @contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        try:
            yield
        except Conflict:
            raise
        except LogError as error:
            self._refusal = error, time.monotonic() + REFUSAL_LASTS
            raise
        self._refusal = None, 0.0

    async def append(self, kind: Kind, data: bytes, after: int | None = None) -> int:
        """Return the entry's position once it is durable.

        With `after`, append only if that is the position of the last entry of this kind (0 for none).
        """
        with self._noting_refusal():
            position = await self._append(kind, data, after)
        if waiting := self._appended.pop(kind, None):
            waiting.set()
        return position

    @abstractmethod
    async def _append(self, kind: Kind, data: bytes, after: int | None) -> int: ...

    @abstractmethod
    async def read(self, kind: Kind | None, after: int, limit: int = PAGE_ENTRIES) -> list[Entry]:
        """The next entries of a kind, or of the journal if None. A replica may not have the newest yet."""

    @abstractmethod
    async def last(self, kind: Kind) -> Entry | None:
        """The last entry of a kind; never stale."""

    @abstractmethod
    async def was_written(self) -> bool:
        """Whether it has ever held an entry."""

    @abstractmethod
    async def check_storage(self) -> None:
        """Raise `Damaged` for what reading every entry would not show."""

    @abstractmethod
    async def delete(self, positions: list[int]) -> None:
        """Remove entries, and overwrite their bytes. Other copies of the bytes may stay until `scrub`."""

    @abstractmethod
    async def scrub(self) -> list[str]:
        """Clear the other copies of deleted entries. Returns sentences on those that may remain."""

    @abstractmethod
    async def trim(self, kind: Kind, before: int) -> None:
        """Remove the entries of a kind that lie before a position."""

    @abstractmethod
    async def reclaim(self) -> None:
        """Give the space of removed entries back to the file system."""

    @abstractmethod
    async def lead(self) -> bool:
        """Take or renew the estimator's lease, and say whether this process holds it. Call it often.

        The lease only saves work. What keeps a step from being published twice is `append(after=)`.
        """

    @abstractmethod
    async def aclose(self) -> None: ...

    async def wait(self, kind: Kind, timeout: float) -> None:
        """Return when this process next appends an entry of a kind, or after the timeout."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._appended[kind].wait()

    async def end(self, kind: Kind | None) -> int:
        """The position of the last entry of a kind, or of the journal; 0 if there is none."""
        kinds = [kind] if kind else [each for each in Kind if each.in_journal]
        return max([entry.position for each in kinds if (entry := await self.last(each))], default=0)

    async def scan(
        self, kind: Kind | None, after: int = 0, end: int | None = None, limit: int = PAGE_ENTRIES
    ) -> AsyncGenerator[Entry]:
        """The entries up to a position; by default, every one that was durable when the scan began."""
        end = await self.end(kind) if end is None else end
        while after < end:
            page = await self.read(kind, after, limit)
            if not page:  # a replica is behind, or there is no more
                end = min(end, await self.end(kind))
                await asyncio.sleep(0.01 if after < end else 0)
            for entry in page:
                if entry.position > end:
                    return
                after = entry.position
                yield entry

    async def first(self, kind: Kind, after: int = 0, end: int | None = None) -> Entry | None:
        async with aclosing(self.scan(kind, after, end, limit=1)) as entries:
            return await anext(entries, None)

    async def heads(
        self, kind: Kind, size: int, after: int = 0, end: int | None = None
    ) -> AsyncGenerator[Entry]:
        """A scan that gives only the first bytes of each entry, which some logs can do much faster.

        They may be damaged, since the checksum is of the whole.
        """
        async for entry in self.scan(kind, after, end):
            yield entry._replace(data=entry.data[:size])

    async def seek(self, kind: Kind, passed: Callable[[Entry], bool]) -> int:
        """Bisect for the position of the last entry that has `passed`, which holds for a prefix; or 0."""
        low, high = 0, await self.end(kind)
        while low < high:
            middle = (low + high) // 2
            page = await self.read(kind, middle, limit=1)
            if page and passed(page[0]):
                low = page[0].position
            else:
                high = middle
        return low

    async def append_large(self, kind: Kind, data: bytes) -> int:
        """Append any amount, in parts, and return the first part's position."""
        size, name = MAX_ENTRY - PART.size, secrets.token_bytes(16)
        starts = range(0, len(data), size)
        parts = (PART.pack(name, i, len(starts)) + data[at : at + size] for i, at in enumerate(starts))
        positions = []
        try:
            for part in parts:
                positions.append(await self.append(kind, part))
        except LogFull:
            await self.delete(positions)  # or each attempt would take more of the little room there is
            raise
        return positions[0]

    async def scan_large(
        self, kind: Kind, after: int = 0, end: int | None = None, limit: int = PAGE_ENTRIES
    ) -> AsyncGenerator[Entry]:
        """What `append_large` completed, each at its last part's position."""
        parts: defaultdict[bytes, list[bytes]] = defaultdict(list)
        async for entry in self.scan(kind, after, end, limit):
            name, number, total = PART.unpack_from(entry.data)
            if number == len(parts[name]):
                parts[name].append(entry.data[PART.size :])
            if len(parts[name]) == total:
                yield Entry(entry.position, kind, b"".join(parts.pop(name)))


async def merged(scans: Sequence[AsyncIterator[Entry]]) -> AsyncGenerator[Entry]:
    """Several scans as one, in the order of their positions."""
    heads = sorted([(entry, i) for i, scan in enumerate(scans) if (entry := await anext(scan, None))])
    while heads:
        entry, i = heads[0]
        yield entry
        if following := await anext(scans[i], None):
            heapq.heapreplace(heads, (following, i))
        else:
            heapq.heappop(heads)
