"""Checkpoints, and the horizon: the position up to which reports may have left the journal.

The horizon never passes the checkpoint that covers most, so recovery needs nothing that was packed. It is
written before any report goes. So whoever has read the journal from some position, and then finds that the
horizon has not passed that position, has missed nothing.

A CHECKPOINT is in parts: the position that it covers, as an int64, and the state machine's snapshot.
A HORIZON is a position, as an int64.
"""

import asyncio
import io
import zipfile
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from ..log import Conflict, Damaged, Entry, Kind, Log
from ..log.base import PART, damaged
from ..log.records import STEP, decode_step


async def read_horizon(log: Log) -> int:
    return decode_step(entry.data) if (entry := await log.last(Kind.HORIZON)) else 0


async def advance_horizon(log: Log, position: int) -> None:
    while not (last := await log.last(Kind.HORIZON)) or decode_step(last.data) < position:
        with suppress(Conflict):
            written = await log.append(Kind.HORIZON, STEP.pack(position), last.position if last else 0)
            await log.trim(Kind.HORIZON, written)


async def save_checkpoint(log: Log, position: int, snapshot: bytes) -> None:
    """Older checkpoints are overwritten, not just trimmed: they hold reports that may have to be erased.

    One that covers more stays. It is a rival estimator's, which may have packed what it covers.
    """
    first = await log.append_large(Kind.CHECKPOINT, STEP.pack(position) + snapshot)
    await removing_damaged(log, partial(_remove_superseded, position=position, first=first))


async def removing_damaged(log: Log, job: Callable[[Log], Awaitable[object]]) -> None:
    """Do a job, and remove each damaged part of a checkpoint that it meets."""
    while True:
        try:
            await job(log)
            return
        except Damaged as damage:
            if damage.kind != Kind.CHECKPOINT or not damage.position:
                raise
            await log.delete([damage.position])


async def _remove_superseded(log: Log, position: int, first: int) -> None:
    ahead, superseded = set(), []
    async for part in log.heads(Kind.CHECKPOINT, PART.size + STEP.size, end=first - 1):
        name, number, _ = PART.unpack_from(part.data)
        if not number and decode_step(part.data[PART.size :]) > position:
            ahead.add(name)
        if name not in ahead:
            superseded.append(part.position)
    await log.delete(superseded)


async def load_checkpoint(log: Log) -> tuple[int, bytes] | None:
    """The journal position of the whole checkpoint that covers most, and its snapshot."""
    while True:
        horizon, end, best = await read_horizon(log), await log.end(Kind.CHECKPOINT), None
        async for entry in log.scan_large(Kind.CHECKPOINT):
            if not await asyncio.to_thread(_is_whole, entry):
                raise damaged(entry.position, entry.kind)
            if not best or decode_step(entry.data) >= decode_step(best):
                best = entry.data
        if best and decode_step(best) >= horizon:
            return decode_step(best), best[STEP.size :]
        if end == await log.end(Kind.CHECKPOINT):  # else it was replaced while being read
            if horizon:
                raise Damaged("the log has lost the checkpoint of its packed reports", Kind.CHECKPOINT)
            return None


def _is_whole(checkpoint: Entry) -> bool:
    """A snapshot is a zip file, whose own checksums also cover the checkpoints of earlier releases."""
    with suppress(Exception), zipfile.ZipFile(io.BytesIO(checkpoint.data[STEP.size :])) as snapshot:
        return snapshot.testzip() is None
    return False
