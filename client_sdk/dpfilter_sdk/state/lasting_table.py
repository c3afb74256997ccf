"""The record of lasting noise. Callers hold a transaction, and store a draw together with its first report.

A missing row never means "not drawn yet". Every place lies in exactly one row, which holds either that
place's noise, or no noise for a run of places from `first` to `last` that have never been used. Each row has
a checksum. So noise is drawn only where an intact row allows it, and a lost or damaged row is an error.
"""

import struct
from binascii import crc32
from sqlite3 import Connection, DatabaseError

LAST_PLACE = 2**31 - 1  # beyond any study's cycle

# As text, damaged noise would be quoted in SQLite's error.
_ROWS = "SELECT first, last, CAST(coalesce(noise, '') AS BLOB), checksum FROM lasting"
_DAMAGED = "its lasting noise is damaged or missing"


def _checksum(first: int, last: int, noise: bytes) -> int:
    return crc32(struct.pack("<qq", first, last) + noise)


SCHEMA = f"""
CREATE TABLE lasting (
    first INTEGER PRIMARY KEY, last INTEGER NOT NULL, noise BLOB NOT NULL, checksum INTEGER NOT NULL);
INSERT INTO lasting VALUES (0, {LAST_PLACE}, x'', {_checksum(0, LAST_PLACE, b"")})
"""


def noise_at(db: Connection, place: int) -> bytes:
    """Empty if the place has never been used."""
    return _row_of(db, place)[2]


def store(db: Connection, place: int, noise: bytes) -> None:
    """Cut a place out of its unused run."""
    first, last, _ = _row_of(db, place)
    for row in (first, place - 1, b""), (place, place, noise), (place + 1, last, b""):
        if row[0] <= row[1]:
            db.execute("INSERT OR REPLACE INTO lasting VALUES (?, ?, ?, ?)", (*row, _checksum(*row)))


def erase(db: Connection) -> None:
    """For a participant that will never report again. No place can be used afterwards."""
    db.execute("DELETE FROM lasting")


def check(db: Connection) -> None:
    """Raise unless intact rows cover every place once."""
    expected = 0
    for first, last, noise, checksum in db.execute(f"{_ROWS} ORDER BY first"):
        if first != expected or checksum != _checksum(first, last, noise):
            raise DatabaseError(_DAMAGED)
        expected = last + 1
    if expected != LAST_PLACE + 1:
        raise DatabaseError(_DAMAGED)


def _row_of(db: Connection, place: int) -> tuple[int, int, bytes]:
    row = db.execute(f"{_ROWS} WHERE first <= ? ORDER BY first DESC LIMIT 1", (place,)).fetchone()
    if not row or row[3] != _checksum(*row[:3]) or row[1] < place:
        raise DatabaseError(_DAMAGED)
    return row[0], row[1], row[2]
