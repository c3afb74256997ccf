"""Reading published estimates. Each reader has its own place in the log, so a slow one holds nobody up."""

import asyncio
from collections.abc import AsyncGenerator

from dpfilter.estimate import Estimate

from . import Kind, Log, records
from .retry import persist


class Feed:
    def __init__(self, log: Log, outputs: int) -> None:
        self.latest: tuple[int, Estimate] | None = None
        self._log, self._outputs = log, outputs
        self._position = 0
        self._changed = asyncio.Event()

    async def refresh(self) -> None:
        entry = await self._log.last(Kind.ESTIMATES)
        if entry and entry.position > self._position:
            newest = records.decode_estimates(entry.data, self._outputs)[-1]
            self._position, self.latest = entry.position, (newest.last, newest.estimate)
            self._changed.set()
            self._changed = asyncio.Event()

    async def run(self) -> None:
        while True:
            await persist(self.refresh)
            await self._log.wait(Kind.ESTIMATES, 0.1)

    async def read(
        self, first: int = 0, last: int | None = None, *, follow: bool = False
    ) -> AsyncGenerator[tuple[int, Estimate]]:
        """The steps from `first` to `last` that are published; with `follow`, later ones as they come."""
        position = max(
            0, await self._log.seek(Kind.ESTIMATES, lambda e: records.decode_step(e.data) <= first) - 1
        )
        while True:
            async for entry in self._log.scan(Kind.ESTIMATES, position):
                position = entry.position
                for published in records.decode_estimates(entry.data, self._outputs):
                    for item in records.each_step(published, first, last):
                        yield item
                        if not item[0] % 256:  # a week with nobody present is one entry, and many steps
                            await asyncio.sleep(0)
                    if last is not None and published.last >= last:
                        return
            if not follow:
                return
            while self._position <= position:
                await self._changed.wait()
