"""A participant's reports, from their release until the aggregator has answered them.

`release` checks the step, draws the noise and stores the result in one transaction. Nothing is sent
that is not stored, and no stored step is drawn again: that is "one release per step, for ever".
The database is the only record of that, so an exception at any moment leaves nothing out of step with it.
"""

import os
import struct
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import wraps
from hashlib import sha256
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from ..errors import AlreadyReportedError, StateError
from ..mechanisms.report import LARGEST, Mechanism, Report
from . import lasting_table, released
from .folder import State

PARCEL_BYTES = 1_000_000  # a batch may have 1 MiB
MAX_RESENT = 2  # after a crash, this many reports may be sent again although they were answered

_COLUMNS = "id, sigma, exponent, origin, step, filled, numbers, proof"
# Reports leave the outbox oldest first, so the pending ones have consecutive ids. Takes `_answered`.
_PENDING = f"coalesce({released.COUNT} + 1 - (SELECT min(id) FROM outbox WHERE id > ?), 0)"

LEAVING, LEFT = 1, 2  # the stages of leaving: asked for by the app, and confirmed by the aggregator
HAS_LEFT = "this participant has left the study; to take part again, report only new steps from a new folder"

_P = ParamSpec("_P")
_T = TypeVar("_T")


@dataclass(frozen=True)
class Status:
    """What has become of a participant's reports, and the state of its connection.

    `last_error`, `connected`, `clock_offset` and `discarded` describe this process. The rest is kept in the
    state folder, and counts from the day that was made.

    Attributes:
        participant: The number by which the aggregator knows this device, or None until it has enrolled.
        released: How many reports were made. It always equals `pending + stored + refused + dropped`.
        pending: Reports that wait on disk to be sent.
        stored: Reports that the aggregator has acknowledged, or that `send` has taken.
        late: Those of the stored reports that arrived after their step had closed.
        refused: Reports that the aggregator turned down, such as for steps in its future, or that were not
            sent because the device is revoked.
        dropped: Unsent reports that were pushed out by `outbox_limit`, or discarded by `leave`.
        left: Whether the aggregator has confirmed that this participant left.
        last_error: The latest trouble, even if it has passed, or None.
        connected: Whether the latest call to the aggregator succeeded. An idle participant makes no calls.
        revoked: Whether the operator has shut this participant out.
        clock_offset: The aggregator's clock minus the device's, in seconds: 3600 if the device is an hour
            slow. None until an acknowledgement has given the aggregator's time.
        discarded: Steps whose observed readings could not be reported, such as on a full disk.
    """

    participant: int | None
    released: int
    pending: int
    stored: int
    late: int
    refused: int
    dropped: int
    left: bool
    last_error: str | None
    connected: bool = False
    revoked: bool = False
    clock_offset: float | None = None
    discarded: int = 0


class Parcel(NamedTuple):
    """The oldest pending reports that can travel as one batch."""

    last_id: int
    sigma: float
    exponent: int
    reports: list[Report]


def _exclusive(method: Callable[Concatenate["Outbox", _P], _T]) -> Callable[Concatenate["Outbox", _P], _T]:
    """Run a method by `State.run`."""

    @wraps(method)
    def guarded(self: "Outbox", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return self._state.run(lambda: method(self, *args, **kwargs))

    return guarded


def _revocation(ticket: str) -> int:
    """What the column `revoked` holds: never 0, and with a ticket, enough of its hash to know it again."""
    return 1 + (ticket != "") * int.from_bytes(sha256(ticket.encode()).digest()[:7])


class Outbox:
    """Safe to share between threads. A transport empties it with `oldest` and `settle`."""

    def __init__(self, folder: Path, fingerprint: bytes, limit: int) -> None:
        self._limit = limit
        self._state = State(folder, fingerprint)
        self._db, self.mutex = self._state.db, self._state.mutex
        self._answered = 0  # rows up to this id have been stored by the aggregator, and await deletion
        self._final: Status | None = None
        self.discarded = False  # the app has withdrawn the reports, also those of a parcel on its way

    @property
    def closed(self) -> bool:
        return self._state.closed

    @property
    def credential(self) -> bytes:
        return self._state.credential

    @property
    def mask_key(self) -> bytes:
        return self._state.mask_key

    @_exclusive
    def release(self, step: int, reading: Sequence[float], mechanism: Mechanism) -> None:
        self._db.execute("BEGIN IMMEDIATE")
        query = f"SELECT memory, {released.COUNT}, leaving, revoked FROM state"
        memory, count, leaving, revoked = self._db.execute(query).fetchone()
        if leaving:
            raise StateError(HAS_LEFT)
        first, last = released.run_before(self._db, step) or (0, -1)
        if last >= step:
            raise AlreadyReportedError(f"step {step} has already been reported, and a step gets one report")
        place = mechanism.place(step)
        if place is not None:
            memory = lasting_table.noise_at(self._db, place)
        reports, new_memory = mechanism.release(step, reading, memory, last + 1)
        if not reports:
            return
        if reports[0].step <= last or reports[-1].step != step:
            raise StateError("the mechanism released a step that it was not given")
        run = first if reports[0].step == last + 1 else reports[0].step
        if released.newest_run(self._db) != (run, last):  # always so if revoked: the outbox is empty
            released.add_run(self._db, run, step)
        if revoked:
            self._db.execute(
                "UPDATE state SET released = released + ?1, refused = refused + ?1", (len(reports),)
            )
        else:
            self._enqueue(reports, mechanism, count, run)
        if place is not None and not memory:
            lasting_table.store(self._db, place, new_memory)
        elif new_memory != memory:
            self._db.execute("UPDATE state SET memory = ?", (new_memory,))
        self._db.commit()
        self._state.note_count(count + len(reports))

    def _enqueue(self, reports: list[Report], mechanism: Mechanism, count: int, run: int) -> None:
        """Store the reports that follow the first `count`, and drop old ones that are past the limit."""
        for report in reports:
            count += 1
            numbers = struct.pack(f"<{len(report.values)}q", *report.values)
            terms = mechanism.sigma, mechanism.exponent, report.origin
            row = count, *terms, report.step, report.filled, numbers, report.proof, run
            self._db.execute(f"INSERT INTO outbox ({_COLUMNS}, run) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
        if dropped := self._delete(max(0, count - self._limit)):
            self._db.execute("UPDATE state SET dropped = dropped + ?", (dropped,))

    def _delete(self, last_id: int) -> int:
        """Delete the answered rows, and those up to `last_id`. Returns how many were pending."""
        self._db.execute("DELETE FROM outbox WHERE id <= ?", (self._answered,))
        return self._db.execute("DELETE FROM outbox WHERE id <= ?", (last_id,)).rowcount

    @_exclusive
    def oldest(self, most: int, most_bytes: int = PARCEL_BYTES) -> Parcel | None:
        """Up to `most` reports that share their terms, and fit in `most_bytes` unless there is only one."""
        rows: list[Any] = []
        query = f"SELECT {_COLUMNS} FROM outbox WHERE id > ? ORDER BY id LIMIT ?"
        with closing(self._db.execute(query, (self._answered, most))) as cursor:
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
        """Forget a parcel that the aggregator has answered. If a crash undoes this, it is sent again."""
        sent = len(parcel.reports)
        query = f"SELECT {released.COUNT}, {_PENDING} FROM state"
        count, pending = self._db.execute(query, (self._answered,)).fetchone()
        if not late and not refused and count - parcel.last_id + sent == pending <= MAX_RESENT:
            self._answered = parcel.last_id  # the next release deletes the rows, on the page that it writes
            return
        try:
            self._db.execute("PRAGMA synchronous = NORMAL")
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                released.catch_up(self._db)
                self._db.execute(
                    "UPDATE state SET late = late + ?, refused = refused + ?, dropped = dropped - ?",
                    (late, refused, sent - self._delete(parcel.last_id)),  # some were dropped on their way
                )
        finally:
            self._db.execute("PRAGMA synchronous = FULL")

    @_exclusive
    def note_enrolled(self, participant: int) -> None:
        self._db.execute("UPDATE state SET participant = ?", (participant,))

    @_exclusive
    def first_sealed_key(self, sealed: bytes) -> bytes:
        """Sealing is random, so the first result is kept: packets must be the same after a restart."""
        self._db.execute("BEGIN IMMEDIATE")
        self._db.execute("CREATE TABLE IF NOT EXISTS sealed (id INTEGER PRIMARY KEY, key BLOB NOT NULL)")
        self._db.execute("INSERT OR IGNORE INTO sealed VALUES (1, ?)", (sealed,))
        return bytes(self._db.execute("SELECT key FROM sealed").fetchone()[0])

    @_exclusive
    def last_step(self) -> int:
        """The latest step that was released, or zero."""
        return (released.run_before(self._db, LARGEST) or (0, 0))[1]

    @_exclusive
    def note_leaving(self, stage: int, discard: bool = False) -> None:
        """Also erase what could give readings away, as soon as no report can need it."""
        self._db.execute("BEGIN IMMEDIATE")
        self._db.execute("UPDATE state SET leaving = max(leaving, ?), memory = x''", (stage,))
        lasting_table.erase(self._db)
        if stage == LEFT:  # until then, a device with pending reports may have to enrol with this key
            self._db.execute("UPDATE state SET mask_key = randomblob(length(mask_key))")
        if discard:
            self.discarded = True
            self._give_up("dropped", LARGEST)
        self._db.commit()
        self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # the journal has the pages as they were

    def _give_up(self, counter: str, last_id: int) -> None:
        """Delete the pending reports up to `last_id`, and count them. Their steps stay released."""
        released.catch_up(self._db)
        self._db.execute(f"UPDATE state SET {counter} = {counter} + ?", (self._delete(last_id),))

    @_exclusive
    def note_revoked(self, ticket: str = "") -> None:
        """Keep no reports from now on, whatever the aggregator says later. `ticket` is the one in use."""
        self._db.execute("BEGIN IMMEDIATE")
        self._give_up("refused", LARGEST)
        self._db.execute("UPDATE state SET revoked = ?", (_revocation(ticket),))

    @_exclusive
    def doubt_revocation(self, ticket: str, rejoin: bool) -> None:
        """Keep reports again if the app has another ticket, or asks to rejoin. The aggregator decides."""
        if ticket or rejoin:
            stands = 0 if rejoin else _revocation(ticket)
            self._db.execute("UPDATE state SET revoked = 0 WHERE revoked NOT IN (0, ?)", (stands,))

    @_exclusive
    def renew_credential(self, last_id: int) -> bytes:
        """Become a new participant. Reports up to `last_id` may have counted as the old one's, so they go."""
        credential = os.urandom(32)
        self._db.execute("BEGIN IMMEDIATE")
        self._give_up("refused", last_id)
        self._db.execute("UPDATE state SET credential = ?, participant = NULL", (credential,))
        return credential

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
    def backlog(self) -> tuple[int | None, int]:
        """The step of the oldest pending report, if there is one, and the stage of leaving."""
        query = "SELECT (SELECT step FROM outbox WHERE id > ? ORDER BY id LIMIT 1), leaving FROM state"
        step, leaving = self._db.execute(query, (self._answered,)).fetchone()
        return step, leaving

    def status(self) -> Status:
        """What the state knows. It can be read after `close`, and by a handler that interrupted a call."""

        def read() -> Status:
            return self._final or self._state.explain_errors(self._read_status)

        def read_committed() -> Status:
            if not self.closed:
                self._state.explain_errors(self._db.rollback)
            return read()

        return read() if self.mutex.held else self.mutex.run(read_committed)

    def _read_status(self) -> Status:
        columns = f"participant, {released.COUNT}, {_PENDING}, late, refused, dropped, leaving, revoked"
        row = self._db.execute(f"SELECT {columns} FROM state", (self._answered,)).fetchone()
        who, count, pending, late, refused, dropped, leaving, revoked = row
        stored, left = count - pending - refused - dropped, leaving == LEFT
        return Status(who, count, pending, stored, late, refused, dropped, left, None, revoked=bool(revoked))

    def close(self) -> None:
        """If this is interrupted, calling it again finishes the job."""

        def last_work() -> None:
            self._final = self._read_status()
            self._db.execute("BEGIN IMMEDIATE")
            released.catch_up(self._db)
            self._delete(0)

        self._state.close(last_work)

    def abandon(self) -> None:
        self._state.abandon()
