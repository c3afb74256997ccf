"""Packets that the daemon may take later, such as a suspended device's, in a file of the gateway's own.

A broker sends only so many messages that are not acknowledged, so packets that waited there would in time
hold up every other device. Once one is durable here, it can be acknowledged.
"""

import hashlib
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from dpfilter.server.messages import event
from dpfilter.server.registry.ticket_text import normal_id
from dpfilter_sdk import StateError
from dpfilter_sdk.storage import check_sqlite, private_file

from ..client import Delivery

FORMAT = 1
MAX_BYTES = 256 << 20
MAX_EACH = 10_000  # packets of one device
MAX_AGE = 7 * 86_400
MAX_WAIT = 300  # seconds between tries
PAGE = 500

_SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS packets (
    device TEXT, digest BLOB, packet BLOB, "group" TEXT, since REAL, due REAL, UNIQUE (device, digest)
);
CREATE INDEX IF NOT EXISTS by_due ON packets (due);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_ONE = "device = ? AND digest = ?"


def _key(delivery: Delivery) -> tuple[str, bytes]:
    return delivery.device, hashlib.sha256(delivery.packet).digest()[:16]


class Unusable(StateError):
    """The file is damaged or locked, or its disk is full. A later call may succeed."""


class Deferred:
    """For one thread at a time. Several gateways may share the file.

    The file is opened at the first call, and again after each failure, so it may be deleted or repaired.
    """

    _db: sqlite3.Connection

    def __init__(self, path: Path) -> None:
        self._path, self._is_open = path, False
        with suppress(Unusable), self._transaction():  # refuses a newer format at once
            pass

    def _open(self) -> None:
        os.close(private_file(self._path))
        check_sqlite()
        self._db, self._is_open = sqlite3.connect(self._path, timeout=30, check_same_thread=False), True
        if (found := self._number("PRAGMA user_version")) > FORMAT:
            self.close()
            raise StateError(f"{self._path} has format {found}, which needs a newer dpfilter")
        self._db.executescript("PRAGMA synchronous = EXTRA; PRAGMA secure_delete = ON")
        if found < FORMAT:  # else nothing is written, so that a full disk can still be read
            self._db.executescript(_SCHEMA)

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._db.close()

    def count(self) -> int:
        with self._transaction():
            return self._number("SELECT count(*) FROM packets")

    def add(self, deliveries: Sequence[Delivery], now: float) -> int:
        """Returns for how many there was no room."""
        dropped, held = 0, dict[str, int]()
        with self._transaction():
            page = self._number("PRAGMA page_size")
            for delivery in deliveries:
                device, key = delivery.device, _key(delivery)
                if self._number(f"SELECT count(*) FROM packets WHERE {_ONE}", *key):
                    continue
                if device not in held:
                    held[device] = self._number("SELECT count(*) FROM packets WHERE device = ?", device)
                if held[device] >= MAX_EACH or page * self._number("PRAGMA page_count") >= MAX_BYTES:
                    dropped += 1
                    continue
                held[device] += 1
                row = *key, delivery.packet, delivery.group, now, now + 1
                self._db.execute("INSERT OR IGNORE INTO packets VALUES (?, ?, ?, ?, ?, ?)", row)
        return dropped

    def due(self, now: float) -> list[Delivery]:
        """Some whose turn has come, or seems far off because the clock was set back.

        SQLite does not notice damage inside a row. Such a packet is dropped, or it could be a wrong report.
        """
        query = 'SELECT rowid, digest, device, packet, "group" FROM packets WHERE due <= ? OR due > ? LIMIT ?'
        whole = []
        with self._transaction():
            for row, digest, *fields in self._db.execute(query, (now, now + 2 * MAX_WAIT, PAGE)).fetchall():
                if list(map(type, fields)) == [str, bytes, str] and _key(Delivery(*fields))[1] == digest:
                    whole.append(Delivery(*fields))
                else:
                    self._db.execute("DELETE FROM packets WHERE rowid = ?", (row,))
                    event("a damaged packet in deferred.db is dropped", warning=True)
        return whole

    def settle(self, done: Sequence[Delivery], again: Sequence[Delivery], now: float) -> int:
        """Forget some, and let others wait as long again as they have. Returns how many were too old."""
        with self._transaction():
            self._db.executemany(f"DELETE FROM packets WHERE {_ONE}", map(_key, done))
            self._db.executemany(
                f"UPDATE packets SET due = ? + max(1, min(? - since, {MAX_WAIT})) WHERE {_ONE}",
                [(now, now, *_key(each)) for each in again],
            )
            old = [(now - MAX_AGE, *_key(each)) for each in again]
            return max(
                0, self._db.executemany(f"DELETE FROM packets WHERE since < ? AND {_ONE}", old).rowcount
            )

    def forget(self, device: str) -> None:
        """In every spelling. Ids are kept as they were sent, since the daemon may know them only so."""
        with self._transaction():
            held = self._db.execute("SELECT DISTINCT device FROM packets").fetchall()
            same = [row for row in held if normal_id(str(row[0])) == normal_id(device)]
            self._db.executemany("DELETE FROM packets WHERE device = ?", same)

    def _number(self, query: str, *values: object) -> int:
        return int(self._db.execute(query, values).fetchone()[0])

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            if not self._is_open:
                self._open()
            with self._db:
                yield
        except (sqlite3.Error, OSError) as error:
            self.close()
            raise Unusable(f"{self._path}: {getattr(error, 'strerror', error)}") from None
