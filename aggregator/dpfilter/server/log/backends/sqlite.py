"""The log in one SQLite file: a writer thread that commits in groups, and a reader thread."""

import asyncio
import os
import re
import shutil
import sqlite3
import time
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from dpfilter.server.messages import event
from dpfilter_sdk.storage import check_sqlite, database_version, lock_folder, open_database, transaction

from .. import Conflict, Damaged, Entry, Kind, Log, LogError, LogFull
from ..base import FORMAT, PAGE_BYTES, PAGE_ENTRIES, checksum, verified

READER_WAIT = 5.0  # seconds for which `scrub` waits for readers
SHRINK_PAGES = 512  # given back at once; appends wait meanwhile
SLACK = 1 / 64  # of the file, which may stay free
REWRITE_AGAIN = 3600.0  # seconds after a rewriting of the file that failed
COMPARED = 100_000  # of the newest entries, which are compared with the index on opening

_T = TypeVar("_T")
_INCREMENTAL = 2  # SQLite's number for that kind of `auto_vacuum`
_OTHER_SCHEMA = "no such (table|column|index)|already exists|unsupported file format"
_SCHEMA = """
CREATE TABLE entries (position INTEGER PRIMARY KEY AUTOINCREMENT, kind INTEGER NOT NULL, data BLOB NOT NULL);
CREATE INDEX by_kind ON entries (kind, position)
"""
# An entry on whose kind or position the table and the index disagree. Some scans would pass over it.
_MISFILED = """position IS NOT (
    SELECT position FROM entries AS i INDEXED BY by_kind WHERE i.kind = e.kind AND i.position = e.position)"""


class _Append(NamedTuple):
    kind: Kind
    data: bytes
    after: int | None
    done: "asyncio.Future[int]"


def _translated(error: Exception, path: Path, name: str) -> LogError:
    """A damaged schema shows as an error in our SQL, or as a message that is not text."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or re.search(_OTHER_SCHEMA, str(error)):
        return Damaged(f"{name} is damaged ({error})")
    if isinstance(error, UnicodeDecodeError):
        return Damaged(f"{name} is damaged (in its schema)")
    with suppress(OSError):  # SQLite has other words for having no room for its small files
        if (
            code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
            and not shutil.disk_usage(path.parent).free
        ):
            return LogFull(f"{name}: the disk is full ({error})")
    return (LogFull if code == sqlite3.SQLITE_FULL else LogError)(f"{name}: {error}")


class SqliteLog(Log):
    """A writable log locks its folder. Any number of read-only ones may be open beside it."""

    shared = False

    def __init__(self, path: Path, *, writable: bool = True) -> None:
        super().__init__()
        check_sqlite()
        self._path = path
        self._queue: list[_Append] = []
        self._committer: asyncio.Task[None] | None = None
        self._next_rewrite = 0.0
        self._changes_seen = self._changes_tidied = -1  # counts of the rows written
        with ExitStack() as opened:
            try:
                if writable:
                    opened.callback(os.close, lock_folder(path.parent))
                    self._writer = opened.enter_context(closing(open_database(path, _SCHEMA, FORMAT)))
                    self._prepare()
                uri = f"{path.absolute().as_uri()}?mode=ro"
                self._reader = sqlite3.connect(uri, uri=True, check_same_thread=False)
                opened.callback(self._reader.close)
                self._reader.text_factory = bytes  # one bit tells a blob from text
                database_version(self._reader, path, FORMAT)
                self._compare_index()
            except (sqlite3.Error, UnicodeDecodeError) as error:
                raise _translated(error, path, str(path)) from None
            self._writing = opened.enter_context(ThreadPoolExecutor(1, "log-writer"))
            self._reading = opened.enter_context(ThreadPoolExecutor(1, "log-reader"))
            self._opened = opened.pop_all()

    def _prepare(self) -> None:
        self._pragma(f"journal_size_limit = {2 * PAGE_BYTES}")
        if self._pragma("user_version") < FORMAT:
            self._writer.execute(f"PRAGMA user_version = {FORMAT}")
        if len(self._writer.execute("SELECT * FROM entries LIMIT 0").description) == 3:
            # No single bit turns a blob of four bytes into NULL, which is what older entries have.
            self._writer.execute("ALTER TABLE entries ADD COLUMN checksum BLOB")
        empty = not self._writer.execute("SELECT 1 FROM entries LIMIT 1").fetchall()
        if empty and self._pragma("auto_vacuum") != _INCREMENTAL:
            self._make_shrinkable()

    def _compare_index(self) -> None:
        recent = "position > (SELECT max(position) FROM entries) - ?"
        query = f"SELECT position FROM entries AS e WHERE {recent} AND {_MISFILED} LIMIT 1"
        for (position,) in self._reader.execute(query, [COMPARED]).fetchall():
            raise Damaged(f"the kind or position of entry {position} of the log is damaged")

    async def check_storage(self) -> None:
        def work() -> None:
            ((found,),) = self._reader.execute("PRAGMA integrity_check(1)").fetchall()
            if found != b"ok":
                raise Damaged(f"{self._path} is damaged ({found.decode(errors='replace').splitlines()[-1]})")

        await self._on(self._reading, work)

    async def was_written(self) -> bool:
        query = "SELECT 1 FROM sqlite_sequence"
        return bool(await self._on(self._reading, lambda: self._reader.execute(query).fetchall()))

    async def _on(self, thread: ThreadPoolExecutor, work: Callable[..., _T], *args: object) -> _T:
        try:
            return await asyncio.get_running_loop().run_in_executor(thread, work, *args)
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise _translated(error, self._path, self._path.name) from None

    async def _append(self, kind: Kind, data: bytes, after: int | None) -> int:
        append = _Append(kind, data, after, asyncio.get_running_loop().create_future())
        self._queue.append(append)
        if self._committer is None or self._committer.done():
            self._committer = asyncio.create_task(self._commit())
        return await append.done

    async def _commit(self) -> None:
        while self._queue:
            group, self._queue = self._queue, []
            try:
                results = await self._on(self._writing, self._insert, group)
            except LogError as error:
                results = [error] * len(group)
            for append, result in zip(group, results, strict=True):
                if append.done.cancelled():
                    continue
                if isinstance(result, LogError):
                    append.done.set_exception(result)
                else:
                    append.done.set_result(result)

    def _insert(self, group: list[_Append]) -> list[int | LogError]:
        results: list[int | LogError] = []
        with transaction(self._writer):
            for kind, data, after, _ in group:
                query = "SELECT coalesce(max(position), 0) FROM entries WHERE kind = ?"
                if after is not None and self._writer.execute(query, (kind,)).fetchone()[0] != after:
                    results.append(Conflict(f"another {kind.name.lower()} entry came first"))
                else:
                    query = "INSERT INTO entries (kind, data, checksum) VALUES (?, ?, ?)"
                    row = self._writer.execute(query, (kind, data, checksum(kind, data)))
                    results.append(row.lastrowid or 0)
        return results

    def _select(self, where: str, *values: int) -> list[Entry]:
        page, size = [], 0
        # A log that only earlier releases have written lacks the last column.
        with closing(self._reader.execute(f"SELECT * FROM entries AS e WHERE {where}", values)) as rows:
            for row in rows:
                page.append(entry := verified(*row))
                size += len(entry.data)
                if size > PAGE_BYTES:
                    break
        return page

    async def read(self, kind: Kind | None, after: int, limit: int = PAGE_ENTRIES) -> list[Entry]:
        # The unary plus keeps SQLite off the index, which would make it sort.
        which = "kind = ?" if kind else f"(+kind <= ? OR {_MISFILED})"
        where = f"{which} AND position > ? ORDER BY position LIMIT ?"

        def work() -> list[Entry]:
            """A damaged index can end a search early, or lead it to the wrong row."""
            last = "SELECT coalesce(max(position), 0) FROM entries WHERE kind = ?"
            ((end,),) = self._reader.execute(last, [kind or Kind.CLOSE]).fetchall()
            page = self._select(where, kind or Kind.CLOSE, after, limit)
            if not page and after < end == self._reader.execute(last, [kind or Kind.CLOSE]).fetchall()[0][0]:
                raise Damaged(f"the index of {self._path.name} is damaged")
            for before, entry in zip([after, *(each.position for each in page)], page, strict=False):
                if entry.position <= before or not (kind or entry.kind.in_journal):
                    raise Damaged(f"the index of {self._path.name} is damaged")
            return page

        return await self._on(self._reading, work)

    async def last(self, kind: Kind) -> Entry | None:
        page = await self._on(self._reading, self._select, "kind = ? ORDER BY position DESC LIMIT 1", kind)
        return page[0] if page else None

    async def heads(
        self, kind: Kind, size: int, after: int = 0, end: int | None = None
    ) -> AsyncGenerator[Entry]:
        def head(position: int) -> Entry:
            with self._reader.blobopen("entries", "data", position, readonly=True) as blob:
                return Entry(position, kind, blob.read(size))

        def work(after: int) -> list[Entry]:
            query = "SELECT position FROM entries WHERE kind = ? AND position > ? AND position <= ?"
            with self._reader:
                self._reader.execute("BEGIN")  # so that none is removed before it is opened
                found = self._reader.execute(f"{query} ORDER BY position LIMIT 256", (kind, after, end))
                return [head(position) for (position,) in found.fetchall()]

        end = await self.end(kind) if end is None else end
        while page := await self._on(self._reading, work, after):
            after = page[-1].position
            for entry in page:
                yield entry

    async def _remove(self, which: str) -> None:
        def work() -> int:
            query = f"SELECT position, length(data) FROM entries WHERE {which} ORDER BY position LIMIT 4096"
            last = size = 0
            with closing(self._writer.execute(query)) as rows:
                while size <= PAGE_BYTES and (row := rows.fetchone()):
                    last, size = row[0], size + row[1]
            if last:
                self._writer.execute(f"DELETE FROM entries WHERE position <= ? AND {which}", [last])
            return last

        while await self._on(self._writing, work):  # a little at a time, so that acknowledgements flow
            pass

    async def delete(self, positions: list[int]) -> None:
        for at in range(0, len(positions), PAGE_ENTRIES):
            await self._remove(f"position IN ({','.join(map(str, positions[at : at + PAGE_ENTRIES]))})")

    async def trim(self, kind: Kind, before: int) -> None:
        await self._remove(f"kind = {kind:d} AND position < {before:d}")

    def _pragma(self, text: str) -> int:
        return int(self._writer.execute(f"PRAGMA {text}").fetchone()[0])

    def _empty_journal(self) -> bool:
        """Move the write-ahead log into the file. False if some reader's snapshot still needs it."""
        patience = self._pragma("busy_timeout")
        self._pragma("busy_timeout = 20")  # appends wait meanwhile
        try:
            return not self._pragma("wal_checkpoint(TRUNCATE)")
        finally:
            self._pragma(f"busy_timeout = {patience}")

    async def scrub(self) -> list[str]:
        """Old pages stay, in the write-ahead log or the file, while any reader's snapshot has them."""
        deadline = time.monotonic() + READER_WAIT
        while not await self._on(self._writing, self._empty_journal):
            if time.monotonic() > deadline:
                return [
                    f"Another program, such as a backup, is reading {self._path}, so the reports are still "
                    f"in that file or in {self._path.name}-wal. When it is done, run `admin erase` again."
                ]
            await asyncio.sleep(0.1)
        return []

    def _make_shrinkable(self) -> None:
        """Only rewriting a file lets it shrink from then on. That is atomic, and keeps its inode."""
        self._writer.executescript(f"PRAGMA auto_vacuum = {_INCREMENTAL}; VACUUM")

    def _shrink(self) -> bool:
        """Cut some free pages from the file, and say whether there are more."""
        free = self._pragma("freelist_count")
        if self._pragma("auto_vacuum") == _INCREMENTAL:
            self._writer.executescript(f"PRAGMA incremental_vacuum({SHRINK_PAGES})")
        elif 2 * free > self._pragma("page_count") and time.monotonic() > self._next_rewrite:
            self._next_rewrite = time.monotonic() + REWRITE_AGAIN
            event("rewriting the log of an earlier release, once, so that its file can shrink")
            self._make_shrinkable()
        if not (left := self._pragma("freelist_count")):
            self._empty_journal()
        return 0 < left < free

    def _tidy(self) -> bool:
        """Empty the write-ahead log if nothing was written since the last call. True if much is free."""
        if (changes := self._writer.total_changes) == self._changes_seen != self._changes_tidied:
            self._changes_tidied = changes if self._empty_journal() else -1
        self._changes_seen = changes
        return self._pragma("freelist_count") > SLACK * self._pragma("page_count")

    async def reclaim(self) -> None:
        """A few free pages are left, since moving others into them costs more than waiting for reuse."""
        more = await self._on(self._writing, self._tidy)
        while more:
            more = await self._on(self._writing, self._shrink)

    async def lead(self) -> bool:
        return True  # the folder's lock is the lease

    async def copy_to(self, path: Path) -> None:
        """Write a consistent snapshot to a new file, while appends go on."""

        def work() -> None:
            with closing(open_database(path, _SCHEMA, FORMAT)) as copy:
                self._reader.backup(copy)

        await self._on(self._reading, work)

    async def aclose(self) -> None:
        if self._committer:
            await self._committer
        self._opened.close()
