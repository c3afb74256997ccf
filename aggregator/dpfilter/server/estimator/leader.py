"""The role that has steps closed, runs the state machine over the log, and publishes its estimates."""

import asyncio
import time
from contextlib import suppress
from functools import partial
from typing import NoReturn

from dpfilter.results.estimate import group_table

from ..archive.checkpoints import read_horizon, save_checkpoint
from ..archive.packing import Archive
from ..deployment.settings import Settings
from ..helper.client import Unmasker
from ..log import Conflict, Entry, Kind, Log, LogError, control, records
from ..log.base import MAX_ENTRY
from ..log.groups import encode_groups, table_bytes
from ..log.published import expire_groups, last_published
from ..log.records import Published, Sums
from ..log.retry import persist, repeat
from ..messages import event
from ..registry.labels import erase_labels
from ..registry.registry import Registry
from .closer import Closer
from .pacing import Pacing
from .recovery import recover
from .state_machine import StateMachine

TICK = 0.02  # seconds between looks at the clock
RENEW = 0.5  # between renewals of the lease
HOUR = 3600.0
GROUP_BATCH = 1 << 15  # bytes of groups' estimates in one record, which a reader of one step must load
ERASE_DELAY = 2.0  # for every ingest process to learn of a revocation
THREAD_ABOVE = 5000  # participants or reports; below this a step is quicker than the hop to a thread
SLOW = 0.002  # seconds: after a step that took longer, the next one goes to a thread whatever its size


class Estimator:
    """Stands by until it holds the lease, then leads from the log's checkpoint."""

    def __init__(
        self,
        log: Log,
        registry: Registry,
        settings: Settings,
        closer: Closer,
        unmasker: Unmasker | None,
    ) -> None:
        self.machine: StateMachine | None = None  # None while standing by
        self.delay = 0.0  # seconds from the last step's closing time to its publication
        self._log, self._registry, self._settings, self._closer = log, registry, settings, closer
        self._unmasker, self._archive = unmasker, Archive(log, registry)
        self._unpublished: list[Published] = []
        self._published = (0, -1)  # the position and last step of the latest estimates
        self._checkpoint = 0  # the journal position that the latest checkpoint covers
        # Seconds between expiries: a hundredth of the time for which things are kept.
        self._upkeep = min(HOUR, 1 + min(settings.retention_days, settings.group_retention_days) * 864)
        self._pacing = Pacing(self._upkeep, 0)
        self._slow = True
        self._groups_written = b""  # the estimates whose groups were last appended
        self._started = time.monotonic()
        self._heard = (-1, self._started)  # the latest step reported, and when that was noticed
        self._between_entries = asyncio.Lock()
        self._saving = asyncio.Lock()
        self._at_rest = False  # all that the state machine has estimated is published

    async def run(self) -> NoReturn:
        while True:
            while not await persist(self._log.lead):
                await asyncio.sleep(RENEW / 2)
            async with asyncio.TaskGroup() as tasks:
                leading = tasks.create_task(self._lead())
                while await persist(self._log.lead):
                    await asyncio.sleep(RENEW)
                leading.cancel()
            self.machine = None
            event("standing by: another estimator leads")

    async def finish(self) -> None:
        """After `run` is cancelled: leave a checkpoint, if no step is under way, for a quick restart."""
        if self.machine and self._at_rest:
            with suppress(LogError):
                await self._save(self.machine)

    async def _lead(self) -> NoReturn:
        while True:
            machine = await self._recover()
            async with asyncio.TaskGroup() as tasks:
                jobs = [
                    repeat(partial(self._close, machine), TICK),
                    repeat(partial(self._save_if_due, machine), min(0.2, self._settings.pack_after)),
                    repeat(self._pack, min(1.0, self._settings.pack_after)),
                    repeat(partial(self._erase, machine), 0.2),
                    repeat(partial(erase_labels, self._log, self._registry), 0.2),
                    repeat(partial(self._expire, machine), self._upkeep),
                ]
                started = [tasks.create_task(job) for job in jobs]
                await self._follow(machine)
                for task in started:
                    task.cancel()
            event("another estimator has packed reports that this one had not read", warning=True)

    async def _recover(self) -> StateMachine:
        self.machine, self._archive = None, Archive(self._log, self._registry)
        machine, size = await persist(partial(recover, self._log, self._registry.current.study))
        self._published = await persist(partial(last_published, self._log, machine.study))
        await persist(self._registry.refresh)
        self._unpublished, self._checkpoint = [], machine.position
        self._pacing = Pacing(self._upkeep, size, self._settings.pack_after)
        if self._unmasker:
            self._unmasker.rewind(machine.position)
        self.machine = machine
        self._closer.take_over()
        event("leading", checkpoint=machine.position, published=self._published[1])
        return machine

    async def _close(self, machine: StateMachine) -> None:
        await self._closer.close(machine.newest)

    async def _follow(self, machine: StateMachine) -> None:
        """Returns only if a rival has moved reports out of the journal before they were read."""
        while True:
            page = await persist(partial(self._log.read, None, machine.position))
            if (
                page
                and self._log.shared
                and await persist(partial(read_horizon, self._log)) > machine.position
            ):
                return
            async with self._between_entries:
                self._at_rest = False
                await self._consume(machine, page)
                if self._unpublished:
                    await persist(self._publish)
                    schedule = self._closer.schedule
                    self.delay = schedule.clock() - schedule.closes_at(self._published[1])
                self._at_rest = True
            if len(page) < 4 and self._registry.current.closed <= machine.done:
                await self._log.wait(Kind.CLOSE, 0.1)

    async def _consume(self, machine: StateMachine, page: list[Entry]) -> None:
        for entry in page:
            large = machine.size > THREAD_ABOVE
            self._pacing.count(read=len(entry.data))
            if (large and entry.kind == Kind.CLOSE) or control.select(control.StudyText, entry):
                await asyncio.to_thread(machine.apply, entry)
            else:
                machine.apply(entry)
            while machine.behind:
                sums = await self._unmasker.sums(machine.done + 1, machine.due()) if self._unmasker else None
                step = partial(self._advance, machine, sums)
                published = await asyncio.to_thread(step) if large or self._slow else step()
                self._unpublished.append(published)
                size = records.estimate_dtype(len(machine.study.names)).itemsize
                room = min(
                    MAX_ENTRY // size, GROUP_BATCH // (table_bytes(group_table(published.estimate)) or 1)
                )
                if sums or len(self._unpublished) >= min(room, 1000):
                    await persist(self._publish)
                await asyncio.sleep(0)

    def _advance(self, machine: StateMachine, sums: Sums | None) -> Published:
        began = time.thread_time()
        published = machine.advance(sums)
        self._pacing.count(seconds=(took := time.thread_time() - began))
        if published.estimate.participants:
            self._slow = took > SLOW
        return published

    async def _publish(self) -> None:
        """Append only right after the estimates that we know of, so that no step is published twice."""
        while True:
            position, step = self._published
            fresh = [
                each._replace(first=max(each.first, step + 1))
                for each in self._unpublished
                if each.last > step
            ]
            if not fresh:
                self._unpublished = []
                return
            entry = records.encode_estimates(fresh)
            if entry != self._groups_written and (groups := encode_groups(fresh, entry)):
                await self._log.append_large(Kind.GROUPS, groups)
                self._groups_written = entry
            try:
                position = await self._log.append(Kind.ESTIMATES, entry, after=position)
                self._published = position, fresh[-1].last
            except Conflict:
                self._published = await last_published(self._log, self._registry.current.study)
            if why := (estimate := fresh[-1].estimate).doubt:
                event(f"{why}; do not trust the band", warning=True, misfit=estimate.misfit)

    async def _save_if_due(self, machine: StateMachine) -> None:
        if self._pacing.due and machine.position > self._checkpoint:
            try:
                await self._save(machine)
            except LogError as error:  # the next one may succeed
                event("no checkpoint was saved", warning=True, error=str(error))

    async def _save(self, machine: StateMachine) -> None:
        """Steps wait only while the snapshot is taken, not while it is written."""
        async with self._saving:
            async with self._between_entries:
                began, position = time.monotonic(), machine.position
                self._pacing.tried()
                taking = asyncio.ensure_future(asyncio.to_thread(machine.snapshot))
                try:
                    snapshot = await asyncio.shield(taking)
                finally:
                    await taking  # if cancelled too, since `finish` may take the next
            await save_checkpoint(self._log, position, snapshot)
            self._checkpoint = position
            self._pacing.saved(began, len(snapshot))

    async def _pack(self) -> None:
        try:
            while await self._archive.pack(
                self._checkpoint, self._settings.pack_after / self._registry.current.study.period
            ):
                pass
            await self._log.reclaim()
        except LogError as error:
            event("the log was not compacted", warning=True, error=str(error))

    def _today(self, machine: StateMachine) -> int:
        """The last step that is due to be closed, even if the log has no room to say so.

        A short run under a wrong clock must delete nothing. So at first this goes no further than the
        latest report, plus the time that has passed since by the monotonic clock.
        """
        today, now = self._closer.schedule.due(machine.newest), time.monotonic()
        if machine.newest != self._heard[0]:
            self._heard = machine.newest, now
        if now < self._started + HOUR:
            today = min(today, machine.newest + int((now - self._heard[1]) / machine.study.period))
        return today

    async def _expire(self, machine: StateMachine) -> None:
        today, daily = self._today(machine), 86_400 / machine.study.period
        before = today - int(self._settings.retention_days * daily)
        oldest = min(today - int(self._settings.group_retention_days * daily), self._published[1])
        await expire_groups(self._log, machine.study, oldest)
        await self._archive.expire(before, self._checkpoint)
        if self._log.full:
            await self._archive.make_room(before, machine.position)
            self._pacing.hurry()  # before devices' backlogs take the room

    async def _erase(self, machine: StateMachine) -> None:
        if not (ids := sorted(self._registry.erasures.pending)):
            return
        await asyncio.sleep(ERASE_DELAY if self._log.shared else 0.1)
        end = await self._log.end(None)
        while machine.position < end:
            await asyncio.sleep(TICK)
        await self._save(machine)  # recovery must never need the entries that go
        remains = await self._archive.erase(ids, self._checkpoint)
        await self._registry.record(control.Erased(ids, remains))
        event("erased", participants=ids, remains=remains)
