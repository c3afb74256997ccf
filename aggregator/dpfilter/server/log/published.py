"""Reading published estimates. Each reader has its own place in the log, so a slow one holds nobody up."""

import asyncio
from collections.abc import AsyncGenerator, Sequence

from dpfilter.results.estimate import Estimate
from dpfilter_sdk import Study

from . import Entry, Kind, Log, records
from .control import StudyText, select
from .groups import GroupReader
from .retry import persist


async def last_estimates_before(log: Log, outputs: int, step: int) -> int:
    """The position of the last ESTIMATES entry whose steps all come before this one, or 0."""
    return await log.seek(
        Kind.ESTIMATES, lambda e: int(records.estimate_rows(e.data, outputs)["last"][-1]) < step
    )


async def last_published(log: Log, study: Study) -> tuple[int, int]:
    """The position and last step of the latest estimates; 0 and -1 if there are none."""
    if not (entry := await log.last(Kind.ESTIMATES)):
        return 0, -1
    return entry.position, records.decode_estimates(entry.data, len(study.names))[-1].last


async def expire_groups(log: Log, study: Study, before_step: int) -> None:
    """Remove the groups' estimates of the steps before this one. The fleet's stay."""
    if await log.last(Kind.GROUPS):
        await log.trim(Kind.GROUPS, await last_estimates_before(log, len(study.names), before_step))


async def latest_study(log: Log, given: Study) -> Study:
    """The study in force. A folder's own is older if another copy of the folder did the retuning."""
    texts = [each.text async for entry in log.scan(Kind.CONTROL) if (each := select(StudyText, entry))]
    return Study.loads(texts[-1], "the log's study") if texts and texts[-1] != given.text else given


class Feed:
    """`groups` are the study's, if it has any. Those that it had earlier or gains later are found too."""

    def __init__(self, log: Log, outputs: int, groups: Sequence[str] = ()) -> None:
        self.latest: tuple[int, Estimate] | None = None  # with its groups
        self._log, self._outputs = log, outputs
        self._groups = GroupReader(log, outputs, groups)
        self._position = 0
        self._changed = asyncio.Event()

    async def refresh(self) -> None:
        entry = await self._log.last(Kind.ESTIMATES)
        if not entry or entry.position <= self._position:
            return
        if await self._log.end(Kind.GROUPS) > self._position:
            newest = (await self._groups.decode(entry, await self._before(entry)))[-1]
        else:
            newest = records.decode_estimates(entry.data, self._outputs)[-1]
        if entry.position > self._position:  # another refresh may have overtaken this one
            self._position, self.latest = entry.position, (newest.last, newest.estimate)
            self._changed.set()
            self._changed = asyncio.Event()

    async def _before(self, entry: Entry) -> int:
        """The position of the estimates before these. Mostly they are the ones that were the latest."""
        known = self._position
        if await self._log.read(Kind.ESTIMATES, known, limit=1) == [entry]:
            return known
        return await self._log.seek(Kind.ESTIMATES, lambda other: other.position < entry.position)

    async def run(self) -> None:
        while True:
            await persist(self.refresh)
            await self._log.wait(Kind.ESTIMATES, 0.1)

    async def read(
        self, first: int = 0, last: int | None = None, *, follow: bool = False, groups: bool = False
    ) -> AsyncGenerator[tuple[int, Estimate]]:
        """The steps from `first` to `last` that are published; with `follow`, later ones as they come.

        With `groups`, an estimate has its groups, unless they have expired or the study had none then.
        """
        position = await last_estimates_before(self._log, self._outputs, first)
        while True:
            end = await self._log.end(Kind.ESTIMATES)
            oldest = await self._groups.oldest() if groups else None
            async for entry in self._log.scan(Kind.ESTIMATES, position, end):
                rows = records.decode_estimates(entry.data, self._outputs)
                wanted = any(records.steps_of(row, first, last) for row in rows)
                if wanted and oldest and oldest < entry.position:
                    rows = await self._groups.decode(entry, position)
                position = entry.position
                for published in rows:
                    for step in records.steps_of(published, first, last):
                        yield step, published.estimate
                        if not step % 256:  # a week with nobody present is one entry, and many steps
                            await asyncio.sleep(0)
                    if last is not None and published.last >= last:
                        return
            if not follow:
                return
            while self._position <= position:
                await self._changed.wait()
