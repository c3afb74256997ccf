"""Groups' tables in both logs, at the largest size, and one group's history."""

import struct
from contextlib import aclosing

import numpy as np
import pytest

from dpfilter.results.doubts import Doubt
from dpfilter.results.estimate import (
    Estimate,
    GroupTable,
    group_places,
    group_table,
    lacking_reports,
    of_nobody,
    with_enrolled,
    with_groups,
    with_plain,
)
from dpfilter.results.json_rows import json_groups, json_row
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
    counts, numbers = rng.integers(1, most, (3, len(names))), rng.random((4, len(names), outputs))
    causes = rng.integers(0, len(Doubt), len(names), np.uint8)
    table = GroupTable(group_places(names), *counts[:2], *numbers, causes, counts[2])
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
        await log.append_large(Kind.GROUPS, b"\x03")
        await log.append(Kind.ESTIMATES, records.encode_estimates([made_up(0, ["a"])]))
        with pytest.raises(StateError, match="newer dpfilter"):
            await Feed(log, 1, ["a"]).refresh()
        await log.append(Kind.ESTIMATES, bytes(100) + b"\x04")
        with pytest.raises(StateError, match="format 4, from a newer dpfilter"):
            await Feed(log, 1).refresh()

    with_log(check)


def test_a_groups_step_takes_36_bytes():
    steps = [made_up(0, [f"g{i}" for i in range(1000)])]
    assert len(encode_groups(steps, b"")) < 36 * 1000 + 50


def test_every_figure_comes_back_also_with_nobody_present(with_log):
    some = with_plain(made_up(0, ["a", "b"]).estimate, np.array([1.5]), np.array([0.25]))
    nobody = with_enrolled(of_nobody(1, group_places(["a", "b"])), 300, np.array([0, 300]))
    estimates = [some, lacking_reports(some, complete=True, lack=Doubt.REJECTED), nobody]
    estimates.append(lacking_reports(nobody, complete=False))

    async def check(log):
        await publish(log, *(Published(step, step, each) for step, each in enumerate(estimates)))
        found = [each async for _, each in Feed(log, 1, ["a", "b"]).read(groups=True)]
        for form in json_groups, lambda each: json_row(0, 1.0, each):
            assert [*map(form, found)] == [*map(form, estimates)]

    with_log(check)


def test_the_doubts_of_release_2_are_read_from_its_flags_and_its_misfit():
    def row(misfit, trusted, complete):
        bits = (
            struct.pack("<d", misfit)
            if isinstance(misfit, float)
            else struct.pack("<Q", 0x7FF8 << 48 | misfit)
        )
        return struct.pack("<4q", 5, 5, 3, 2) + bits + struct.pack("<??dd", trusted, complete, 7.0, 4.0)

    cases = {
        Doubt.NONE: (0, True, False),
        Doubt.MISFIT: (9.5, False, True),
        Doubt.DISCARDED: (0, False, True),
        Doubt.REJECTED: (1, False, True),
        Doubt.WITHHELD: (2, False, True),
        Doubt.LOST: (0, False, False),
    }
    found = records.decode_estimates(b"".join(row(*case) for case in cases.values()), 1)
    assert [each.estimate.doubt for each in found] == [cause.sentence for cause in cases]
    last = found[-1].estimate
    assert (last.participants, last.reports, *last.value, *last.std, last.enrolled) == (3, 2, 7, 2, None)
