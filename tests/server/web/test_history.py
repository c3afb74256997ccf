"""Long ranges, thinned for a chart."""

import asyncio
import math
from itertools import pairwise

import numpy as np
import pytest

from dpfilter.results.doubts import Doubt
from dpfilter.results.estimate import Estimate, GroupTable, group_places, of_nobody, with_groups
from dpfilter.server.log import Kind, records
from dpfilter.server.log.backends.sqlite import SqliteLog
from dpfilter.server.log.groups import encode_groups
from dpfilter.server.web import history

GROUPS = ["a", "b"]


def published(step, value=None, trusted=True):
    """The fleet has the value, or else the sine of the step. Its groups have one and two more."""
    value, two = np.array([math.sin(step) if value is None else value]), np.ones(2, np.int64)
    numbers = value + np.array([[1], [2]]), np.ones((2, 1))
    table = GroupTable(
        group_places(GROUPS), two, two, *numbers, *numbers, np.full(2, Doubt.MISFIT * (not trusted))
    )
    return records.Published(step, step, with_groups(Estimate(value, np.eye(1), 2, 2, 1.0, trusted), table))


def nobody(first, last):
    return records.Published(first, last, of_nobody(1, group_places(GROUPS)))


class CountingLog(SqliteLog):
    entries_read = 0

    async def read(self, *args, **options):
        page = await super().read(*args, **options)
        self.entries_read += len(page)
        return page


def read(tmp_path, entries, *requests):
    """For each request: its estimates by step, whether they are thinned, and how many entries it read."""

    async def run():
        log, appends, found = CountingLog(tmp_path / "log.db"), [], []
        for i, rows in enumerate(entries):
            data = records.encode_estimates(rows)
            reports = [(Kind.REPORTS, b"")] * (1 + 4 * i // len(entries))  # the fleet grows
            appends += [*reports, (Kind.GROUPS, encode_groups(rows, data)), (Kind.ESTIMATES, data)]
        await asyncio.gather(
            *(log.append_large(*each) if each[0] == Kind.GROUPS else log.append(*each) for each in appends)
        )
        for request in requests:
            log.entries_read = 0
            steps, thinned = await history.History(log, 1, GROUPS).read(*request)
            assert all(a < b for (a, _), (b, _) in pairwise(steps))
            found.append((dict(steps), thinned, log.entries_read))
        await log.aclose()
        return found

    return asyncio.run(run())


@pytest.mark.parametrize(("group", "offset"), [(None, 0), ("b", 2)])
def test_thinning_keeps_peaks_gaps_and_doubt(tmp_path, group, offset):
    odd = {333: published(333, 9.0), 334: published(334, -9.0), 601: published(601, 0.0, False)}
    rows = [(odd | {777: nobody(777, 777)}).get(step) or published(step) for step in range(100, 1000)]
    entries = [rows[at : at + 3] for at in range(0, len(rows), 3)]
    requests = (0, 999, 40, group), (110, 129, 20, group), (0, 99, 20, group)
    (long, thinned, _), short, before = read(tmp_path, entries, *requests)
    assert thinned and 20 <= len(long) <= 40 and {100, 333, 334, 601, 777, 999} <= long.keys()
    assert [step for step, each in long.items() if not each.trusted] == [601]
    for step, each in long.items():
        np.testing.assert_equal(each.value, rows[step - 100].estimate.value + offset)
    assert list(short[0]) == list(range(110, 130)) and not short[1]
    assert before[:2] == ({}, False)


@pytest.mark.parametrize(("group", "offset"), [(None, 0), ("a", 1)])
def test_a_longer_range_costs_no_more(tmp_path, monkeypatch, group, offset):
    monkeypatch.setattr(history, "MAX_SCANNED", 100)
    monkeypatch.setattr(history, "MAX_SAMPLED", 100)
    entries = [[published(step)] for step in range(2000)]
    entries += [[published(step) for step in range(2000, 4000)], [nobody(4000, 10**12)]]
    *ranges, (empty, _, _) = read(
        tmp_path, entries, *((7, last, 1000, group) for last in (499, 3999, 10**12))
    )
    for (steps, thinned, cost), last in zip(ranges, (499, 3999), strict=True):
        assert thinned and cost < 400 and (min(steps), max(steps)) == (7, last)
        assert max(np.diff(list(steps))) <= last / 25
        assert all(each.value[0] == math.sin(step) + offset for step, each in steps.items())
    assert len(empty) <= 100 and np.isnan(empty[10**12].value[0])
