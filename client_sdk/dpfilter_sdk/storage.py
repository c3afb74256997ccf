"""Owner-only files, locks and durable SQLite databases, for the SDK and both daemons."""

import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import StateError

OLDEST_SQLITE = (3, 24)


def check_sqlite() -> None:
    """Call this before opening any database."""
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        needed = ".".join(map(str, OLDEST_SQLITE))
        raise StateError(
            f"dpfilter needs SQLite {needed} or later, and this Python has {sqlite3.sqlite_version}; "
            "use a Python with a newer one"
        )


def private_file(path: Path) -> int:
    """A descriptor for reading and writing a file that only its owner may open."""
    return os.open(path, os.O_RDWR | os.O_CREAT, 0o600)


def lock_folder(folder: Path) -> int:
    """Take the folder for as long as the returned descriptor stays open. Windows raises ImportError."""
    import fcntl

    lock = private_file(folder / "lock")
    try:
        if sys.platform != "win32":  # always true here, which the type checker cannot tell
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(lock)
        raise _in_use(folder) from None
    return lock


def lock_folder_by_sqlite(folder: Path) -> sqlite3.Connection:
    """Where there is no `flock`: take the folder for as long as the returned connection stays open."""
    check_sqlite()
    path = folder / "lock.db"
    if not path.exists():
        os.close(private_file(path))
    db = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
    try:
        db.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        db.close()
        raise _in_use(folder) if error.sqlite_errorcode == sqlite3.SQLITE_BUSY else error from None
    return db


def _in_use(folder: Path) -> StateError:
    return StateError(f"{folder} is already in use, in this process or another; close or stop that one first")


def open_database(path: Path, schema: str, version: int, *, small: bool = False) -> sqlite3.Connection:
    """Open or create an owner-only database whose commits survive a power cut.

    A `small` one writes 512 bytes at a time and keeps its journal short, to spare a device's flash.
    """
    check_sqlite()
    if not path.exists():
        os.close(private_file(path))  # SQLite gives its journal files the same mode
    # A process that was killed in a commit leaves it readable, but not yet safe from a power cut.
    with suppress(FileNotFoundError), open(f"{path}-wal", "r+b", buffering=0) as journal:
        os.fsync(journal.fileno())
    db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    try:
        found = database_version(db, path, version)
        if small:
            db.executescript("PRAGMA page_size = 512; PRAGMA wal_autocheckpoint = 500")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")  # NORMAL can lose the last commits
        db.execute("PRAGMA fullfsync = ON")  # macOS needs it for the same promise
        db.execute("PRAGMA secure_delete = ON")
        if not found:
            db.executescript(f"BEGIN; {schema}; PRAGMA user_version = {version}; COMMIT")
    except BaseException:
        db.close()
        raise
    return db


def database_version(db: sqlite3.Connection, path: Path, newest: int) -> int:
    found: int = db.execute("PRAGMA user_version").fetchone()[0]
    if found > newest:
        raise StateError(f"{path} has format {found}, from a newer dpfilter; this one reads up to {newest}")
    return found


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")
