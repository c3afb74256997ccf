"""A limit on the answers in progress, which clients who have stopped reading cannot use up."""

import asyncio
import time
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager

from .serving import Code, Refusal

STALL = 3.0  # seconds for which a write must have waited before its reader may be dropped


class TooManyReaders(Refusal):
    """Every place is taken by a reader who keeps up."""


class Stalled(ConnectionError):
    """This reader had stopped reading, and its place went to another."""


class Readers:
    """A stalled reader is dropped only when its place is needed, so a slow link or a pager does no harm."""

    def __init__(self, most: int) -> None:
        self._most, self._count = most, 0
        self._writing: dict[asyncio.Timeout, float] = {}  # when each write began, the oldest first

    @contextmanager
    def place(self) -> Iterator[None]:
        if self._count >= self._most:
            oldest = next(iter(self._writing), None)
            if oldest is None or time.monotonic() < self._writing[oldest] + STALL:
                raise TooManyReaders(Code.RESOURCE_EXHAUSTED, f"there are already {self._most} readers")
            del self._writing[oldest]
            oldest.reschedule(0)
        self._count += 1
        try:
            yield
        finally:
            self._count -= 1

    @contextmanager
    def call(self) -> Iterator[None]:
        """A place for a gRPC call, which is told why if it gets none or loses it."""
        try:
            with self.place():
                yield
        except Stalled:
            raise Refusal(
                Code.RESOURCE_EXHAUSTED, "you stopped reading, and another needed the place"
            ) from None

    async def sent(self, write: Awaitable[object]) -> None:
        """Wait for a write to a reader who has a place. It may raise `Stalled`."""
        deadline = asyncio.timeout(None)
        try:
            async with deadline:
                self._writing[deadline] = time.monotonic()
                await write
        except TimeoutError:
            raise Stalled from None
        finally:
            self._writing.pop(deadline, None)
