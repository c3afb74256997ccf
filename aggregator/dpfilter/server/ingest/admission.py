"""The one path from any door to the log: check a batch, find its senders, limit their rate, and store it."""

import time

import numpy as np

from dpfilter_sdk.aliases import Clock, Flags, Ints

from ..deployment.settings import Limits
from ..gateway.client import PacketOutcome
from ..log import control
from ..registry.enrolment import BARS
from ..registry.registry import Registry
from ..rpc.serving import Code, Refusal
from .batches import Ingest
from .enrolling import Enroller
from .identifying import IF_BARRED, DeviceIdentifier
from .reports import ReportBatch, ReportTerms

MAX_WAITING = 16  # batches at one door, past which it takes no more
BURST = 100.0  # seconds' worth of the rate limit that a participant may send at once

_BY_BAR = np.array([IF_BARRED.get(reason, 0) for reason in BARS], np.uint8)
_NAMES = {int(outcome): outcome.name.lower() for outcome in PacketOutcome}


class RateLimit:
    """One that is within its limit may send all that it has in a batch, and pays for that by waiting."""

    def __init__(self, rate: float) -> None:
        self._rate, self._paid_until = rate, np.zeros(0)

    def charge(self, accounts: Ints) -> Flags:
        """Charge a report to each of these numbered accounts. Returns which were over the limit instead."""
        if (needed := accounts.max(initial=-1) + 1) > len(self._paid_until):
            self._paid_until = np.pad(self._paid_until, (0, needed + needed // 8 - len(self._paid_until)))
        now, before = time.monotonic(), self._paid_until[accounts]
        over: Flags = before > now + BURST
        self._paid_until[accounts] = np.maximum(before, now)
        np.add.at(self._paid_until, accounts[~over], 1 / self._rate)
        return over


class Admission:
    def __init__(self, limits: Limits, registry: Registry, ingest: Ingest, clock: Clock) -> None:
        self.terms, self.clock = ReportTerms(registry.current.study), clock
        self.enroller = Enroller(limits, registry, self.terms)
        self._skew, self._registry, self._ingest = limits.clock_skew, registry, ingest
        self._identifier = DeviceIdentifier(registry, self.enroller)
        self._member_rates, self._device_rates = (RateLimit(limits.reports_per_second) for _ in range(2))
        self._accounts: dict[int, int] = {}  # by member; a device's account is its row
        self._devices, self._boot = registry.enrolment.devices, clock() - time.monotonic()

    def require_capacity(self, waiting: int, reports: int) -> None:
        """A door asks this before it adds to the batches that it has waiting."""
        if waiting >= MAX_WAITING:
            self._ingest.outcomes["overloaded"] += reports
            raise Refusal(Code.RESOURCE_EXHAUSTED, "the aggregator is overloaded")

    def unreadable(self, reports: int, problem: str) -> Refusal:
        """For a message that its door cannot turn into rows."""
        self._ingest.outcomes["malformed"] += max(reports, 1)
        return Refusal(Code.INVALID_ARGUMENT, problem)

    async def admit(self, batch: ReportBatch) -> None:
        """Give every row its outcome, once those that are stored are durable."""
        self._check_reports(batch)
        # Nothing is awaited between finding the senders and the write, so no revocation comes between them.
        if batch.members:
            at, found = batch.open(), self._look_up_members(batch)
            batch.rows["id"] = found[0]
            self._check_senders(batch, at, self._member_rates, *found[1:, at])
        else:
            at, accounts = await self._identifier.identify(batch)
            table = self._devices.table.take(accounts)
            self._check_senders(batch, at, self._device_rates, accounts, table["model"], table["barred"])
        latest = self._latest_step()
        await self._store(batch, latest)
        counts = np.bincount(batch.outcomes).tolist()  # before the leavings, which are no reports, are stored
        await self._let_leave(batch, latest)
        self._ingest.outcomes.update({_NAMES[code]: n for code, n in enumerate(counts) if code and n})

    def _check_reports(self, batch: ReportBatch) -> None:
        if (faulty := self.terms.faults(batch.rows, batch.leaving).any(axis=0)).any():
            if not isinstance(sizes := batch.sizes, int):
                faulty = np.logical_or.reduceat(faulty, sizes.cumsum() - sizes).repeat(sizes)
            batch.outcomes[faulty & (batch.outcomes == 0)] = PacketOutcome.MALFORMED

    def _look_up_members(self, batch: ReportBatch) -> Ints:
        """For each row: its sender's pseudonym, account, model and bar."""
        accounts, model, bar = self._accounts, self.terms.models.index, BARS.index
        found = [
            (each.id, accounts.setdefault(each.id, len(accounts)), model(each.model), bar(each.barred))
            for each in batch.members
        ]
        return np.array(found, np.int64).repeat(batch.sizes, axis=0).T

    def _check_senders(
        self, batch: ReportBatch, at: Ints, rates: RateLimit, accounts: Ints, models: Ints, bars: Ints
    ) -> None:
        rows, leaving, outcomes = batch.rows, batch.leaving[at], _BY_BAR.take(bars)
        for place in (outcomes == PacketOutcome.LEFT.value).nonzero()[0].tolist():
            row = rows[at[place]]  # a leaving may have overtaken its sender's last reports
            if leaving[place] or row["step"] <= self._devices.last_steps.get(int(row["id"]), -1):
                outcomes[place] = 0
        other_model = models != rows["model"][at]
        outcomes[other_model & (outcomes != PacketOutcome.REVOKED.value)] = PacketOutcome.MISMATCH
        paying = ((outcomes == 0) & ~leaving).nonzero()[0]
        outcomes[paying[rates.charge(accounts[paying])]] = PacketOutcome.THROTTLED
        batch.outcomes[at] = outcomes

    def _latest_step(self) -> int:
        """If this machine's clock is set back, today's reports must not be lost as "future"."""
        now = max(self.clock(), self._boot + time.monotonic())
        return int((now + self._skew) / self._registry.current.study.period)

    async def _store(self, batch: ReportBatch, latest: int) -> None:
        steps, outcomes, reports = batch.rows["step"], batch.outcomes, (batch.outcomes == 0) & ~batch.leaving
        outcomes[reports & (steps > latest)] = PacketOutcome.FUTURE
        if (reports := reports & (outcomes == 0)).any():
            await self._ingest.store(batch.rows.compress(reports))
            outcomes[reports] = PacketOutcome.STORED
            outcomes[reports & (steps <= self._registry.current.closed)] = PacketOutcome.LATE

    async def _let_leave(self, batch: ReportBatch, latest: int) -> None:
        """A report that its sender's leaving overtook makes the sender present again, so it leaves again."""
        rows, outcomes, at = batch.rows, batch.outcomes, batch.open()
        last_steps, leavers = self._devices.last_steps, {}
        if last_steps:
            used = (outcomes == PacketOutcome.STORED) | (outcomes == PacketOutcome.LATE) & self.terms.events
            leavers = {who: last_steps[who] for who in last_steps.keys() & rows["id"][used].tolist()}
        for who, step in zip(rows["id"][at].tolist(), rows["step"][at].tolist(), strict=True):
            if who not in last_steps:
                leavers.setdefault(who, min(step, latest))
        await self._registry.record_all([control.Leave(who, last) for who, last in leavers.items()])
        outcomes[at] = PacketOutcome.STORED
