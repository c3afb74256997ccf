"""Forecasts from the latest published step, in any process that can read the log.

They come from a ledger of their own, which starts at the log's checkpoint and follows the journal and the
recorded sums. So they never wait for the estimator or hold it up, draw no noise and ask no helper.
"""

import asyncio
from collections.abc import Callable

from dpfilter.estimate import Estimate
from dpfilter.estimation.interface import checked_ahead
from dpfilter.kinds import kind_of
from dpfilter_sdk import Study

from ..log import Kind, Log, records
from ..log.checkpoints import load_checkpoint, read_horizon
from ..log.records import Sums
from .ledger import Ledger

CHUNK = 64  # steps that one call on a thread forecasts; a caller who gives up stops the rest


class Forecasts:
    """`study` gives the study that is in force now."""

    def __init__(self, log: Log, study: Callable[[], Study]) -> None:
        self._log, self._study = log, study
        self._turn = asyncio.Lock()
        self._able: Study | None = None  # the last study that was found to give forecasts
        self._ledger: Ledger | None = None
        self._checkpoint = 0  # where the checkpoint ends that the ledger started from
        self._made: list[tuple[int, Estimate]] = []
        self._made_for: tuple[int, Study] | None = None

    async def check_study(self) -> Study:
        """The study, if it gives forecasts. Otherwise its filter says why not."""
        if (study := self._study()) is not self._able:
            await asyncio.to_thread(lambda: Ledger(study).forecast(range(0)))
            self._able = study
        return study

    async def ahead(self, steps: int) -> list[tuple[int, Estimate]]:
        """The steps after the latest published one, with their groups. Empty if none is published yet."""
        study = await self.check_study()
        steps, latest = checked_ahead(study, steps), await self._published()
        if latest is None:
            return []
        if self._is_current(latest) and len(self._made) >= steps:
            return self._made[:steps]
        async with self._turn:
            # The ledger is put back only at rest, since a cancelled call may leave a thread at work on it.
            ledger, self._ledger = self._ledger, None
            if not ledger or not self._is_current(latest):
                ledger = await self._caught_up(ledger)
                if self._made_for != (ledger.done, study):
                    self._made, self._made_for = [], (ledger.done, study)
            while (made := len(self._made)) < steps:
                more = await asyncio.to_thread(ledger.forecast, range(made + 1, min(made + CHUNK, steps) + 1))
                self._made += enumerate(more, ledger.done + made + 1)
            self._ledger = ledger
            return self._made[:steps]

    def _is_current(self, latest: int) -> bool:
        return bool(self._made_for and self._made_for[0] >= latest and self._made_for[1] is self._study())

    async def _published(self) -> int | None:
        entry = await self._log.last(Kind.ESTIMATES)
        return records.decode_estimates(entry.data, len(self._study().names))[-1].last if entry else None

    async def _caught_up(self, ledger: Ledger | None) -> Ledger:
        """Reports leave the journal only once a checkpoint covers them, so start again from each new one."""
        while True:
            ledger = await self._restored(ledger)
            start = ledger.position
            await self._follow(ledger)
            if await read_horizon(self._log) <= start:
                return ledger
            ledger = None  # reports were packed while it read

    async def _restored(self, ledger: Ledger | None) -> Ledger:
        checkpoint = await self._log.end(Kind.CHECKPOINT)
        if not ledger or checkpoint != self._checkpoint:
            found = await load_checkpoint(self._log)
            ledger = await (
                asyncio.to_thread(Ledger.restore, *found)
                if found
                else asyncio.to_thread(Ledger, self._study())
            )
            self._checkpoint = checkpoint
        return ledger

    async def _follow(self, ledger: Ledger) -> None:
        latest = await self._published()
        assert latest is not None
        sums = await self._recorded(ledger, latest) if kind_of(ledger.study).masked else {}
        entries, end = [], await self._log.end(None)
        async for entry in self._log.scan(None, ledger.position, end):
            entries.append(entry)
            if entry.kind == Kind.CLOSE or len(entries) >= CHUNK:
                if not await asyncio.to_thread(ledger.follow, entries, sums, latest):
                    return
                entries = []
        await asyncio.to_thread(ledger.follow, entries, sums, latest)

    async def _recorded(self, ledger: Ledger, latest: int) -> dict[int, Sums]:
        """The sums of the steps that the ledger lacks. They come after those steps' closing."""
        recorded: dict[int, Sums] = {}
        async for entry in self._log.scan_large(Kind.SUMS, ledger.position):
            step, sums = await asyncio.to_thread(records.decode_sums, entry.data)
            if ledger.done < step <= latest:
                recorded.setdefault(step, sums)
        return recorded
