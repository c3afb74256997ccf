"""Packing, erasure and retention on both logs, cut short at every point and raced by readers and rivals."""

import asyncio
import itertools
import math
import os
import sqlite3
from contextlib import aclosing, closing, suppress

import numpy as np
import pytest

from dpfilter.server.archive import backlog, checkpoints
from dpfilter.server.archive.checkpoints import load_checkpoint, read_horizon, save_checkpoint
from dpfilter.server.archive.copying import copy_log
from dpfilter.server.archive.packing import Archive, archived_reports
from dpfilter.server.estimator.recompute import spooled
from dpfilter.server.log import Conflict, Kind, LogFull, control, records
from dpfilter.server.log.backends.jetstream import JetStreamLog
from dpfilter.server.log.backends.sqlite import _SCHEMA, SqliteLog
from dpfilter.server.log.base import NatsSettings
from dpfilter.server.registry.registry import Registry
from dpfilter_sdk import StateError
from dpfilter_sdk.storage import open_database
from rigs.site import level

STUDY = level()
DTYPE = records.report_dtype(STUDY)
WRITES = ("append", "delete", "trim")


@pytest.fixture
def new_log(tmp_path, log_url):
    async def opened():
        name = f"s{os.urandom(6).hex()}"
        (tmp_path / name).mkdir()
        if log_url:
            return aclosing(await JetStreamLog.connect(log_url, NatsSettings(name)))
        return aclosing(SqliteLog(tmp_path / name / "log.db"))

    return opened


async def fill(log, steps, ids=range(4)):
    """Reports that are early, late and repeated with other values. Returns each with its arrival."""
    rng, sent = np.random.default_rng(steps[0]), []
    for step in steps:
        await log.append(Kind.CLOSE, records.STEP.pack(step - 1))
        for _ in range(2):
            rows = np.zeros(len(ids), DTYPE)
            rows["id"], rows["step"] = ids, step + rng.integers(-2, 2, len(ids))
            rows["values"][:, 0] = rng.integers(0, 1000, len(ids))
            end = await log.append(Kind.REPORTS, rows.tobytes())
            sent += [(step - 1, row) for row in rows]
    await save_checkpoint(log, end, snapshot("state machine"))
    return sent, end


def first_of_each(sent):
    found = {}
    for arrival, row in sent:
        found.setdefault((row["step"], row["id"]), (row.tobytes(), row["step"] <= arrival))
    return [found[key] for key in sorted(found)]


async def exported(log):
    async with spooled(log, STUDY) as spool:
        return [(row.tobytes(), late) for chunk in spool.chunks() for row, late in zip(*chunk, strict=True)]


async def held_ids(log):
    packed = [each.rows async for each in archived_reports(log, STUDY)]
    plain = [np.frombuffer(entry.data, DTYPE) async for entry in log.scan(Kind.REPORTS)]
    return {who for rows in packed + plain for who in rows["id"].tolist()}


def archive_of(log):
    return Archive(log, Registry(log, STUDY))


async def erase(log, who, checkpoint, archive=None):
    await log.append(Kind.CONTROL, control.encode(control.Erase(id=who)))
    await (archive or archive_of(log)).erase([who], checkpoint)
    await log.append(Kind.CONTROL, control.encode(control.Erased(ids=[who])))


class Crash(Exception):
    pass


async def crash():
    raise Crash


async def interrupted(log, methods, number, interruption, work):
    """Do the work, with an interruption before one of its calls to the log. False if it has too few."""
    calls, happened = itertools.count(), []

    def wrapped(method):
        async def call(*args, **options):
            if next(calls) == number:
                happened.append(True)
                await interruption()
            return await method(*args, **options)

        return call

    vars(log).update({name: wrapped(getattr(log, name)) for name in methods})
    with suppress(Crash):
        await work()
    for name in methods:
        delattr(log, name)
    return bool(happened)


def at_every_point(new_log, trial):
    async def trials():
        for point in itertools.count():
            async with await new_log() as log:
                if not await trial(log, point):
                    break
        return point

    assert asyncio.run(trials()) >= 3


def test_packing_may_crash_at_any_point(new_log, monkeypatch):
    monkeypatch.setattr(backlog, "BUCKET", backlog.SMALLEST // 2)

    async def trial(log, point):
        sent, end = await fill(log, range(10, 14))
        crashed = await interrupted(log, WRITES, point, crash, lambda: archive_of(log).pack(end, 0))
        assert await exported(log) == first_of_each(sent)
        await archive_of(log).pack(end, 0)
        assert await exported(log) == first_of_each(sent) and not await log.last(Kind.REPORTS)
        return crashed

    at_every_point(new_log, trial)


def test_interim_packs_are_replaced_by_one_and_that_may_crash_at_any_point(new_log, monkeypatch):
    monkeypatch.setattr(backlog, "INTERIM", 0)

    async def trial(log, point):
        archive, sent = archive_of(log), []
        for count in (1, 2):  # both parts hold repeats that arrived at step 11
            more, end = await fill(log, range(8 + 2 * count, 11 + 2 * count))
            sent += more
            assert not await archive.pack(end, math.inf) and not await log.last(Kind.REPORTS)
            assert len(await log.read(Kind.ARCHIVE, 0)) == count and await exported(log) == first_of_each(
                sent
            )
        more, end = await fill(log, range(15, 16))
        crashed = await interrupted(log, WRITES, point, crash, lambda: archive.pack(end, 0))
        assert await exported(log) == first_of_each(sent + more)
        assert crashed or len(await log.read(Kind.ARCHIVE, 0)) == 1
        return crashed

    at_every_point(new_log, trial)


@pytest.mark.parametrize("removal", ["erasure", "rival's erasure", "retention"])
def test_what_was_removed_from_an_interim_pack_does_not_return_with_the_batch(new_log, monkeypatch, removal):
    monkeypatch.setattr(backlog, "INTERIM", 0)

    async def work():
        async with await new_log() as log:
            (sent, end), archive = await fill(log, range(10, 14)), archive_of(log)
            await archive.pack(end, math.inf)
            if removal == "retention":
                await archive.expire(12, end)
                sent = [each for each in sent if each[0] >= 11]
            else:
                await erase(log, 2, end, archive if removal == "erasure" else None)
                sent = [each for each in sent if each[1]["id"] != 2]
            more, end = await fill(log, range(14, 15), [0])
            assert await archive.pack(end, 0) and await exported(log) == first_of_each(sent + more)
            assert (2 in await held_ids(log)) == (removal == "retention")

    asyncio.run(work())


def test_a_batch_is_not_packed_again_when_only_its_removal_failed(new_log):
    async def work():
        async with await new_log() as log:
            (_, end), archive = await fill(log, range(10, 12)), archive_of(log)
            await checkpoints.advance_horizon(log, end)
            assert await interrupted(log, ["trim"], 0, crash, lambda: archive.pack(end, 0))
            assert await log.last(Kind.REPORTS) and not await archive.pack(end, 0)
            assert not await log.last(Kind.REPORTS) and len(await log.read(Kind.ARCHIVE, 0)) == 1

    asyncio.run(work())


def test_erasure_and_retention_may_crash_at_any_point(new_log):
    async def trial(log, point):
        sent, end = await fill(log, range(10, 14))
        await archive_of(log).pack(end, 0)
        more, end = await fill(log, range(14, 16))

        async def work():
            await erase(log, 2, end)
            await archive_of(log).expire(12, end)

        crashed = await interrupted(log, WRITES, point, crash, work)
        await work()
        kept = [(arrival, row) for arrival, row in sent + more if row["id"] != 2 and arrival >= 11]
        assert await exported(log) == first_of_each(kept) and await held_ids(log) == {0, 1, 3}
        return crashed

    at_every_point(new_log, trial)


def test_only_what_a_checkpoint_covers_is_packed_and_only_when_it_is_due(new_log, monkeypatch):
    monkeypatch.setattr(backlog, "BUCKET", 500)
    monkeypatch.setattr(backlog, "SMALLEST", 2000)
    monkeypatch.setattr("dpfilter.server.archive.packing.WORTH_PACKING", 0)

    async def work():
        async with await new_log() as log:
            (sent, covered), archive = await fill(log, range(10, 13)), archive_of(log)
            more, end = await fill(log, range(13, 30))
            assert not await archive.pack(covered, 3) and await archive.pack(covered, 2)
            assert len([entry async for entry in log.scan(Kind.REPORTS)]) == 2 * 17
            assert [await archive.pack(end, math.inf) for _ in range(3)] == [True, True, False]
            for before in (15, 16, 27):  # the last cuts into what waits to be packed
                await archive.expire(before, end)
                kept = first_of_each(each for each in sent + more if each[0] >= before - 1)
                assert await exported(log) == kept
            assert await archive.pack(end, 0) and await exported(log) == kept

    asyncio.run(work())


@pytest.mark.parametrize("reader", ["export", "copy"])
def test_a_reader_misses_nothing_whenever_reports_are_moved(new_log, reader):
    async def trial(log, point):
        sent, end = await fill(log, range(10, 12))
        await archive_of(log).pack(end, 0)
        sent += (await fill(log, range(12, 14)))[0]
        wanted = {each for each in first_of_each(sent) if np.frombuffer(each[0], DTYPE)["id"] != 2}

        async def move():
            _, end = await fill(log, range(20, 21))
            await archive_of(log).pack(end, 0)
            await erase(log, 2, end)

        async def read():
            if reader == "export":
                assert wanted <= set(await exported(log))
                return
            async with await new_log() as copy:
                await copy_log(log, copy)
                assert wanted <= set(await exported(copy))
                covered, _ = await load_checkpoint(copy)
                closings = [entry async for entry in copy.scan(Kind.CLOSE, end=covered)]
                async for packed in archived_reports(copy, STUDY):
                    assert (packed.arrivals <= records.decode_step(closings[-1].data)).all()

        return await interrupted(log, ["read", "last"] if reader == "export" else ["read"], point, move, read)

    at_every_point(new_log, trial)


def test_a_rival_that_is_packing_cannot_undo_an_erasure(new_log):
    async def trial(log, point):
        sent, end = await fill(log, range(10, 12))

        async def rival():
            with suppress(Conflict):
                await archive_of(log).pack(end, 0)

        raced = await interrupted(log, [*WRITES, "last"], point, lambda: erase(log, 2, end), rival)
        if raced:
            assert await held_ids(log) == {0, 1, 3}
            assert await exported(log) == first_of_each(each for each in sent if each[1]["id"] != 2)
        return raced

    at_every_point(new_log, trial)


def snapshot(name):
    """A zip file that holds only its comment."""
    return b"PK\5\6" + bytes(16) + len(name).to_bytes(2, "little") + name.encode()


def test_a_rival_cannot_replace_a_checkpoint_with_an_older_one(new_log):
    async def work():
        async with await new_log() as log:
            await save_checkpoint(log, 50, snapshot("newer"))
            for position in (50, 20):
                await checkpoints.advance_horizon(log, position)
            await save_checkpoint(log, 20, snapshot("older"))
            assert (await load_checkpoint(log), await read_horizon(log)) == ((50, snapshot("newer")), 50)
            await save_checkpoint(log, 50, snapshot("again"))
            assert [each.data[8:] async for each in log.scan_large(Kind.CHECKPOINT)] == [snapshot("again")]
            await log.trim(Kind.CHECKPOINT, await log.end(Kind.CHECKPOINT) + 1)
            with pytest.raises(StateError, match="lost the checkpoint"):
                await load_checkpoint(log)

    asyncio.run(work())


def test_a_full_log_packs_what_fits_and_so_makes_room(tmp_path):
    async def work():
        async with aclosing(SqliteLog(tmp_path / "log.db")) as log:
            (sent, end), archive = await fill(log, range(10, 50), range(200)), archive_of(log)
            log._pragma(f"max_page_count = {log._pragma('page_count') + 2}")
            with pytest.raises(LogFull):
                await archive.pack(end, 0)
            assert not await log.last(Kind.ARCHIVE)
            for _ in range(40):
                with suppress(LogFull):
                    await archive.pack(end, 0)
            assert not await log.last(Kind.REPORTS) and await exported(log) == first_of_each(sent)

    asyncio.run(work())


@pytest.mark.parametrize("release", [1, 2])
def test_the_file_shrinks_in_place(tmp_path, release):
    path = tmp_path / "log.db"
    if release == 1:
        with closing(open_database(path, _SCHEMA, 1)) as db:
            db.execute("INSERT INTO entries (kind, data) VALUES (3, ?)", [records.STEP.pack(0)])

    def size():
        return sum(each.stat().st_size for each in tmp_path.glob("log.db*"))

    async def work():
        async with aclosing(SqliteLog(path)) as log:
            inode, sent = path.stat().st_ino, []
            for steps in (range(10, 40), range(40, 70)):
                more, end = await fill(log, steps, range(500))
                before, sent = size(), sent + more
                while await archive_of(log).pack(end, 0):
                    await log.reclaim()
                assert size() < before / 5 and path.stat().st_ino == inode
            assert await exported(log) == first_of_each(sent)

    asyncio.run(work())
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
