"""Reading a whole log back: the reports as stored, and estimates recomputed with the late ones.

Reports pass through a temporary database, which sorts them and keeps the first of any repeats, so
memory does not grow with the log.
"""

import heapq
import sqlite3
from bisect import bisect_left
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import aclosing, asynccontextmanager, closing, contextmanager

import numpy as np
from numpy.typing import NDArray

from dpfilter.kinds import kind_of
from dpfilter.results.estimate import Estimate
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Ints
from dpfilter_sdk.storage import check_sqlite

from ..archive.backlog import with_arrivals
from ..archive.packing import archived_reports
from ..archive.packs import Stored
from ..log import Entry, Kind, Log, LogError, control, records
from ..log.published import last_published
from ..log.records import STEP, Published, Rows, Sums
from .attendance import Attendance
from .membership import Membership
from .smoothing import SmoothingStateMachine
from .state_machine import StateMachine

LONGEST_GAP = 100_000  # steps with nobody present, before the daemon's first, that still get rows
LONGEST_BACKLOG = 60 * 86_400.0  # seconds; a report that is further from all later ones has a wrong date
CHUNK = 20_000  # reports


class Spool:
    """A log's reports, each once, and its control entries with the step after which each took effect."""

    def __init__(self, db: sqlite3.Connection, study: Study) -> None:
        self.study, self._db, self._dtype = study, db, records.report_dtype(study)
        self.controls: list[tuple[int, bytes]] = []
        self.membership = Membership()
        self._enrolled: list[tuple[int, Ints]] = []  # `Membership.counts`, each from the step after this one
        self.first_close: int | None = None
        self.closed = -1
        db.execute("CREATE TABLE reports (step, id, rank, row, PRIMARY KEY (step, id)) WITHOUT ROWID")

    async def fill(self, log: Log) -> None:
        leavers: dict[int, int] = {}
        erased: list[int] = []
        journal, before = (Kind.CONTROL, Kind.REPORTS, Kind.CLOSE), -2
        async for entry, self.closed in with_arrivals(log, journal, await log.end(None)):
            if entry.kind == Kind.REPORTS:
                self._add(Stored.at(self.closed, np.frombuffer(entry.data, self._dtype)), packed=False)
            elif entry.kind == Kind.CLOSE:
                self.first_close = self.closed if self.first_close is None else self.first_close
                counts = self.membership.counts()
                if self.closed > before and not (self._enrolled and self._enrolled[-1][1] is counts):
                    self._enrolled.append((before, counts))
                before = self.closed
            else:
                self.membership.apply(record := control.decode(entry))
                match record:
                    case control.Leave(who):
                        leavers[who] = self.closed
                    case control.CalendarUsed():  # the first also serves a backlog from before the start
                        self.controls.append(
                            (-1 if self.closed == self.first_close else self.closed, entry.data)
                        )
                    case control.StudyText() | control.Revoke() | control.Restored():
                        self.controls.append((self.closed, entry.data))
                        erased += [record.id] if isinstance(record, control.Erase) else []
        async for reports in archived_reports(log, self.study):
            self._add(reports.only(np.argsort(reports.rows["step"], kind="stable")), packed=True)
        if erased:  # an erasure may still be under way
            self._db.execute("CREATE TABLE erased (id)")
            self._db.executemany("INSERT INTO erased VALUES (?)", zip(erased))
            self._db.execute("DELETE FROM reports WHERE id IN erased")
        if leavers:
            for who, last in self._db.execute("SELECT id, max(step) FROM reports GROUP BY id"):
                if who in leavers:
                    leavers[who] = max(leavers[who], last)
        self.controls += [(step, control.encode(control.Leave(who))) for who, step in leavers.items()]
        self.controls.sort(key=lambda each: each[0])

    def _add(self, reports: Stored, packed: bool) -> None:
        """Of repeats, the one that arrived first stands. Packs are read last, but hold the older reports."""
        rows, ranks = reports.rows, 2 * reports.arrivals + (not packed)
        data, size = rows.tobytes(), self._dtype.itemsize
        blobs = (data[at : at + size] for at in range(0, len(data), size))
        columns = rows["step"].tolist(), rows["id"].tolist(), ranks.tolist(), blobs
        self._db.executemany(
            "INSERT INTO reports VALUES (?, ?, ?, ?) ON CONFLICT (step, id)"
            " DO UPDATE SET rank = excluded.rank, row = excluded.row WHERE excluded.rank < rank",
            zip(*columns, strict=True),
        )

    def enrolled(self, step: int) -> Ints:
        """As when this step closed."""
        return self._enrolled[bisect_left(self._enrolled, step, key=lambda each: each[0]) - 1][1]

    def chunks(self) -> Iterator[tuple[Rows, NDArray[np.bool_]]]:
        """The reports by step and participant, and whether each came late."""
        query = "SELECT row, 2 * step <= rank FROM reports ORDER BY step, id"
        with closing(self._db.execute(query)) as cursor:
            while found := cursor.fetchmany(CHUNK):
                rows, late = zip(*found, strict=True)
                yield np.frombuffer(b"".join(rows), self._dtype), np.array(late, bool)

    def journal(self, start: int) -> Iterator[Entry]:
        """The journal as it would have been had every report been on time."""
        controls = self.controls[::-1]

        def close(step: int) -> Iterator[Entry]:
            while controls and controls[-1][0] <= step:
                after, data = controls.pop()
                if after > start:
                    yield Entry(0, Kind.CLOSE, STEP.pack(after))
                yield Entry(0, Kind.CONTROL, data)
            yield Entry(0, Kind.CLOSE, STEP.pack(step))

        yield from close(start)
        for rows, _ in self.chunks():
            yield Entry(0, Kind.REPORTS, rows.tobytes())
            yield from close(min(int(rows["step"][-1]) - 1, self.closed))
        yield from close(self.closed)

    def first_step(self, begins: int, since: int | None) -> int | None:
        """The first with a report, from `since` on or in the backlog that leads up to the step `begins`."""
        reach = min(LONGEST_GAP, LONGEST_BACKLOG / self.study.period)
        query = "SELECT DISTINCT step FROM reports WHERE step < ? ORDER BY step DESC"
        for (step,) in self._db.execute(query, [begins]).fetchall():
            if begins - step > reach and (since is None or step < since):
                break
            begins = step
        query = "SELECT min(step) FROM reports WHERE step >= ?"
        first: int | None = self._db.execute(query, [begins]).fetchone()[0]
        return first


@contextmanager
def scratch_database() -> Iterator[sqlite3.Connection]:
    check_sqlite()
    with closing(sqlite3.connect("")) as db:  # SQLite's own temporary file, removed on closing
        try:
            yield db
        except sqlite3.Error as error:
            raise LogError(f"the temporary file for sorting failed ({error}); set TMPDIR") from None


@asynccontextmanager
async def spooled(log: Log, study: Study) -> AsyncIterator[Spool]:
    with scratch_database() as db:
        spool = Spool(db, study)
        await spool.fill(log)
        yield spool


def recompute(
    log: Log, study: Study, lag: int | None = None, since: int | None = None
) -> AsyncGenerator[tuple[int, Estimate]]:
    """Every closed step's estimate, from the reports that are still kept, late ones included.

    With `lag`, it is the estimate as known that many steps later, under this study throughout.
    Reports from long before the published series are left out, unless they are from `since` on.
    """
    hindsight = None if lag is None else SmoothingStateMachine(study, lag)
    machine = hindsight or StateMachine(study)
    source = _from_sums(log, machine) if kind_of(study).masked else _from_reports(log, machine, since)
    return _estimates(source, hindsight)


async def _estimates(
    source: AsyncGenerator[Published], hindsight: SmoothingStateMachine | None
) -> AsyncGenerator[tuple[int, Estimate]]:
    async with aclosing(source) as estimated:
        async for published in estimated:
            for each in hindsight.settled(published) if hindsight else [published]:
                for item in records.each_step(each):
                    yield item
    for each in hindsight.settled(None) if hindsight else []:
        for item in records.each_step(each):
            yield item


async def _from_reports(log: Log, machine: StateMachine, since: int | None) -> AsyncGenerator[Published]:
    async with spooled(log, machine.study) as spool:
        if spool.first_close is None:
            return
        oldest = await log.read(Kind.ESTIMATES, 0, limit=1)  # closings expire, and estimates do not
        begins = records.decode_step(oldest[0].data) if oldest else spool.first_close + 1
        first = spool.first_step(begins, since)
        machine.membership = spool.membership
        for entry in spool.journal(spool.first_close if first is None else min(spool.first_close, first - 1)):
            machine.apply(entry)
            while machine.behind:
                published = machine.advance()
                # One report dated 1970 must not give a row for every second since.
                start = spool.first_close + 1 if published.last - published.first > LONGEST_GAP else 0
                estimate = machine.with_enrolled(published.estimate, spool.enrolled(published.first))
                yield Published(max(published.first, start), published.last, estimate)


async def _from_sums(log: Log, machine: StateMachine) -> AsyncGenerator[Published]:
    """A masked study has only its recorded sums: no late report is unmasked, and no noise is drawn."""
    _, published_to = await last_published(log, machine.study)
    recorded = (records.decode_sums(entry.data) async for entry in log.scan_large(Kind.SUMS))
    ahead: tuple[int, Sums] | None = await anext(recorded, None)
    end, attendance, leaving = await log.end(None), Attendance(machine.study), list[tuple[int, Entry]]()
    await attendance.read(log, end)
    async for entry, _ in with_arrivals(log, (Kind.CONTROL, Kind.CLOSE), end):
        if leave := control.select(control.Leave, entry):
            machine.membership.apply(leave)
            heapq.heappush(leaving, (attendance.last_steps[leave.id], entry))
            continue
        if entry.kind == Kind.CLOSE and machine.closed is not None:
            rows = attendance.stand_ins(machine.closed + 1, records.decode_step(entry.data))
            if len(rows):
                machine.apply(Entry(entry.position, Kind.REPORTS, rows.tobytes()))
        machine.apply(entry)
        while machine.behind:
            if machine.done >= published_to:
                return
            while leaving and leaving[0][0] <= machine.done:
                machine.apply(heapq.heappop(leaving)[1])
            while ahead and ahead[0] <= machine.done:
                ahead = await anext(recorded, None)
            sums = ahead[1] if ahead and ahead[0] == machine.done + 1 else None
            yield machine.advance(sums, until=ahead[0] - 1 if ahead else published_to)
