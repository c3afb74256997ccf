"""The log in one SQLite file: a writer thread that commits in groups, and a reader thread."""

import asyncio
import os
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple, TypeVar

from dpfilter_sdk.storage import database_version, lock_folder, open_database, transaction

from .base import FORMAT, PAGE_BYTES, PAGE_ENTRIES, Conflict, Entry, Kind, Log, LogError, LogFull

READER_WAIT = 5.0  # seconds for which `scrub` waits for readers

_T = TypeVar("_T")
_SCHEMA = """
CREATE TABLE entries (position INTEGER PRIMARY KEY AUTOINCREMENT, kind INTEGER NOT NULL, data BLOB NOT NULL);
CREATE INDEX by_kind ON entries (kind, position)
"""


class _Append(NamedTuple):
    kind: Kind
    data: bytes
    after: int | None
    done: "asyncio.Future[int]"


class SqliteLog(Log):
    """A writable log locks its folder. Any number of read-only ones may be open beside it."""

    shared = False

    def __init__(self, path: Path, *, writable: bool = True) -> None:
        super().__init__()
        self._path = path
        self._queue: list[_Append] = []
        self._committer: asyncio.Task[None] | None = None
        with ExitStack() as opened:
            try:
                if writable:
                    opened.callback(os.close, lock_folder(path.parent))
                    self._writer = opened.enter_context(closing(open_database(path, _SCHEMA, FORMAT)))
                uri = f"{path.absolute().as_uri()}?mode=ro"
                self._reader = sqlite3.connect(uri, uri=True, check_same_thread=False)
                opened.callback(self._reader.close)
                database_version(self._reader, path, FORMAT)
            except sqlite3.Error as error:
                raise LogError(f"{path}: {error}") from None
            self._writing = opened.enter_context(ThreadPoolExecutor(1, "log-writer"))
            self._reading = opened.enter_context(ThreadPoolExecutor(1, "log-reader"))
            self._opened = opened.pop_all()

    async def _on(self, thread: ThreadPoolExecutor, work: Callable[..., _T], *args: object) -> _T:
        try:
            return await asyncio.get_running_loop().run_in_executor(thread, work, *args)
        except sqlite3.Error as error:
            full = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
            raise (LogFull if full else LogError)(f"{self._path.name}: {error}") from None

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
                results = [type(error)(str(error)) for _ in group]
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
                    row = self._writer.execute("INSERT INTO entries (kind, data) VALUES (?, ?)", (kind, data))
                    results.append(row.lastrowid or 0)
        return results

    def _select(self, where: str, *values: int) -> list[Entry]:
        page, size = [], 0
        with closing(
            self._reader.execute(f"SELECT position, kind, data FROM entries WHERE {where}", values)
        ) as rows:
            for position, kind, data in rows:
                page.append(Entry(position, Kind(kind), data))
                size += len(data)
                if size > PAGE_BYTES:
                    break
        return page

    async def read(self, kind: Kind | None, after: int, limit: int = PAGE_ENTRIES) -> list[Entry]:
        # The unary plus keeps SQLite off the index, which would make it sort.
        where = f"{'kind = ?' if kind else '+kind <= ?'} AND position > ? ORDER BY position LIMIT ?"
        return await self._on(self._reading, self._select, where, kind or Kind.CLOSE, after, limit)

    async def last(self, kind: Kind) -> Entry | None:
        page = await self._on(self._reading, self._select, "kind = ? ORDER BY position DESC LIMIT 1", kind)
        return page[0] if page else None

    async def delete(self, positions: list[int]) -> None:
        def work() -> None:
            with transaction(self._writer):
                self._writer.executemany("DELETE FROM entries WHERE position = ?", zip(positions))

        await self._on(self._writing, work)

    async def scrub(self) -> list[str]:
        """Old pages stay, in the write-ahead log or the file, while any reader's snapshot has them."""

        def blocked() -> bool:
            (patience,) = self._writer.execute("PRAGMA busy_timeout").fetchone()
            self._writer.execute("PRAGMA busy_timeout = 20")  # appends wait meanwhile
            try:
                return bool(self._writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0])
            finally:
                self._writer.execute(f"PRAGMA busy_timeout = {patience}")

        deadline = time.monotonic() + READER_WAIT
        while await self._on(self._writing, blocked):
            if time.monotonic() > deadline:
                return [
                    f"Another program, such as a backup, is reading {self._path}, so the reports are still "
                    f"in that file or in {self._path.name}-wal. When it is done, run `admin erase` again."
                ]
            await asyncio.sleep(0.1)
        return []

    async def trim(self, kind: Kind, before: int) -> None:
        def work() -> int:  # a little at a time, so that acknowledgements keep flowing
            some = "SELECT position FROM entries WHERE kind = ? AND position < ? LIMIT 64"
            return self._writer.execute(
                f"DELETE FROM entries WHERE position IN ({some})", (kind, before)
            ).rowcount

        while await self._on(self._writing, work):
            pass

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
