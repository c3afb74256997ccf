"""Making many reports durable at once."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from ..log import Kind, Log, LogError, records
from ..log.base import MAX_ENTRY
from ..messages import event

GATHER = 0.005  # seconds between batches, so that a steady trickle of reports shares its commits

_Message = TypeVar("_Message")


class Gatherer(Generic[_Message]):
    """Has the messages that arrive together answered together: NumPy is slow for one at a time."""

    def __init__(
        self, answer: Callable[[list[_Message]], Awaitable[Sequence[bytes | Exception]]], report_size: int
    ) -> None:
        self.waiting: deque[dict[asyncio.Future[bytes], _Message]] = deque()  # a batch each
        self._answer, self._most, self._reports = answer, MAX_ENTRY // report_size, 0
        self._worker: asyncio.Task[None] | None = None

    def add(self, message: _Message, reports: int) -> "asyncio.Future[bytes]":
        self._reports += reports
        if not self.waiting or self._reports > self._most:
            self.waiting.append({})
            self._reports = reports
            if self._worker is None or self._worker.done():
                self._worker = asyncio.create_task(self._work())
        self.waiting[-1][waiter := asyncio.get_running_loop().create_future()] = message
        return waiter

    async def drain(self) -> None:
        if self._worker:
            await self._worker

    async def _work(self) -> None:
        while self.waiting:
            messages, began = self.waiting.popleft(), time.monotonic()
            try:
                answers = await self._answer(list(messages.values()))
            except Exception as error:  # every caller is waiting to hear of it
                answers = [error] * len(messages)
            for waiter, answer in zip(messages, answers, strict=True):
                if not waiter.cancelled():
                    waiter.set_result(answer) if isinstance(answer, bytes) else waiter.set_exception(answer)
            if len(self.waiting) < 2:
                await asyncio.sleep(began + GATHER - time.monotonic())


class Ingest:
    """Keeps nothing that matters: a repeated report is appended again, and readers take the first."""

    def __init__(self, log: Log) -> None:
        self.outcomes: Counter[str] = Counter()  # of reports, as the metrics name them
        self.trouble: str | None = None  # why the last entry was not stored
        self._log = log

    async def store(self, rows: records.Rows) -> None:
        most = MAX_ENTRY // rows.itemsize
        try:
            for at in range(0, len(rows), most):
                await self._log.append(Kind.REPORTS, rows[at : at + most].data.tobytes())
        except LogError as error:
            self.trouble = str(error)
            self.outcomes["unavailable"] += len(rows)
            event("reports were not stored", warning=True, error=self.trouble)
            raise
        self.trouble = None
