"""Forecasts from the latest published step, in any process that can read the log.

They come from a state machine of their own, which starts at the log's checkpoint and follows the journal and
the recorded sums. So they never wait for the estimator or hold it up, draw no noise and ask no helper.

One thread works at a time, a few steps at a go, and always for the caller who asks for least. If a step is
published meanwhile, a long forecast finishes on a copy of the state machine, so it is all from one step.
"""

import asyncio
import copy
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from itertools import count

from dpfilter.estimation.interface import checked_ahead
from dpfilter.kinds import kind_of
from dpfilter.results.estimate import Estimate
from dpfilter_sdk import Study

from ..archive.checkpoints import load_checkpoint, read_horizon
from ..log import Kind, Log, records
from ..log.published import last_published
from ..log.records import Sums
from .state_machine import StateMachine

CHUNK = 64  # entries that one call on a thread follows
TURN = 16  # steps that are forecast in one turn; a caller who gives up stops the rest

Ticket = tuple[int, int]  # a caller's rank, and its number in the order of arrival


class _Queue:
    """Gives turns to the lowest rank first."""

    def __init__(self) -> None:
        self._callers: dict[Ticket, asyncio.Event] = {}
        self._numbers, self._working = count(), asyncio.Lock()

    @contextmanager
    def ticket(self, rank: int) -> Iterator[Ticket]:
        self._callers[ticket := (rank, next(self._numbers))] = asyncio.Event()
        try:
            yield ticket
        finally:
            del self._callers[ticket]
            if self._callers:
                self._callers[min(self._callers)].set()

    @asynccontextmanager
    async def turn(self, ticket: Ticket) -> AsyncIterator[None]:
        while min(self._callers) != ticket:
            self._callers[ticket].clear()
            await self._callers[ticket].wait()
        async with self._working:
            yield


@dataclass
class _Forecast:
    """As much of one step's forecast as has been asked for."""

    study: Study
    machine: StateMachine
    start: int  # the step that it is made from
    steps: list[tuple[int, Estimate]] = field(default_factory=list)
    callers: int = 0  # who are still adding to it


class Forecasts:
    """`study` gives the study that is in force now."""

    def __init__(self, log: Log, study: Callable[[], Study]) -> None:
        self._log, self._study = log, study
        self._queue = _Queue()
        self._able: Study | None = None  # the last study that was found to give forecasts
        self._machine: StateMachine | None = None  # also if a cancelled call may have left a thread on it
        self._checkpoint = 0  # where the checkpoint ends that the state machine started from
        self._made: _Forecast | None = None

    async def check_study(self) -> Study:
        """The study, if it gives forecasts. Otherwise its filter says why not."""
        if (study := self._study()) is not self._able:
            await asyncio.to_thread(lambda: StateMachine(study).forecast(range(0)))
            self._able = study
        return study

    async def ahead(self, steps: int) -> list[tuple[int, Estimate]]:
        """The steps after the latest published one, with their groups. Empty if none is published yet."""
        study = await self.check_study()
        steps, (position, latest) = checked_ahead(study, steps), await last_published(self._log, study)
        if not position:
            return []
        if (made := self._current(latest)) and len(made.steps) >= steps:
            return made.steps[:steps]
        # A caller overtakes only those of a higher rank, so few ranks mean few copies of the state machine.
        with self._queue.ticket((steps // TURN).bit_length()) as ticket:
            async with self._queue.turn(ticket):
                made = self._current(latest) or await self._begin()
                made.callers += 1
            try:
                while len(made.steps) < steps:
                    async with self._queue.turn(ticket):
                        await self._extend(made, steps)
            finally:
                made.callers -= 1
        return made.steps[:steps]

    def _current(self, latest: int) -> _Forecast | None:
        made = self._made
        return made if made and made.start >= latest and made.study is self._study() else None

    async def _begin(self) -> _Forecast:
        study, old, machine = self._study(), self._made, self._machine
        self._made = self._machine = None
        if old and old.callers and old.machine is machine:
            old.machine = await asyncio.to_thread(copy.deepcopy, old.machine)
        self._machine = await self._caught_up(machine)
        self._made = _Forecast(study, self._machine, self._machine.done)
        return self._made

    async def _extend(self, made: _Forecast, steps: int) -> None:
        ahead = range(len(made.steps) + 1, min(len(made.steps) + TURN, steps) + 1)
        machine, self._machine = self._machine, None
        more = await asyncio.to_thread(made.machine.forecast, ahead)
        made.steps += enumerate(more, made.start + ahead.start)
        self._machine = machine

    async def _caught_up(self, machine: StateMachine | None) -> StateMachine:
        """Reports leave the journal only once a checkpoint covers them, so start again from each new one."""
        while True:
            machine = await self._restored(machine)
            start = machine.position
            await self._follow(machine)
            if await read_horizon(self._log) <= start:
                return machine
            machine = None  # reports were packed while it read

    async def _restored(self, machine: StateMachine | None) -> StateMachine:
        checkpoint = await self._log.end(Kind.CHECKPOINT)
        if not machine or checkpoint != self._checkpoint:
            found = await load_checkpoint(self._log)
            machine = await (
                asyncio.to_thread(StateMachine.restore, *found)
                if found
                else asyncio.to_thread(StateMachine, self._study())
            )
            self._checkpoint = checkpoint
        return machine

    async def _follow(self, machine: StateMachine) -> None:
        _, latest = await last_published(self._log, self._study())
        sums = await self._recorded(machine, latest) if kind_of(machine.study).masked else {}
        entries, end = [], await self._log.end(None)
        async for entry in self._log.scan(None, machine.position, end):
            entries.append(entry)
            if entry.kind == Kind.CLOSE or len(entries) >= CHUNK:
                if not await asyncio.to_thread(machine.follow, entries, sums, latest):
                    return
                entries = []
        await asyncio.to_thread(machine.follow, entries, sums, latest)

    async def _recorded(self, machine: StateMachine, latest: int) -> dict[int, Sums]:
        """The sums of the steps that the state machine lacks. They come after those steps' closing."""
        recorded: dict[int, Sums] = {}
        async for entry in self._log.scan_large(Kind.SUMS, machine.position):
            step, sums = await asyncio.to_thread(records.decode_sums, entry.data)
            if machine.done < step <= latest:
                recorded.setdefault(step, sums)
        return recorded
