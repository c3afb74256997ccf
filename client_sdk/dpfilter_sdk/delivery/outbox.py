"""A participant's durable state: which steps it has released, and the reports yet to be sent.

`release` checks the step, draws the noise and stores the result in one transaction. Nothing is sent
that is not stored, and no stored step is drawn again: that is "one release per step, for ever".
The database is the only record, so an exception at any moment leaves nothing out of step with it.
"""

import ctypes
import os
import secrets
import sqlite3
import struct
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from ..errors import AlreadyReportedError, StateError
from ..mechanisms.masking import KEY_BYTES
from ..mechanisms.report import Mechanism, Report
from ..storage import database_version, lock_folder, open_database
from .locks import Mutex

FORMAT = 2
MAX_RANGES = 100_000
PARCEL_BYTES = 1_000_000  # a batch may have 1 MiB

_SCHEMA = """
CREATE TABLE state (
    fingerprint BLOB NOT NULL, credential BLOB NOT NULL, mask_key BLOB NOT NULL,
    memory BLOB NOT NULL DEFAULT x'', participant INTEGER, leaving INTEGER NOT NULL DEFAULT 0,
    released INTEGER NOT NULL DEFAULT 0, stored INTEGER NOT NULL DEFAULT 0, late INTEGER NOT NULL DEFAULT 0,
    refused INTEGER NOT NULL DEFAULT 0, dropped INTEGER NOT NULL DEFAULT 0,
    rho REAL, revoked INTEGER NOT NULL DEFAULT 0);
CREATE TABLE released (first INTEGER PRIMARY KEY, last INTEGER NOT NULL);
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY, sigma REAL NOT NULL, exponent INTEGER NOT NULL, origin INTEGER NOT NULL,
    step INTEGER NOT NULL, filled INTEGER NOT NULL, numbers BLOB NOT NULL,
    proof BLOB NOT NULL DEFAULT x'')
"""
_FROM_FORMAT_1 = """
BEGIN;
ALTER TABLE state ADD COLUMN rho REAL;
ALTER TABLE state ADD COLUMN revoked INTEGER NOT NULL DEFAULT 0;
ALTER TABLE outbox ADD COLUMN proof BLOB NOT NULL DEFAULT x'';
PRAGMA user_version = 2;
COMMIT
"""
# A report's id is its number among those released, and reports leave the outbox oldest first.
_PENDING = "coalesce(released + 1 - (SELECT min(id) FROM outbox), 0)"

STAYING, LEAVING, LEFT = range(3)

_P = ParamSpec("_P")
_T = TypeVar("_T")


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
    connected: bool = False  # the latest call to the aggregator succeeded
    revoked: bool = False  # the operator has shut this participant out for good
    clock_offset: float | None = None  # the aggregator's clock less this device's, in seconds


@dataclass(frozen=True)
class Parcel:
    """The oldest pending reports that can travel as one batch."""

    last_id: int
    sigma: float
    exponent: int
    reports: list[Report]


def _exclusive(method: Callable[Concatenate["Outbox", _P], _T]) -> Callable[Concatenate["Outbox", _P], _T]:
    """Give a method the database to itself. A transaction that it begins is committed only if it returns."""

    @wraps(method)
    def guarded(self: "Outbox", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        def work() -> _T:
            if self.closed:
                raise StateError("this participant is closed")
            self._db.rollback()  # in case an exception cut the last rollback short
            with self._db:
                return method(self, *args, **kwargs)

        return self.mutex.run(lambda: self._explain_errors(work))

    return guarded


class Outbox:
    """The state folder. Safe to share between threads, and never between processes."""

    def __init__(self, folder: Path, fingerprint: bytes, limit: int) -> None:
        self._folder, self._limit = folder, limit
        self._final: Status | None = None
        self.mutex = Mutex()
        self.closed = False
        self._explain_errors(lambda: self._open(fingerprint))

    def _open(self, fingerprint: bytes) -> None:
        with ExitStack() as undo:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Unlike a bare descriptor, a file may be closed again after an interrupted `close`.
            self._lock = undo.enter_context(open(lock_folder(self._folder), "r+b", buffering=0))
            path = self._folder / "state.db"
            self._db = open_database(path, _SCHEMA, FORMAT, small=True)
            undo.callback(self._db.close)
            self._check(fingerprint)
            if database_version(self._db, path, FORMAT) == 1:
                self._db.executescript(_FROM_FORMAT_1)
            row = self._db.execute("SELECT credential, mask_key FROM state").fetchone()
            self.credential: bytes = row[0]
            self.mask_key: bytes = row[1]
            undo.pop_all()

    def _check(self, fingerprint: bytes) -> None:
        if self._db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise sqlite3.DatabaseError("it fails SQLite's integrity check")
        row = self._db.execute("SELECT fingerprint, released FROM state").fetchone()
        # SQLite takes an emptied file for a new one, and ignores a damaged write-ahead log. Either
        # would forget released steps, so the lock file keeps a second count of them.
        counted = row[1] if row else 0
        marked = self._db.execute("SELECT total(last - first + 1) FROM released").fetchone()[0]
        if not marked >= counted >= int.from_bytes(os.pread(self._lock.fileno(), 8, 0)):
            raise sqlite3.DatabaseError("it has lost track of steps that were released")
        if row is None:
            values = fingerprint, secrets.token_bytes(32), secrets.token_bytes(KEY_BYTES)
            self._db.execute("INSERT INTO state (fingerprint, credential, mask_key) VALUES (?, ?, ?)", values)
        elif row[0] != fingerprint:
            raise StateError(f"{self._folder} belongs to another study or model; give each its own folder")

    @_exclusive
    def release(self, step: int, reading: Sequence[float], mechanism: Mechanism) -> None:
        self._db.execute("BEGIN IMMEDIATE")
        query = "SELECT memory, released, leaving, revoked FROM state"
        memory, count, leaving, revoked = self._db.execute(query).fetchone()
        if leaving:
            raise StateError("this participant has left the study")
        query = "SELECT first, last FROM released WHERE first <= ? ORDER BY first DESC LIMIT 1"
        first, last = self._db.execute(query, (step,)).fetchone() or (None, -1)
        if last >= step:
            raise AlreadyReportedError(f"step {step} has already been reported")
        reports, memory = mechanism.release(step, reading, memory, last + 1)
        if not reports:
            return
        if reports[0].step <= last or reports[-1].step != step:
            raise StateError("the mechanism released a step that it was not given")
        self._mark_released(first if reports[0].step == last + 1 else None, reports)
        refused, dropped = (len(reports), 0) if revoked else (0, self._enqueue(reports, mechanism, count))
        count += len(reports)
        self._db.execute(
            "UPDATE state SET memory = ?, released = ?, refused = refused + ?, dropped = dropped + ?",
            (memory, count, refused, dropped),
        )
        self._db.commit()
        os.pwrite(self._lock.fileno(), count.to_bytes(8), 0)

    def _mark_released(self, extends: int | None, reports: list[Report]) -> None:
        """Record the steps as ranges, not as a high mark: a clock that ran ahead must not block today."""
        start = reports[0].step if extends is None else extends
        self._db.execute("INSERT OR REPLACE INTO released VALUES (?, ?)", (start, reports[-1].step))
        if extends is None and self._db.execute("SELECT count(*) FROM released").fetchone()[0] > MAX_RANGES:
            # Give up the oldest gap: its steps count as released from now on, which errs on the safe side.
            (oldest, _), (second, last) = self._db.execute("SELECT * FROM released ORDER BY first LIMIT 2")
            self._db.execute("DELETE FROM released WHERE first = ?", (second,))
            self._db.execute("UPDATE released SET last = ? WHERE first = ?", (last, oldest))

    def _enqueue(self, reports: list[Report], mechanism: Mechanism, count: int) -> int:
        """Store the reports that follow the first `count`, and return how many old ones had to go."""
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
                report.proof,
            )
            self._db.execute("INSERT INTO outbox VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
        return self._discard(max(0, count - self._limit))

    def _discard(self, last_id: int) -> int:
        return self._db.execute("DELETE FROM outbox WHERE id <= ?", (last_id,)).rowcount

    @_exclusive
    def oldest(self, most: int, most_bytes: int = PARCEL_BYTES) -> Parcel | None:
        """Up to `most` reports that share their terms, and fit in `most_bytes` unless there is only one."""
        rows: list[Any] = []
        with closing(self._db.execute("SELECT * FROM outbox ORDER BY id LIMIT ?", (most,))) as cursor:
            for row in cursor:
                *_, numbers, proof = row
                most_bytes -= 16 + len(numbers) * 10 // 8 + len(proof)  # a varint has up to 10 bytes
                if rows and (row[1:4] != rows[0][1:4] or most_bytes < 0):
                    break
                rows.append(row)
        reports = [
            Report(step, struct.unpack(f"<{len(numbers) // 8}q", numbers), origin, bool(filled), proof)
            for *_, origin, step, filled, numbers, proof in rows
        ]
        return Parcel(rows[-1][0], rows[0][1], rows[0][2], reports) if rows else None

    @_exclusive
    def settle(self, parcel: Parcel, late: int, refused: int) -> None:
        """Forget a parcel that the aggregator has answered."""
        sent = len(parcel.reports)
        # If a power cut undoes this, the parcel is merely sent again, so it need not wait for the disk.
        try:
            self._db.execute("PRAGMA synchronous = NORMAL")
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                self._db.execute(
                    "UPDATE state SET stored = stored + ?, late = late + ?, refused = refused + ?,"
                    " dropped = dropped - ?",  # those pushed out while on their way did arrive
                    (sent - refused, late, refused, sent - self._discard(parcel.last_id)),
                )
        finally:
            self._db.execute("PRAGMA synchronous = FULL")

    @_exclusive
    def note_enrolled(self, participant: int) -> None:
        self._db.execute("UPDATE state SET participant = ?", (participant,))

    @_exclusive
    def note_leaving(self, stage: int) -> None:
        self._db.execute("UPDATE state SET leaving = max(leaving, ?)", (stage,))

    @_exclusive
    def note_revoked(self) -> None:
        """Keep no reports from now on. Their steps stay released, whatever the aggregator says later."""
        self._db.execute("BEGIN IMMEDIATE")
        gone = self._db.execute("DELETE FROM outbox").rowcount
        self._db.execute("UPDATE state SET revoked = 1, refused = refused + ?", (gone,))

    @_exclusive
    def note_rho(self, rho: float) -> None:
        self._db.execute("UPDATE state SET rho = ?1 WHERE rho IS NOT ?1", (rho,))

    @_exclusive
    def rho(self) -> float | None:
        """The participant's own rho. None in a new state, and in one that had format 1."""
        rho: float | None = self._db.execute("SELECT rho FROM state").fetchone()[0]
        return rho

    @_exclusive
    def largest_sigma(self) -> float:
        """The most noise in any pending report; zero without one."""
        return self._db.execute("SELECT max(sigma) FROM outbox").fetchone()[0] or 0.0

    @_exclusive
    def backlog(self) -> tuple[int, int]:
        """How many reports are pending, and the stage of leaving."""
        pending, leaving = self._db.execute(f"SELECT {_PENDING}, leaving FROM state").fetchone()
        return pending, leaving

    def status(self) -> Status:
        """What the state knows. It can be read after `close`, and by a handler that interrupted a call."""

        def read() -> Status:
            return self._final or self._explain_errors(self._read_status)

        def read_committed() -> Status:
            if not self.closed:
                self._explain_errors(self._db.rollback)
            return read()

        return read() if self.mutex.held else self.mutex.run(read_committed)

    def _read_status(self) -> Status:
        columns = f"participant, released, {_PENDING}, stored, late, refused, dropped, leaving, revoked"
        row = self._db.execute(f"SELECT {columns} FROM state").fetchone()
        who, released, pending, stored, late, refused, dropped, leaving, revoked = row
        left = leaving == LEFT
        return Status(
            who, released, pending, stored, late, refused, dropped, left, None, revoked=bool(revoked)
        )

    def close(self) -> None:
        """If this is interrupted, calling it again finishes the job."""

        def work() -> None:
            with suppress(sqlite3.Error):
                self._db.rollback()
                self._final = self._read_status()
            self.closed = True
            self._db.close()
            self._lock.close()

        self.mutex.run(work)

    def abandon(self) -> None:
        """In a forked child: let go of the lock, and never close the parent's database connection."""
        self.closed = True
        self._lock.close()
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._db))

    def _explain_errors(self, work: Callable[[], _T]) -> _T:
        try:
            return work()
        except (sqlite3.OperationalError, sqlite3.ProgrammingError, OSError) as error:
            if isinstance(error, OSError) and error.errno is None:
                raise  # not the system's: the app's own, such as a TimeoutError from an alarm
            raise StateError(f"the state in {self._folder} cannot be used: {error}") from None
        except (sqlite3.DatabaseError, struct.error, UnicodeDecodeError) as error:
            raise StateError(
                f"the state in {self._folder} is corrupt ({error}). Reporting has stopped, so that no "
                "step is released twice; start a new folder, and report only new steps from it"
            ) from None
