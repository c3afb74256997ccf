"""One contract, for both logs."""

import asyncio
import os
from contextlib import aclosing

import pytest

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.log import Conflict, Kind
from dpfilter.server.log.base import MAX_ENTRY
from rigs.site import level


@pytest.fixture
def run(tmp_path, log_url):
    folder = Folder.create(tmp_path / "folder", level(), ["127.0.0.1:0"])

    def run(work):
        async def opened():
            async with aclosing(await folder.open_log(log_url)) as log:
                return await work(log)

        return asyncio.run(opened())

    return run


async def data(log, kind, after=0):
    return [entry.data async for entry in log.scan(kind, after)]


def test_entries_come_back_in_order_after_reopening(run):
    kinds = [Kind.CONTROL, Kind.REPORTS, Kind.ESTIMATES, Kind.CLOSE, Kind.REPORTS]

    async def write(log):
        assert await log.last(Kind.REPORTS) is None
        assert await log.read(None, 0) == []
        return [await log.append(kind, bytes([i])) for i, kind in enumerate(kinds)]

    positions = run(write)
    assert positions == sorted(set(positions))

    async def read(log):
        assert await data(log, None) == [b"\0", b"\1", b"\3", b"\4"]
        assert await data(log, Kind.REPORTS, positions[1]) == [b"\4"]
        assert await log.last(Kind.ESTIMATES) == (positions[2], Kind.ESTIMATES, b"\2")
        assert len(await log.read(None, 0, limit=2)) == 2

    run(read)


def test_concurrent_appends_all_land_once_across_pages(run):
    async def work(log):
        sent = [i.to_bytes(2) for i in range(1100)]
        for at in range(0, len(sent), 100):
            await asyncio.gather(*(log.append(Kind.REPORTS, each) for each in sent[at : at + 100]))
        assert await data(log, Kind.REPORTS) == sent

    run(work)


def test_exactly_one_conditional_append_wins(run):
    async def work(log):
        after = 0
        for _ in range(3):
            await log.append(Kind.REPORTS, b"another kind does not count")
            rivals = (log.append(Kind.ESTIMATES, b"x", after=after) for _ in range(5))
            results = await asyncio.gather(*rivals, return_exceptions=True)
            (after,) = [result for result in results if not isinstance(result, Conflict)]
        assert len(await data(log, Kind.ESTIMATES)) == 3

    run(work)


def test_removal_spares_the_rest_and_frees_no_position(run):
    async def work(log):
        await log.append(Kind.CONTROL, b"kept")
        positions = [await log.append(Kind.REPORTS, bytes([i])) for i in range(5)]
        await log.trim(Kind.REPORTS, 0)
        await log.trim(Kind.REPORTS, positions[2])
        await log.delete([positions[4], positions[4]])
        assert await data(log, None) == [b"kept", b"\2", b"\3"]
        assert await log.append(Kind.REPORTS, b"new") > positions[4]

    run(work)


def test_large_values_travel_in_parts_and_a_torn_one_is_ignored(run):
    async def work(log):
        whole, torn = os.urandom(6 * MAX_ENTRY), os.urandom(MAX_ENTRY + 1)
        await log.append_large(Kind.CHECKPOINT, torn)
        await log.delete([await log.end(Kind.CHECKPOINT)])
        await log.append_large(Kind.CHECKPOINT, whole)
        assert [entry.data == whole async for entry in log.scan_large(Kind.CHECKPOINT)] == [True]

    run(work)


def test_seek_finds_the_last_entry_of_a_prefix(run):
    async def work(log):
        positions = [0]
        for i in range(1, 12):
            positions.append(await log.append(Kind.CLOSE, bytes([i])))
            await log.append(Kind.REPORTS, b"between")
        for i, position in enumerate(positions):
            assert await log.seek(Kind.CLOSE, lambda entry, i=i: entry.data[0] <= i) == position

    run(work)


def test_a_lone_process_takes_and_keeps_the_lease(run):
    async def work(log):
        assert [await log.lead() for _ in range(3)] == [True] * 3

    run(work)


def test_a_cancellation_is_never_swallowed(run):
    async def work(log):
        async def busy():
            while True:
                await log.append(Kind.REPORTS, b"x")
                await log.read(None, 0, limit=3)

        for turns in range(150):
            task = asyncio.create_task(busy())
            for _ in range(turns):
                await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task], timeout=5)
            assert task.cancelled()

    run(work)
