"""Groups' tables in both logs, at the largest size, and one group's history."""

from contextlib import aclosing

import numpy as np
import pytest

from dpfilter.results.estimate import Estimate, GroupTable, group_places, group_table, of_nobody, with_groups
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.embedded import embedded
from dpfilter.server.log import Kind, records
from dpfilter.server.log.base import MAX_ENTRY
from dpfilter.server.log.groups import encode_groups
from dpfilter.server.log.published import Feed
from dpfilter.server.log.records import Published
from dpfilter.server.web import history
from dpfilter_sdk import StateError
from rigs.site import level


@pytest.fixture
def with_log(tmp_path, log_url):
    async def run(job):
        async with aclosing(await Folder.create(tmp_path / "a", level()).open_log(log_url)) as log:
            await job(log)

    with embedded() as loop:
        yield lambda job: loop.call(run(job))


def made_up(step, names, outputs=1, most=200):
    rng = np.random.default_rng(step)
    counts, numbers = rng.integers(1, most, (2, len(names))), rng.random((2, len(names), outputs))
    table = GroupTable(
        group_places(names), *counts, *numbers, *numbers * np.nan, np.zeros(len(names), np.uint8)
    )
    return Published(step, step, with_groups(Estimate(rng.random(outputs), np.eye(outputs), 1), table))


async def publish(log, *steps):
    entry = records.encode_estimates(steps)
    await log.append_large(Kind.GROUPS, encode_groups(steps, entry))
    await log.append(Kind.ESTIMATES, entry)


def test_the_largest_tables_come_back_exactly(with_log):
    names = [f"g{i}" for i in range(10_000)]
    steps = [made_up(step, names, 16, most) for step, most in enumerate([200, 2**20])]

    async def check(log):
        for each in steps:
            await publish(log, each)
        feed = Feed(log, 16, names)
        await feed.refresh()
        found = [estimate async for _, estimate in feed.read(groups=True)]
        for got, wanted in zip([*found, feed.latest[1]], [*steps, steps[1]], strict=True):
            np.testing.assert_equal(tuple(group_table(got)), tuple(group_table(wanted.estimate)))
        assert max([len(entry.data) async for entry in log.scan(Kind.GROUPS)]) <= MAX_ENTRY
        assert not any([estimate.groups async for _, estimate in feed.read()])

    with_log(check)


def test_a_groups_history_begins_with_the_groups_and_reads_only_so_many(with_log, monkeypatch):
    names = ["a", "b"]

    async def check(log):
        await log.append(Kind.ESTIMATES, records.encode_estimates([Published(0, 99, Estimate.of_nobody(1))]))
        for step in range(100, 130, 3):
            await publish(log, *(made_up(step + i, names) for i in range(3)))
        await publish(log, Published(130, 138, of_nobody(1, group_places(names))), made_up(139, names))
        read = history.History(log, 1, names).read
        steps, thinned = await read(0, 139, 100, "b")
        assert [step for step, _ in steps] == list(range(100, 140)) and not thinned
        assert all(own.participants == 0 for _, own in steps[30:39])
        assert all(own.value == made_up(step, names).estimate.groups["b"].value for step, own in steps[:30])
        assert await read(0, 139, 100, "c") == await read(0, 50, 100, "a") == ([], False)
        monkeypatch.setattr(history, "GROUP_NUMBERS", 20)  # ten steps' worth
        steps, thinned = await read(0, 139, 100, "a")
        assert thinned and len(steps) < 20 and (steps[0][0], steps[-1][0]) == (100, 139)

    with_log(check)


def test_a_newer_format_is_refused(with_log):
    async def check(log):
        await log.append_large(Kind.GROUPS, b"\x02")
        await log.append(Kind.ESTIMATES, records.encode_estimates([made_up(0, ["a"])]))
        with pytest.raises(StateError, match="newer dpfilter"):
            await Feed(log, 1, ["a"]).refresh()

    with_log(check)
