"""A participant's durable state: which steps it has released, and the reports yet to be sent.

`release` checks the step, draws the noise and stores the result in one transaction. Nothing is sent
that is not stored, and no stored step is drawn again: that is "one release per step, for ever".
"""

import ctypes
import os
import secrets
import sqlite3
import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from .errors import AlreadyReportedError, StateError
from .masking import KEY_BYTES
from .report import Mechanism, Report
from .storage import lock_folder, open_database, transaction

FORMAT = 1
MAX_RANGES = 100_000

_SCHEMA = """
CREATE TABLE state (
    fingerprint BLOB NOT NULL, credential BLOB NOT NULL, mask_key BLOB NOT NULL,
    memory BLOB NOT NULL DEFAULT x'', participant INTEGER, leaving INTEGER NOT NULL DEFAULT 0,
    released INTEGER NOT NULL DEFAULT 0, stored INTEGER NOT NULL DEFAULT 0, late INTEGER NOT NULL DEFAULT 0,
    refused INTEGER NOT NULL DEFAULT 0, dropped INTEGER NOT NULL DEFAULT 0);
CREATE TABLE released (first INTEGER PRIMARY KEY, last INTEGER NOT NULL);
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY, sigma REAL NOT NULL, exponent INTEGER NOT NULL, origin INTEGER NOT NULL,
    step INTEGER NOT NULL, filled INTEGER NOT NULL, numbers BLOB NOT NULL)
"""

STAYING, LEAVING, LEFT = range(3)


@dataclass(frozen=True)
class Status:
    """A participant's counters since its state was made: released = pending + stored + refused + dropped."""

    participant: int | None  # the pseudonym, once enrolled
    released: int  # steps that were given their noise
    pending: int  # waiting in the outbox
    stored: int  # acknowledged by the aggregator
    late: int  # of those, acknowledged after their step had closed
    refused: int  # turned down by the aggregator, such as steps in its future
    dropped: int  # pushed out of a full outbox, oldest first
    left: bool  # the aggregator has confirmed that this participant left
    last_error: str | None  # the latest trouble in this process, even if it has passed


@dataclass(frozen=True)
class Parcel:
    """The oldest pending reports that can travel as one batch."""

    last_id: int
    sigma: float
    exponent: int
    reports: list[Report]


class Outbox:
    """The state folder. Safe to share between threads, and never between processes."""

    def __init__(self, folder: Path, fingerprint: bytes, limit: int) -> None:
        self._folder, self._limit = folder, limit
        self._mutex = threading.RLock()
        self._closed = False
        with self._guarded(), ExitStack() as undo:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = lock_folder(folder)
            undo.callback(os.close, self._lock)
            self._db = open_database(folder / "state.db", _SCHEMA, FORMAT, small=True)
            undo.callback(self._db.close)
            self._check(fingerprint)
            row = self._db.execute("SELECT credential, mask_key, leaving FROM state").fetchone()
            self.credential: bytes = row[0]
            self.mask_key: bytes = row[1]
            self.leaving: int = row[2]
            self.pending: int = self._db.execute("SELECT count(*) FROM outbox").fetchone()[0]
            self._ranges: int = self._db.execute("SELECT count(*) FROM released").fetchone()[0]
            undo.pop_all()

    def _check(self, fingerprint: bytes) -> None:
        if self._db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise sqlite3.DatabaseError("it fails SQLite's integrity check")
        row = self._db.execute("SELECT fingerprint, released FROM state").fetchone()
        # SQLite takes an emptied file for a new one, and ignores a damaged write-ahead log. Either
        # would forget released steps, so the lock file keeps a second count of them.
        counted = row[1] if row else 0
        marked = self._db.execute("SELECT total(last - first + 1) FROM released").fetchone()[0]
        if not marked >= counted >= int.from_bytes(os.pread(self._lock, 8, 0)):
            raise sqlite3.DatabaseError("it has lost track of steps that were released")
        if row is None:
            values = fingerprint, secrets.token_bytes(32), secrets.token_bytes(KEY_BYTES)
            self._db.execute("INSERT INTO state (fingerprint, credential, mask_key) VALUES (?, ?, ?)", values)
        elif row[0] != fingerprint:
            raise StateError(f"{self._folder} belongs to another study or model; give each its own folder")

    def release(self, step: int, reading: Sequence[float], mechanism: Mechanism) -> None:
        with self._guarded():
            if self.leaving:
                raise StateError("this participant has left the study")
            with transaction(self._db):
                query = "SELECT first, last FROM released WHERE first <= ? ORDER BY first DESC LIMIT 1"
                first, last = self._db.execute(query, (step,)).fetchone() or (None, -1)
                if last >= step:
                    raise AlreadyReportedError(f"step {step} has already been reported")
                memory, count = self._db.execute("SELECT memory, released FROM state").fetchone()
                reports, memory = mechanism.release(step, reading, memory, last + 1)
                if not reports:
                    return
                if reports[0].step <= last or reports[-1].step != step:
                    raise StateError("the mechanism released a step that it was not given")
                ranges = self._mark_released(first if reports[0].step == last + 1 else None, reports)
                count, dropped = self._enqueue(reports, mechanism, count)
                update = "UPDATE state SET memory = ?, released = ?, dropped = dropped + ?"
                self._db.execute(update, (memory, count, dropped))
            self.pending += len(reports) - dropped
            self._ranges = ranges
            os.pwrite(self._lock, count.to_bytes(8), 0)

    def _mark_released(self, extends: int | None, reports: list[Report]) -> int:
        """Record the steps as ranges, not as a high mark: a clock that ran ahead must not block today."""
        start = reports[0].step if extends is None else extends
        self._db.execute("INSERT OR REPLACE INTO released VALUES (?, ?)", (start, reports[-1].step))
        ranges = self._ranges + (extends is None)
        if ranges <= MAX_RANGES:
            return ranges
        # Give up the oldest gap: its steps count as released from now on, which errs on the safe side.
        (oldest, _), (second, last) = self._db.execute("SELECT * FROM released ORDER BY first LIMIT 2")
        self._db.execute("DELETE FROM released WHERE first = ?", (second,))
        self._db.execute("UPDATE released SET last = ? WHERE first = ?", (last, oldest))
        return ranges - 1

    def _enqueue(self, reports: list[Report], mechanism: Mechanism, count: int) -> tuple[int, int]:
        for report in reports:
            count += 1
            numbers = struct.pack(f"<{len(report.values)}q", *report.values)
            row = (
                count,
                mechanism.sigma,
                mechanism.exponent,
                report.origin,
                report.step,
                report.filled,
                numbers,
            )
            self._db.execute("INSERT INTO outbox VALUES (?, ?, ?, ?, ?, ?, ?)", row)
        if self.pending + len(reports) <= self._limit:
            return count, 0
        return count, self._db.execute("DELETE FROM outbox WHERE id <= ?", (count - self._limit,)).rowcount

    def oldest(self, most: int) -> Parcel | None:
        with self._guarded():
            rows = self._db.execute("SELECT * FROM outbox ORDER BY id LIMIT ?", (most,)).fetchall()
            alike = list(takewhile(lambda row: row[1:4] == rows[0][1:4], rows))
            reports = [
                Report(step, struct.unpack(f"<{len(numbers) // 8}q", numbers), origin, bool(filled))
                for *_, origin, step, filled, numbers in alike
            ]
        return Parcel(alike[-1][0], rows[0][1], rows[0][2], reports) if rows else None

    def settle(self, parcel: Parcel, late: int, refused: int) -> None:
        """Forget a parcel that the aggregator has answered."""
        sent = len(parcel.reports)
        with self._guarded():
            # If a power cut undoes this, the parcel is merely sent again, so it need not wait for the disk.
            self._db.execute("PRAGMA synchronous = NORMAL")
            try:
                with transaction(self._db):
                    gone = self._db.execute("DELETE FROM outbox WHERE id <= ?", (parcel.last_id,)).rowcount
                    self._db.execute(
                        "UPDATE state SET stored = stored + ?, late = late + ?, refused = refused + ?,"
                        " dropped = dropped - ?",  # those pushed out while on their way did arrive
                        (sent - refused, late, refused, sent - gone),
                    )
            finally:
                self._db.execute("PRAGMA synchronous = FULL")
            self.pending -= gone

    def note_enrolled(self, participant: int) -> None:
        with self._guarded():
            self._db.execute("UPDATE state SET participant = ?", (participant,))

    def note_leaving(self, stage: int) -> None:
        with self._guarded():
            self._db.execute("UPDATE state SET leaving = max(leaving, ?)", (stage,))
            self.leaving = max(self.leaving, stage)

    def status(self, last_error: str | None) -> Status:
        with self._guarded():
            query = "SELECT participant, released, stored, late, refused, dropped FROM state"
            who, released, stored, late, refused, dropped = self._db.execute(query).fetchone()
            left = self.leaving == LEFT
            return Status(who, released, self.pending, stored, late, refused, dropped, left, last_error)

    def close(self) -> None:
        with self._mutex:
            if not self._closed:
                self._closed = True
                self._db.close()
                os.close(self._lock)

    def abandon(self) -> None:
        """In a forked child: let go of the lock, and never close the parent's database connection."""
        if not self._closed:
            self._closed = True
            os.close(self._lock)
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._db))

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with self._mutex:
            if self._closed:
                raise StateError("this participant is closed")
            try:
                yield
            except (sqlite3.OperationalError, OSError) as error:
                raise StateError(f"the state in {self._folder} cannot be used: {error}") from None
            except (sqlite3.DatabaseError, struct.error, UnicodeDecodeError) as error:
                raise StateError(
                    f"the state in {self._folder} is corrupt ({error}). Reporting has stopped, so that no "
                    "step is released twice; start a new folder, and report only new steps from it"
                ) from None
