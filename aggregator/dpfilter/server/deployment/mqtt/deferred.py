"""Packets that the daemon may take later, such as a suspended device's, in a file of the gateway's own.

Acknowledgements must keep their order (MQTT-4.6.0-2), so a packet that waited at the broker would hold up
every other device. Once it is durable here, it can be acknowledged.
"""

import hashlib
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dpfilter_sdk import StateError

from ..gateway_client import Delivery

FORMAT = 1
MAX_BYTES = 256 << 20
MAX_EACH = 10_000  # packets of one device
MAX_AGE = 7 * 86_400
MAX_WAIT = 300  # seconds between tries
PAGE = 500

_SCHEMA = f"""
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


class Deferred:
    """For one thread at a time. Several gateways may share the file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        self._db = sqlite3.connect(path, timeout=30, check_same_thread=False)
        try:
            with self._transaction():
                if (found := self._number("PRAGMA user_version")) > FORMAT:
                    raise StateError(f"{path} has format {found}, which needs a newer dpfilter")
                for setting in ("auto_vacuum = FULL", "synchronous = EXTRA", "secure_delete = ON"):
                    self._db.execute(f"PRAGMA {setting}")
                self._db.executescript(_SCHEMA)
        except StateError:
            self.close()
            raise

    def close(self) -> None:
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
        """Some whose turn has come, or seems far off because the clock was set back."""
        query = 'SELECT device, packet, "group" FROM packets WHERE due <= ? OR due > ? LIMIT ?'
        with self._transaction():
            return [Delivery(*row) for row in self._db.execute(query, (now, now + 2 * MAX_WAIT, PAGE))]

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
        with self._transaction():
            self._db.execute("DELETE FROM packets WHERE device = ?", (device,))

    def _number(self, query: str, *values: object) -> int:
        return int(self._db.execute(query, values).fetchone()[0])

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._db:
                yield
        except sqlite3.Error as error:
            raise StateError(f"{self._path}: {error}") from None
