"""The state folder: its lock, its database and its format, and what is checked before it is trusted."""

import ctypes
import os
import sqlite3
import struct
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

from ..errors import StateError
from ..mechanisms.masking import KEY_BYTES
from ..storage import database_version, lock_folder, lock_folder_by_sqlite, open_database, private_file
from . import lasting_table, released
from .locks import Mutex

FORMAT = 2
CLOSED = "this participant is closed; make a new Participant on the same state folder"

_SCHEMA = f"""
CREATE TABLE state (
    fingerprint BLOB NOT NULL, credential BLOB NOT NULL, mask_key BLOB NOT NULL,
    memory BLOB NOT NULL DEFAULT x'', participant INTEGER, leaving INTEGER NOT NULL DEFAULT 0,
    released INTEGER NOT NULL DEFAULT 0, late INTEGER NOT NULL DEFAULT 0,
    refused INTEGER NOT NULL DEFAULT 0, dropped INTEGER NOT NULL DEFAULT 0,
    rho REAL, revoked INTEGER NOT NULL DEFAULT 0);
CREATE TABLE released (first INTEGER PRIMARY KEY, last INTEGER NOT NULL);
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY, sigma REAL NOT NULL, exponent INTEGER NOT NULL, origin INTEGER NOT NULL,
    step INTEGER NOT NULL, filled INTEGER NOT NULL, numbers BLOB NOT NULL,
    proof BLOB NOT NULL DEFAULT x'', run INTEGER);
{lasting_table.SCHEMA}
"""
_FROM_FORMAT_1 = f"""
BEGIN;
ALTER TABLE state ADD COLUMN rho REAL;
ALTER TABLE state ADD COLUMN revoked INTEGER NOT NULL DEFAULT 0;
ALTER TABLE outbox ADD COLUMN proof BLOB NOT NULL DEFAULT x'';
ALTER TABLE outbox ADD COLUMN run INTEGER;
{lasting_table.SCHEMA};
PRAGMA user_version = 2;
COMMIT
"""

_T = TypeVar("_T")


class State:
    """An open state folder. Safe to share between threads, and never between processes."""

    def __init__(self, folder: Path, fingerprint: bytes) -> None:
        self._folder = folder
        self.mutex = Mutex()
        self.closed = False
        self.explain_errors(lambda: self._open(fingerprint))

    def _open(self, fingerprint: bytes) -> None:
        with ExitStack() as undo:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._other_lock = None
            try:
                descriptor = lock_folder(self._folder)
            except ImportError:  # Windows
                self._other_lock = lock_folder_by_sqlite(self._folder)
                undo.callback(self._other_lock.close)
                descriptor = private_file(self._folder / "lock")
            # Unlike a bare descriptor, a file may be closed again after an interrupted `close`.
            self._lock = undo.enter_context(open(descriptor, "r+b", buffering=0))
            path = self._folder / "state.db"
            self.db = open_database(path, _SCHEMA, FORMAT, small=True)
            undo.callback(self.db.close)
            if self.db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                raise sqlite3.DatabaseError("it fails SQLite's integrity check")
            owner = self.db.execute("SELECT fingerprint FROM state").fetchone()
            if owner and owner[0] != fingerprint:
                raise StateError(
                    f"{self._folder} belongs to another study or model; give each its own folder"
                )
            if database_version(self.db, path, FORMAT) == 1:
                self.db.executescript(_FROM_FORMAT_1)
            self._check_count()
            if not self.db.execute("SELECT 1 FROM state WHERE leaving").fetchone():
                lasting_table.check(self.db)
            if not owner:
                values = fingerprint, os.urandom(32), os.urandom(KEY_BYTES)
                self.db.execute(
                    "INSERT INTO state (fingerprint, credential, mask_key) VALUES (?, ?, ?)", values
                )
            row = self.db.execute("SELECT credential, mask_key FROM state").fetchone()
            self.credential: bytes = row[0]
            self.mask_key: bytes = row[1]
            undo.pop_all()

    def _check_count(self) -> None:
        """SQLite takes an emptied file for a new one, and ignores a damaged write-ahead log.

        Either would forget released steps, so the lock file keeps a second count of them.
        """
        counted = self.db.execute(f"SELECT total({released.COUNT}) FROM state").fetchone()[0]
        if not released.total(self.db) >= counted >= int.from_bytes(self._lock.read(8)):
            raise sqlite3.DatabaseError("it has lost track of steps that were released")

    def note_count(self, count: int) -> None:
        """After a commit: how many steps have been released."""
        self._lock.seek(0)
        self._lock.write(count.to_bytes(8))

    def run(self, work: Callable[[], _T]) -> _T:
        """Give `work` the database to itself. A transaction that it begins commits only if it returns."""

        def guarded() -> _T:
            if self.closed:
                raise StateError(CLOSED)
            self.db.rollback()  # in case an exception cut the last rollback short
            with self.db:
                return work()

        return self.mutex.run(lambda: self.explain_errors(guarded))

    def close(self, last_work: Callable[[], None]) -> None:
        """If this is interrupted, calling it again finishes the job."""

        def work() -> None:
            with suppress(sqlite3.Error):
                self.db.rollback()
                with self.db:
                    last_work()
            self.closed = True
            self.db.close()
            self._lock.close()
            if self._other_lock:
                self._other_lock.close()

        self.mutex.run(work)

    def abandon(self) -> None:
        """In a forked child: let go of the lock, and never close the parent's database connection."""
        self.closed = True
        self._lock.close()
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self.db))

    def explain_errors(self, work: Callable[[], _T]) -> _T:
        try:
            return work()
        except (sqlite3.OperationalError, sqlite3.ProgrammingError, OSError) as error:
            if isinstance(error, OSError) and error.errno is None:
                raise  # not the system's: the app's own, such as a TimeoutError from an alarm
            raise StateError(
                f"the state in {self._folder} cannot be used: {error}; check that it is a writable folder, "
                "on a disk with room"
            ) from None
        except (sqlite3.DatabaseError, struct.error, UnicodeDecodeError) as error:
            raise StateError(
                f"the state in {self._folder} is corrupt ({error}). Reporting has stopped, so that no "
                "step is released twice; start a new folder, and report only new steps from it"
            ) from None
