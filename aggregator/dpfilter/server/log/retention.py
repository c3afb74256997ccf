"""Looking after a log: checkpoints, retention, erasure, and copying it to another."""

import asyncio
import heapq
from collections.abc import AsyncIterator

import numpy as np

from dpfilter_sdk import InputError, Study

from . import Entry, Kind, Log, records
from .base import PAGE_BYTES
from .labels import label_records
from .published import last_estimates_before
from .records import STEP, Rows
from .rejections import Rejections
from .tickets import MOVED


async def save_checkpoint(log: Log, position: int, snapshot: bytes) -> None:
    """Older checkpoints are overwritten, not just trimmed: they hold reports that may have to be erased."""
    first = await log.append_large(Kind.CHECKPOINT, STEP.pack(position) + snapshot)
    await log.delete([entry.position async for entry in log.scan(Kind.CHECKPOINT, end=first - 1)])


async def load_checkpoint(log: Log) -> tuple[int, bytes] | None:
    """The journal position of the latest whole checkpoint, and its snapshot."""
    while True:
        end, data = await log.end(Kind.CHECKPOINT), None
        async for entry in log.scan_large(Kind.CHECKPOINT):
            data = entry.data
        if data:
            return records.decode_step(data), data[STEP.size :]
        if end == await log.end(Kind.CHECKPOINT):  # else it was replaced while being read
            return None


async def expire(log: Log, before_step: int, checkpoint: int) -> None:
    """Remove the reports that arrived before a step closed, as far as a checkpoint covers them."""
    cut = await log.seek(
        Kind.CLOSE, lambda e: e.position <= checkpoint and records.decode_step(e.data) < before_step
    )
    if not cut:
        return
    for kind in (Kind.REPORTS, Kind.SUMS, Kind.CLOSE):
        await log.trim(kind, cut)
    if old := [
        e.position async for e in log.scan(Kind.ARCHIVE) if records.decode_step(e.data) < before_step - 1
    ]:
        await log.delete(old)


async def expire_groups(log: Log, study: Study, before_step: int) -> None:
    """Remove the groups' estimates of the steps before this one. The fleet's stay."""
    if await log.last(Kind.GROUPS):
        await log.trim(Kind.GROUPS, await last_estimates_before(log, len(study.names), before_step))


async def make_room(log: Log, study: Study, before_step: int, applied: int) -> None:
    """Remove expired reports that the ledger has applied, even if no checkpoint covers them.

    This is for a log too full to take the closing and the checkpoint that `expire` needs. Closings and
    sums stay, so an estimator that must start from the old checkpoint only finds fewer reports.
    """
    dtype, cut = records.report_dtype(study), 0
    async for entry in log.scan(Kind.REPORTS):
        if entry.position > applied or np.frombuffer(entry.data, dtype)["step"].max() >= before_step:
            break
        cut = entry.position + 1
    await log.trim(Kind.REPORTS, cut)


async def stored_reports(
    log: Log, study: Study, end: int | None = None
) -> AsyncIterator[tuple[Entry, int, Rows]]:
    """Every journal and archive entry, with the last step closed when it arrived, and its reports if any."""
    dtype, closed = records.report_dtype(study), -1
    async for entry in log.scan(None, end=end):
        if entry.kind == Kind.CLOSE:
            closed = max(closed, records.decode_step(entry.data))
        yield entry, closed, np.frombuffer(entry.data if entry.kind == Kind.REPORTS else b"", dtype)
    # The archive comes second, so that a reader misses nothing that an erasure moves meanwhile.
    async for entry in log.scan(Kind.ARCHIVE):
        yield entry, records.decode_step(entry.data), np.frombuffer(entry.data, dtype, offset=STEP.size)


async def erase(log: Log, study: Study, ids: list[int], checkpoint: int) -> list[str]:
    """Remove some participants' reports, as far as a checkpoint covers them, and say where bytes may remain.

    A log cannot change an entry, so the other reports in it are first appended to the archive. If this
    is cut short they are there twice, and readers count them once.
    """
    moved: list[int] = []
    async for entry, closed, rows in stored_reports(log, study, checkpoint):
        theirs = np.isin(rows["id"], ids)
        if theirs.any():
            if not theirs.all():
                await log.append(Kind.ARCHIVE, STEP.pack(closed) + rows[~theirs].tobytes())
            moved.append(entry.position)
        if len(moved) >= 256:
            await log.delete(moved)
            moved = []
    await log.delete(moved)
    return await log.scrub()


async def copy_log(source: Log, target: Log) -> int:
    """Copy into an empty log, and return the number of entries. The source may be in use."""
    if any([await target.last(kind) for kind in Kind]):
        raise InputError("the new log is not empty; remove its stream, or name another under [nats]")
    # In this order, the checkpoint's steps are all published, and those have their groups and closing.
    checkpoint = await load_checkpoint(source)
    ends = {
        kind: await source.end(kind) for kind in (Kind.ESTIMATES, Kind.GROUPS, Kind.SUMS, None, Kind.ARCHIVE)
    }
    count = covered = 0
    async for page in _merged([source.scan(kind, end=end) for kind, end in ends.items()]):
        positions = await asyncio.gather(*(target.append(entry.kind, entry.data) for entry in page))
        if positions != sorted(positions):
            raise InputError("the new log reordered the entries; empty it and try again")
        for entry, position in zip(page, positions, strict=True):
            if checkpoint and entry.position <= checkpoint[0]:
                covered = position
        count += len(page)
    async for entry in source.scan(Kind.ARCHIVE, ends[Kind.ARCHIVE]):  # what an erasure moved meanwhile
        await target.append(entry.kind, entry.data)
    async for entry, record in label_records(source, ends[None]):
        if record["serial"] == MOVED:
            await target.append(entry.kind, entry.data)
    await Rejections(source).copy_to(target)
    if checkpoint:
        await save_checkpoint(target, covered, checkpoint[1])
    return count


async def _merged(scans: list[AsyncIterator[Entry]]) -> AsyncIterator[list[Entry]]:
    """Several scans as pages, in the order of their positions."""
    heads = sorted([(entry, i) for i, scan in enumerate(scans) if (entry := await anext(scan, None))])
    page: list[Entry] = []
    size = 0
    while heads:
        entry, i = heapq.heappop(heads)
        if following := await anext(scans[i], None):
            heapq.heappush(heads, (following, i))
        page.append(entry)
        size += len(entry.data)
        if not heads or len(page) == 128 or size > PAGE_BYTES // 4:
            yield page
            page, size = [], 0
