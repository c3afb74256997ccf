"""Moving reports from the journal into packs, and removing them from there.

A log cannot change an entry. So packing, erasure and retention all append packs of the reports that stay,
and only then remove the entries that held them. If that is cut short some reports are there twice, and
readers count them once. Only reports that a checkpoint covers are moved.

Each pack is appended on condition that it follows the last one that its writer knew, and its writer leaves
out everybody who was erased by then. An erasure begins with an empty pack. So a rival estimator that read
some reports before an erasure cannot bring them back after it.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial

import numpy as np

from dpfilter_sdk import Study

from ..log import Entry, Kind, Log, LogError, LogFull, records
from ..messages import event
from ..registry.registry import Registry
from .backlog import Backlog, Part, Place, batch_bytes, with_arrivals
from .checkpoints import advance_horizon
from .packs import HEAD_SIZE, Span, Stored, decode_pack, empty_pack, encode_packs, holds_any, span_of

ERASE_BATCH = 256  # entries that an erasure moves at once, or as many as have `ERASE_BYTES`
ERASE_BYTES = 8 << 20
WORTH_PACKING = 1 << 14  # bytes: the smallest batch with which a full log makes room


async def archived_reports(log: Log, study: Study) -> AsyncIterator[Stored]:
    """The reports in packs. Read the journal first, and none that are moved meanwhile will be missed."""
    dtype, after = records.report_dtype(study), 0
    while (end := await log.end(Kind.ARCHIVE)) > after:
        async for entry in log.scan(Kind.ARCHIVE, after, end):
            yield decode_pack(entry.data, dtype)
        after = end


class Archive:
    """The leading estimator's care of the packs. Its methods take turns, and any of them can be retried."""

    def __init__(self, log: Log, registry: Registry) -> None:
        self._log, self._registry = log, registry
        self._dtype = records.report_dtype(registry.current.study)
        self._turn = asyncio.Lock()
        self._backlog: Backlog | None = None
        self._packed = Place()  # up to which this estimator has packed the journal
        self._trimmed = 0  # and the position up to which it has removed what it packed
        self._squeeze = 1  # by how much a full log has made batches smaller
        self._spans: dict[int, Span] = {}  # by position
        self._listed = 0  # the position up to which those are known

    async def pack(self, checkpoint: int, patience: float) -> bool:
        """Pack one batch, if there are reports enough or the oldest has waited for so many steps."""
        async with self._turn:
            await self._trim_packed()
            backlog, self._backlog = self._backlog, None  # it is put back only in a known state
            if not backlog:
                size = batch_bytes(self._registry.enrolment.active, self._dtype) // self._squeeze
                backlog = Backlog(self._dtype, self._packed, max(size, WORTH_PACKING))
            await backlog.read(self._log, checkpoint)
            pressed = self._log.full and backlog.reports * self._dtype.itemsize > WORTH_PACKING
            if not (pressed or backlog.is_due(patience)):
                if not backlog.is_interim_due or await self._move(backlog, [backlog.interim_packs]):
                    self._backlog = backlog
                return False
            event("packing", reports=backlog.reports)
            replaced = backlog.interim
            try:
                if not await self._move(backlog, backlog.parts()):
                    return False
            except LogFull:  # a smaller batch may fit, and then makes room for a larger one
                self._squeeze = min(self._squeeze * 8, 1 << 15)
                raise
            self._squeeze = max(self._squeeze // 8, 1)
            for position in reversed(replaced):  # in this order, since of repeats the first stands
                await self._log.delete([position])
            event("packed", reports=backlog.reports)
            return True

    async def _move(self, backlog: Backlog, parts: list[Part]) -> bool:
        """Append the packs that each part makes, and remove the backlog's reports from the journal."""
        last, erased = await self._begin()
        if self._registry.erasures.pending:  # that goes first, since it overwrites what this would only trim
            return False
        written: list[int] = []
        try:
            for part in parts:
                for pack in await asyncio.to_thread(part, erased):
                    written.append(last := await self._log.append(Kind.ARCHIVE, pack, last))
            await advance_horizon(self._log, backlog.end.position)
        except LogError:
            with suppress(LogError):  # the log still has them all
                await self._log.delete(written)
            raise
        self._packed, backlog.interim = backlog.end, backlog.interim + written
        await self._trim_packed()
        return True

    async def _trim_packed(self) -> None:
        """If this fails, only this is tried again: packing the batch once more would fill the log."""
        if self._trimmed < self._packed.position:
            await self._log.trim(Kind.REPORTS, self._packed.position + 1)
            self._trimmed = self._packed.position

    async def _begin(self) -> tuple[int, set[int]]:
        """The last pack's position, and then who is erased."""
        last = await self._log.end(Kind.ARCHIVE)
        await self._registry.sync()
        return last, self._registry.erasures.pending | self._registry.erasures.remains.keys()

    async def _append(self, kept: Callable[[], Stored]) -> None:
        last, erased = await self._begin()
        for pack in await asyncio.to_thread(lambda: encode_packs(kept().without(erased))):
            last = await self._log.append(Kind.ARCHIVE, pack, last)

    async def erase(self, ids: list[int], checkpoint: int) -> list[str]:
        """Remove some participants' reports up to a checkpoint, and say where bytes may remain."""
        async with self._turn:
            self._backlog = None
            await self._log.append(Kind.ARCHIVE, empty_pack(self._registry.current.closed))
            await self._erase_packed(ids)
            await self._erase_journal(ids, checkpoint)
            return await self._log.scrub()

    async def _erase_packed(self, ids: list[int]) -> None:
        async for entry in self._log.scan(Kind.ARCHIVE):
            if await asyncio.to_thread(holds_any, entry.data, self._dtype, ids):
                await self._append(partial(decode_pack, entry.data, self._dtype))
                await self._log.delete([entry.position])

    async def _erase_journal(self, ids: list[int], checkpoint: int) -> None:
        size, found = 0, dict[int, Stored]()

        async def move() -> None:
            await advance_horizon(self._log, max(found))
            await self._append(partial(Stored.joined, list(found.values())))
            await self._log.delete(list(found))

        async for entry, closed in with_arrivals(self._log, [Kind.REPORTS], checkpoint):
            if np.isin((rows := np.frombuffer(entry.data, self._dtype))["id"], ids).any():
                found[entry.position], size = Stored.at(closed, rows), size + rows.nbytes
                if len(found) >= ERASE_BATCH or size >= ERASE_BYTES:
                    await move()
                    size, found = 0, {}
        if found:
            await move()

    async def expire(self, before_step: int, checkpoint: int) -> None:
        """Remove the reports that arrived before a step closed, as far as a checkpoint covers them."""
        log = self._log
        cut = await log.seek(
            Kind.CLOSE, lambda e: e.position <= checkpoint and records.decode_step(e.data) < before_step
        )
        if not cut or not (closing := await log.first(Kind.CLOSE, cut - 1, cut)):
            return
        oldest = records.decode_step(closing.data)  # the earliest arrival that stays
        async with self._turn:
            await self._trim_reports(cut)
            await log.trim(Kind.SUMS, cut)
            await self._drop(lambda span: span.last_arrival < oldest)
            with suppress(LogFull):  # those that have partly expired must wait for room
                for position in [at for at, span in self._spans.items() if span.first_arrival < oldest]:
                    if entry := await log.first(Kind.ARCHIVE, position - 1, position):
                        await self._append(partial(self._arrived_since, entry, oldest))
                    self._spans[position] = Span(-1, -1, -1)  # so a retry only removes it
                    await self._log.delete([position])
                    del self._spans[position]
            await log.trim(Kind.CLOSE, cut)

    def _arrived_since(self, entry: Entry, oldest: int) -> Stored:
        reports = decode_pack(entry.data, self._dtype)
        return reports.only(reports.arrivals >= oldest)

    async def make_room(self, before_step: int, applied: int) -> None:
        """Remove expired reports that the state machine has applied, even if no checkpoint covers them.

        This is for a log too full to take the closing and the checkpoint that `expire` needs. Closings and
        sums stay, so an estimator that must start from the old checkpoint only finds fewer reports.
        """
        cut = 0
        async for entry in self._log.scan(Kind.REPORTS, end=applied):
            if np.frombuffer(entry.data, self._dtype)["step"].max() >= before_step:
                break
            cut = entry.position + 1
        async with self._turn:
            await self._trim_reports(cut)
            await self._drop(lambda span: span.last_step < before_step)

    async def _trim_reports(self, before: int) -> None:
        if self._backlog and 0 < self._backlog.first < before:
            self._backlog = None
        await self._log.trim(Kind.REPORTS, before)

    async def _drop(self, expired: Callable[[Span], bool]) -> None:
        async for head in self._log.heads(Kind.ARCHIVE, HEAD_SIZE, self._listed):
            self._spans[head.position], self._listed = span_of(head.data), head.position
        for position in (old := [at for at, span in self._spans.items() if expired(span)]):
            await self._log.first(Kind.ARCHIVE, position - 1, position)  # or a damaged head could expire it
        await self._log.delete(old)
        for position in old:
            del self._spans[position]
