"""Finding the devices that a gateway names, and enrolling strangers by `Enroller`'s rules, many at a time."""

import asyncio
from collections import defaultdict

import numpy as np

from dpfilter_sdk.aliases import Ints
from dpfilter_sdk.transport.packet import read_name

from ..gateway.client import PacketOutcome
from ..log import control
from ..registry.device_ids import KnownIds, sent_as_enrolled
from ..registry.devices import Newcomer, device_records, key_numbers
from ..registry.enrolment import LEFT, REVOKED, SUSPENDED
from ..registry.registry import Registry
from ..rpc.serving import Code, Refusal, new_token
from .enrolling import Enroller
from .reports import ReportBatch

MAX_KEYS = 32  # the states that one id may have had, in a masked study
MAX_CLAIMS = 5000  # in one record
IF_BARRED = {SUSPENDED: PacketOutcome.SUSPENDED, LEFT: PacketOutcome.LEFT, REVOKED: PacketOutcome.REVOKED}
_IF_REFUSED = {
    Code.INVALID_ARGUMENT: PacketOutcome.MALFORMED,
    Code.PERMISSION_DENIED: PacketOutcome.NO_TICKET,
    Code.FAILED_PRECONDITION: PacketOutcome.UNKNOWN_GROUP,
    Code.RESOURCE_EXHAUSTED: PacketOutcome.FULL,
}


class DeviceIdentifier:
    def __init__(self, registry: Registry, enroller: Enroller) -> None:
        self._registry, self._enrolment, self._enroller = registry, registry.enrolment, enroller
        self._devices, self._tickets = registry.enrolment.devices, registry.enrolment.tickets
        self._known, self._enrolling = KnownIds(registry.enrolment), asyncio.Lock()

    async def identify(self, batch: ReportBatch) -> tuple[Ints, Ints]:
        """Give each open row its sender, or an outcome. Returns those still open, and their devices' rows."""
        rows = self._known.rows(tags := self._known.tags(batch.device_ids))
        # In a masked study, a known device too may bring a new key.
        if len(at := np.flatnonzero((batch.outcomes == 0) & ((rows < 0) | bool(batch.sealed_keys)))):
            await self._look_up(batch, at)
            rows[at] = self._devices.rows(batch.rows["id"][at])
            self._known.remember(tags[at], rows[at])
            if batch.sealed_keys:  # a key is not recorded if it comes with the wrong model
                key_numbers(batch.rows)[at] = numbers = self._key_numbers(batch, at)
                batch.outcomes[at[(numbers < 0) & (batch.outcomes[at] == 0)]] = PacketOutcome.MISMATCH
        rows = rows[at := batch.open()]
        batch.rows["id"][at] = self._devices.table["id"][rows]
        return at, rows

    async def _look_up(self, batch: ReportBatch, at: Ints) -> None:
        def name() -> dict[int, bytes]:
            ids = sent_as_enrolled(self._enrolment, [batch.device_ids[place] for place in at.tolist()])
            batch.rows["id"][at] = self._enrolment.pseudonyms_of(ids)
            return dict(zip(at.tolist(), ids, strict=True))

        if not self._devices.secret:
            await self._registry.record(control.PseudonymSecret(new_token()))
        ids = name()
        if len(self._unknown(batch, at)):
            async with self._enrolling:  # two calls must not both enrol one device
                await self._enrol(batch, at, name() if self._tickets.required else ids)  # one may be new

    def _unknown(self, batch: ReportBatch, at: Ints) -> Ints:
        """Those of these rows whose devices are not enrolled, or not with this key."""
        if batch.sealed_keys:
            return at.compress(self._key_numbers(batch, at) < 0)
        return at.compress(self._devices.rows(batch.rows["id"][at]) < 0)

    def _key_numbers(self, batch: ReportBatch, at: Ints) -> Ints:
        return self._devices.number_keys(batch.rows["id"][at], (batch.sealed_keys[i] for i in at.tolist()))

    async def _enrol(self, batch: ReportBatch, at: Ints, ids: dict[int, bytes]) -> None:
        newcomers, claims = self._select(batch, self._unknown(batch, at), ids)
        with self._enroller.reserving(len(claims)):
            pairs = [(who, ticket) for who, ticket in claims.items() if ticket]
            for start in range(0, len(pairs), MAX_CLAIMS):
                await self._registry.record(control.Claims(pairs[start : start + MAX_CLAIMS]))
            lost = {who for who, _ in pairs if who not in self._tickets.by_holder}
            won = {model: [each for each in some if each.id not in lost] for model, some in newcomers.items()}
            await self._registry.record_all(
                [record for model, some in won.items() if some for record in device_records(model, some)]
            )
        batch.outcomes[at[np.isin(batch.rows["id"][at], list(lost))]] = PacketOutcome.NO_TICKET

    def _select(
        self, batch: ReportBatch, at: Ints, ids: dict[int, bytes]
    ) -> tuple[dict[str, list[Newcomer]], dict[int, str]]:
        """What to record for each model, and the claim, perhaps empty, of each stranger who gets a place."""
        newcomers: defaultdict[str, list[Newcomer]] = defaultdict(list)
        claims: dict[int, str] = {}
        added: dict[int, tuple[str, tuple[bytes, ...]]] = {}  # the model and the new keys of each
        senders, models = batch.rows["id"][at], batch.rows["model"][at].tolist()
        columns = at.tolist(), senders.tolist(), self._devices.rows(senders).tolist(), models
        for place, who, row, index in zip(*columns, strict=True):
            key, model = batch.sealed_keys[place] if batch.sealed_keys else b"", self._devices.models[index]
            member, group = self._enrolment.member(who) if row >= 0 else None, ""
            own_model, keys = added.get(who) or (member.model if member else model, ())
            if member and member.gone:
                batch.outcomes[place] = IF_BARRED[member.barred]
            elif model != own_model or key in keys:
                continue
            elif (member or keys) and len(self._devices.keys.get(who, ())) + len(keys) >= MAX_KEYS:
                batch.outcomes[place] = PacketOutcome.TOO_MANY_KEYS
            else:
                try:
                    if not (member or keys):
                        group, claims[who] = self._vet(ids[place], who, batch.group_of(place), len(claims))
                except Refusal as refusal:
                    batch.outcomes[place] = _IF_REFUSED[refusal.code]
                    continue
                added[who] = model, (*keys, key)
                newcomers[model].append(Newcomer(who, group, key))
        return newcomers, claims

    def _vet(self, device: bytes, who: int, group: bytes, ahead: int) -> tuple[str, str]:
        """A stranger's group and claim. Its ticket is the one that has its id as the label."""
        if (label := read_name(device)) is None or who in self._enrolment.members:
            raise Refusal(Code.INVALID_ARGUMENT, "no device can have this id")
        try:
            name, ticket = group.decode(errors="replace"), self._tickets.latest(label)
            found = self._enroller.group_and_claim(who, name, ticket, shown=True)
        except Refusal as refusal:
            if refusal.code == Code.FAILED_PRECONDITION and read_name(group) is None:
                raise Refusal(Code.INVALID_ARGUMENT, "no study can have this group") from None
            raise
        self._enroller.require_room(ahead)
        return found
