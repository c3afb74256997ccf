"""The service that takes many devices' packets at once. proto/dpfilter/v1/gateway.proto documents it."""

import time
from collections import Counter
from typing import Any

import numpy as np

from dpfilter_sdk._proto import gateway_pb2 as pb

from ..deployment.settings import Limits
from ..deployment.tokens import Tokens
from ..gateway.client import MAX_PACKETS, PacketOutcome
from ..log import control
from ..registry.enrolment import BARS, LEFT, REVOKED, SUSPENDED
from ..registry.registry import Registry
from ..rpc.serving import Code, Refusal
from .admission import Admission
from .batches import BURST, Ingest
from .packets import Packets, PacketTerms
from .vouching import Vouching

MAX_CALLS = 16  # in progress at once

_IF_BARRED = {
    "": 0,
    SUSPENDED: PacketOutcome.SUSPENDED,
    LEFT: PacketOutcome.LEFT,
    REVOKED: PacketOutcome.REVOKED,
}
_BY_CODE = np.array([_IF_BARRED[reason] for reason in BARS])
_ALSO_REPORTS = (
    PacketOutcome.STORED,
    PacketOutcome.LATE,
    PacketOutcome.FUTURE,
    PacketOutcome.MALFORMED,
    PacketOutcome.THROTTLED,
)


class GatewayService:
    def __init__(
        self, limits: Limits, tokens: Tokens, registry: Registry, admission: Admission, ingest: Ingest
    ) -> None:
        self.outcomes: Counter[PacketOutcome] = Counter()
        self._limits, self._tokens, self._registry, self._ingest = limits, tokens, registry, ingest
        self._devices, self._terms = registry.enrolment.devices, PacketTerms(registry.current.study)
        self._vouching = Vouching(registry, admission)
        self._calls = 0

    async def Deliver(self, request: pb.DeliverRequest, context: Any) -> pb.DeliverResponse:
        await self._registry.sync()  # another process may just have replaced the token, or barred a device
        self._tokens.require("gateway", context)
        count = len(request.packets)
        if count > MAX_PACKETS or len(request.devices) != count or len(request.groups) not in (0, count):
            raise Refusal(
                Code.INVALID_ARGUMENT,
                f"a call has up to {MAX_PACKETS} packets, each with a device, and all or none with a group",
            )
        if self._calls >= MAX_CALLS:
            self._ingest.outcomes["overloaded"] += count
            raise Refusal(Code.RESOURCE_EXHAUSTED, "the aggregator is overloaded")
        self._calls += 1
        try:
            packets = Packets(self._terms, request.packets[:])
            await self._vouching.identify(packets, request.devices[:], request.groups[:])
            await self._store(packets)
        finally:
            self._calls -= 1
        self._count(packets)
        return pb.DeliverResponse(outcomes=packets.outcomes.tolist())

    async def _store(self, packets: Packets) -> None:
        """Nothing is awaited between the checks and the write, so a revocation cannot come between them."""
        self._check_senders(packets)
        rows, outcomes, latest = packets.rows, packets.outcomes, int(self._ingest.latest_step())
        outcomes[(outcomes == 0) & ~packets.leaving & (rows["step"] > latest)] = PacketOutcome.FUTURE
        if len(at := np.flatnonzero((outcomes == 0) & ~packets.leaving)):
            closed = await self._ingest.store_rows(rows[at])
            outcomes[at] = np.where(rows["step"][at] > closed, PacketOutcome.STORED, PacketOutcome.LATE)
        await self._let_leave(packets, latest)

    async def _let_leave(self, packets: Packets, latest: int) -> None:
        """A report that its device's leaving overtook makes the device present again, so it leaves again."""
        rows, outcomes, at = packets.rows, packets.outcomes, packets.open()
        last_steps, leavers = self._devices.last_steps, {}
        if last_steps:
            used = (outcomes == PacketOutcome.STORED) | (
                (outcomes == PacketOutcome.LATE) & self._terms.events
            )
            leavers = {who: last_steps[who] for who in rows["id"][used].tolist() if who in last_steps}
        for who, step in zip(rows["id"][at].tolist(), rows["step"][at].tolist(), strict=True):
            if who not in last_steps:
                leavers.setdefault(who, min(step, latest))
        await self._registry.record_all([control.Leave(who, last) for who, last in leavers.items()])
        outcomes[at] = PacketOutcome.STORED

    def _check_senders(self, packets: Packets) -> None:
        at, table = packets.open(), self._devices.table
        sent, leaving = packets.rows[["id", "model", "step"]], packets.leaving[at]
        rows = self._devices.rows(sent["id"][at])
        outcomes = _BY_CODE[table["barred"][rows]]
        outcomes[leaving & (outcomes == PacketOutcome.LEFT)] = 0
        for place in np.flatnonzero(outcomes == PacketOutcome.LEFT).tolist():
            who, _, step = sent[at[place]].item()
            if step <= self._devices.last_steps.get(who, -1):
                outcomes[place] = 0
        outcomes[(outcomes != PacketOutcome.REVOKED) & (table["model"][rows] != sent["model"][at])] = (
            PacketOutcome.MISMATCH
        )
        # As for a direct batch: a device that is within its limit may send all that it has in this call.
        now, paid_until = time.monotonic(), table["paid_until"]
        outcomes[(outcomes == 0) & ~leaving & (paid_until[rows] > now + BURST)] = PacketOutcome.THROTTLED
        paying = rows[(outcomes == 0) & ~leaving]
        paid_until[paying] = np.maximum(paid_until[paying], now)
        np.add.at(paid_until, paying, 1 / self._limits.reports_per_second)
        packets.outcomes[at] = outcomes

    def _count(self, packets: Packets) -> None:
        counts = np.bincount(packets.outcomes, minlength=max(PacketOutcome) + 1).tolist()
        self.outcomes.update({outcome: counts[outcome] for outcome in PacketOutcome})
        counts[PacketOutcome.STORED] -= int((packets.outcomes[packets.leaving] == PacketOutcome.STORED).sum())
        self._ingest.outcomes.update({outcome.name.lower(): counts[outcome] for outcome in _ALSO_REPORTS})
