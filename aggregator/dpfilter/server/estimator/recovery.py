"""What an estimator starts from: the log's checkpoint, or a state rebuilt if that is damaged or lost.

A rebuilt state machine has seen only the reports that are still kept, so it lacks what expired and erased
ones taught the filter. It repeats published steps from their recorded sums: no noise is drawn, or helper
asked.
"""

import asyncio
import sqlite3
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dpfilter_sdk import Study

from ..archive.checkpoints import load_checkpoint, read_horizon, removing_damaged, save_checkpoint
from ..archive.packing import archived_reports
from ..log import Damaged, Entry, Kind, Log, LogFull, control, records
from ..log.published import last_published
from ..log.records import Sums
from ..messages import event
from .recompute import scratch_database
from .state_machine import StateMachine


async def recover(log: Log, study: Study) -> tuple[StateMachine, int]:
    """The state machine, and the bytes of its checkpoint."""
    try:
        if found := await load_checkpoint(log):
            machine = await asyncio.to_thread(StateMachine.restore, *found)
            if not machine.membership.whole:
                async for entry in log.scan(Kind.CONTROL, end=machine.position):
                    machine.membership.apply(control.decode(entry))
                machine.membership.whole = True
            return machine, len(found[1])
        return await asyncio.to_thread(StateMachine, study), 0
    except Damaged as damage:
        if damage.kind != Kind.CHECKPOINT:
            raise
        event("rebuilding the checkpoint from the log", warning=True, error=str(damage))
    machine = await asyncio.to_thread(StateMachine, study)
    with scratch_database() as db:
        await _replay(log, machine, await _packed_by_arrival(log, study, db))
    snapshot = await asyncio.to_thread(machine.snapshot)
    with suppress(LogFull):  # the estimator must run to make room
        await save_checkpoint(log, machine.position, snapshot)
        await removing_damaged(log, load_checkpoint)
    return machine, len(snapshot)


async def _packed_by_arrival(
    log: Log, study: Study, db: sqlite3.Connection
) -> Callable[[int, int], list[bytes]]:
    """Returns what gives the packed reports that arrived after one step closed and before a later one did."""
    db.executescript("CREATE TABLE packed (arrival, data); CREATE INDEX by_arrival ON packed (arrival)")
    async for reports in archived_reports(log, study):
        rows, arrivals = reports.only(np.argsort(reports.arrivals, kind="stable"))
        each, starts = np.unique(arrivals, return_index=True)
        parts = (part.tobytes() for part in np.split(rows, starts[1:]))
        db.executemany("INSERT INTO packed VALUES (?, ?)", zip(each.tolist(), parts, strict=False))
    query = "SELECT data FROM packed WHERE arrival > ? AND arrival <= ? ORDER BY arrival, rowid"
    return lambda before, closed: [data for (data,) in db.execute(query, (before, closed))]


async def _replay(log: Log, machine: StateMachine, packed: Callable[[int, int], list[bytes]]) -> None:
    """Go through the journal as far as steps are published or reports packed, with those put back."""
    _, published = await last_published(log, machine.study)
    end = await log.seek(Kind.CLOSE, lambda entry: records.decode_step(entry.data) <= published)
    end, closed = max(end, await read_horizon(log)), -2  # an arrival is at least -1
    recorded = (records.decode_sums(entry.data) async for entry in log.scan_large(Kind.SUMS))
    ahead = await anext(recorded, None)
    async for entry in log.scan(None, end=end):
        entries, sums = [entry], dict[int, Sums]()
        if entry.kind == Kind.CLOSE and (step := records.decode_step(entry.data)) > closed:
            entries += [Entry(entry.position, Kind.REPORTS, data) for data in packed(closed, step)]
            closed = step
            while ahead and ahead[0] <= closed:
                sums.setdefault(*ahead)
                ahead = await anext(recorded, None)
        await asyncio.to_thread(machine.follow, entries, sums, closed)
    machine.position = end
