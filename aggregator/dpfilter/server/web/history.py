"""The estimates of a range of any length, for a chart: so many points at most, at a bounded cost.

Every point is a published estimate, never an average. A moderate range is read whole, and thinned so
that its peaks, gaps and untrusted stretches stay. A longer one is sampled first, and can lose brief ones.
"""

from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np

from dpfilter.results.estimate import Estimate

from ..log import Entry, Kind, Log, records
from ..log.groups import GroupReader
from ..log.published import last_estimates_before

MAX_SCANNED = 20_000  # steps of the fleet that are read one after another
MAX_SAMPLED = 2000  # entries that are looked up one by one, as those with groups always are
GROUP_NUMBERS = 4_000_000  # estimates of groups that one request may read, about 150 MB
WATCHED = 4  # how many of the study's names keep their peaks
FEWEST_POINTS = 20

Steps = list[tuple[int, Estimate]]


def narrowed(steps: Iterable[tuple[int, Estimate]], group: str | None) -> Steps:
    """One group's own estimates, at the steps that have it; or the fleet's."""
    if group is None:
        return list(steps)
    found = ((step, estimate.groups.get(group)) for step, estimate in steps)
    return [(step, own) for step, own in found if own]


class History:
    def __init__(self, log: Log, outputs: int, groups: Sequence[str]) -> None:
        self._log, self._outputs = log, outputs
        self._groups = GroupReader(log, outputs, groups)

    async def read(self, first: int, last: int, points: int, group: str | None) -> tuple[Steps, bool]:
        """The estimates, and whether any were left out. `last` must be published."""
        after = await last_estimates_before(self._log, self._outputs, first)
        if group is not None:
            if not (oldest := await self._groups.oldest()):
                return [], False
            after = max(after, oldest - 1)
        head = await self._log.read(Kind.ESTIMATES, after, limit=1)
        if not head or (first := max(first, records.decode_step(head[0].data))) > last:
            return [], False
        before_tail = max(after, await last_estimates_before(self._log, self._outputs, last))
        if not (tail := await self._log.read(Kind.ESTIMATES, before_tail, limit=1)):
            return [], False  # a replica is behind

        scanned, sampled = MAX_SCANNED, MAX_SAMPLED
        if group is not None:
            groups = len((await self._groups.decode(tail[0], before_tail))[-1].estimate.groups)
            scanned = sampled = max(2, min(sampled, GROUP_NUMBERS // max(1, groups * self._outputs)))
        count = last - first + 1
        # Halving ends with gaps of between half a stride and a whole one.
        stride = 1 if count <= scanned else -(-2 * count // sampled)
        entries = (
            self._scanned(after, tail[0].position)
            if stride == 1
            else self._sampled((after, head[0]), (before_tail, tail[0]), stride)
        )
        steps: Steps = []
        async for start, entry in entries:
            if group is None:
                rows = self._fleet_rows(entry, first, last, stride)
            else:
                rows = await self._groups.decode(entry, start)
            steps += narrowed(_spaced(rows, first, last, stride), group)
        return (steps, stride > 1) if len(steps) <= points else (_outline(steps, points), True)

    def _fleet_rows(self, entry: Entry, first: int, last: int, stride: int) -> list[records.Published]:
        """Only those that `_spaced` takes a step of, since an entry can hold thousands."""
        rows = records.estimate_rows(entry.data, self._outputs)
        if len(rows) > 2:
            rows = rows[(rows["last"] >= first) & (rows["first"] <= last)]
            wanted = rows["last"] // stride > (rows["first"] - 1) // stride
            wanted[:1] = wanted[-1:] = True
            rows = rows[wanted]
        return records.published_in(rows)

    async def _scanned(self, after: int, end: int) -> AsyncIterator[tuple[int, Entry]]:
        """Each entry, and the position after which to look for its groups."""
        async for entry in self._log.scan(Kind.ESTIMATES, after, end):
            yield after, entry
            after = entry.position

    async def _sampled(
        self, head: tuple[int, Entry], tail: tuple[int, Entry], stride: int
    ) -> AsyncIterator[tuple[int, Entry]]:
        """Like `_scanned`, but it halves the log between two entries only until they are a stride apart."""

        async def between(left: Entry, right: Entry) -> AsyncIterator[tuple[int, Entry]]:
            left_ends = records.estimate_rows(left.data, self._outputs)["last"][-1]
            end = right.position if records.decode_step(right.data) - left_ends > stride else left.position
            while end - left.position > 1:
                middle = (left.position + end - 1) // 2
                page = await self._log.read(Kind.ESTIMATES, middle, limit=1)
                if page and page[0].position < end:
                    async for each in between(left, page[0]):
                        yield each
                    yield middle - 1, page[0]  # if its groups began earlier still, the step is left out
                    async for each in between(page[0], right):
                        yield each
                    return
                end = middle + 1

        yield head
        if tail[1].position > head[1].position:
            async for each in between(head[1], tail[1]):
                yield each
            yield tail


def _spaced(
    rows: Sequence[records.Published], first: int, last: int, stride: int
) -> Iterator[tuple[int, Estimate]]:
    """Of one entry's steps within the range: its two ends, and the multiples of the stride."""
    ends = max(first, rows[0].first), min(last, rows[-1].last)
    for row in rows:
        low, high = max(row.first, first), min(row.last, last)
        steps = {*range(low + -low % stride, high + 1, stride), *(end for end in ends if low <= end <= high)}
        yield from ((step, row.estimate) for step in sorted(steps))


def _outline(steps: Steps, points: int) -> Steps:
    """The two ends, and from each of equal stretches its lowest and highest, an empty and a doubted step."""
    values = np.array([estimate.value[:WATCHED] for _, estimate in steps])
    empty = np.isnan(values)
    doubted = np.array([not (estimate.trusted and estimate.complete) for _, estimate in steps])
    # Each column is least at a step that is worth keeping.
    scores = np.c_[np.where(empty, np.inf, values), np.where(empty, np.inf, -values), ~empty[:, 0], ~doubted]
    first, count = steps[0][0], steps[-1][0] - steps[0][0] + 1
    stretches, kept = (points - 2) // scores.shape[1], {0, len(steps) - 1}
    for _, stretch in groupby(range(len(steps)), lambda i: (steps[i][0] - first) * stretches // count):
        places = list(stretch)
        kept.update((places[0] + scores[places].argmin(axis=0)).tolist())
    return [steps[i] for i in sorted(kept)]
