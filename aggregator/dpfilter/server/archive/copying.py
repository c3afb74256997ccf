"""Copying a log to another, while it may be in use."""

import asyncio
from collections.abc import AsyncIterator

from dpfilter_sdk import InputError

from ..log import Entry, Kind, Log, control
from ..log.base import PAGE_BYTES, merged
from ..log.rejections import Rejections
from ..registry.tickets import MOVED
from .checkpoints import load_checkpoint, read_horizon, save_checkpoint

_COPIED = (None, Kind.ESTIMATES, Kind.GROUPS, Kind.SUMS, Kind.ARCHIVE)


async def copy_log(source: Log, target: Log) -> int:
    """Copy into an empty log, and return the number of entries.

    If reports are moved meanwhile, another pass takes the entries since, and a checkpoint that covers them.
    """
    if any([await target.last(kind) for kind in Kind]):
        raise InputError("the new log is not empty; remove its stream, or name another under [nats]")
    count = after = covered = 0
    uncovered: list[tuple[int, int]] = []  # the positions of entries, in the source and in the target
    while True:
        # In this order, the checkpoint's steps are all published, and those have their groups and closing.
        position, snapshot = await load_checkpoint(source) or (0, b"")
        end = max([after] + [await source.end(kind) for kind in _COPIED])
        async for page in _pages(merged([source.scan(kind, after, end) for kind in _COPIED])):
            positions = await asyncio.gather(*(target.append(entry.kind, entry.data) for entry in page))
            if positions != sorted(positions):
                raise InputError("the new log reordered the entries; empty it and try again")
            for entry, copied in zip(page, positions, strict=True):
                if entry.position <= position:
                    covered = copied
                else:
                    uncovered.append((entry.position, copied))
            count += len(page)
        after = end
        if await source.end(Kind.ARCHIVE) <= end and await read_horizon(source) <= position:
            break
    async for entry in source.scan(Kind.CONTROL, end):  # what an erasure moved meanwhile
        if (record := control.select(control.Labels, entry)) and record.serial == MOVED:
            await target.append(entry.kind, entry.data)
    await Rejections(source).copy_to(target)
    if snapshot:
        covered = max([covered, *(copied for original, copied in uncovered if original <= position)])
        await save_checkpoint(target, covered, snapshot)
    return count


async def _pages(entries: AsyncIterator[Entry]) -> AsyncIterator[list[Entry]]:
    page: list[Entry] = []
    size = 0
    async for entry in entries:
        page.append(entry)
        size += len(entry.data)
        if len(page) == 128 or size > PAGE_BYTES // 4:
            yield page
            page, size = [], 0
    if page:
        yield page
