"""Enrolling the devices that a gateway vouches for, by the rules of `Admission`, many at a time."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from dpfilter_sdk._proto import gateway_pb2 as pb
from dpfilter_sdk.aliases import Flags, Ints
from dpfilter_sdk.transport.packet import read_name

from ..log import control
from ..registry.device_ids import sent_as_enrolled
from ..registry.devices import Newcomer, device_records
from ..registry.enrolment import LEFT
from ..registry.registry import Registry
from ..rpc.serving import Refusal, new_token
from .admission import Admission, known_group
from .packets import Packets

MAX_KEYS = 32  # the states that one id may have had, in a masked study
MAX_CLAIMS = 5000  # in one record


class Vouching:
    def __init__(self, registry: Registry, admission: Admission) -> None:
        self._registry, self._enrolment, self._admission = registry, registry.enrolment, admission
        self._devices, self._tickets = registry.enrolment.devices, registry.enrolment.tickets
        self._enrolling = asyncio.Lock()

    async def identify(self, packets: Packets, ids: Sequence[bytes], groups: Sequence[bytes]) -> None:
        """Give each open packet its sender's pseudonym and key, or an outcome. Strangers are enrolled."""
        if not self._devices.secret:
            await self._registry.record(control.PseudonymSecret(new_token()))
        packets.rows["id"] = self._enrolment.pseudonyms_of(spelled := sent_as_enrolled(self._enrolment, ids))
        if len(self._unknown(packets)):
            async with self._enrolling:  # two calls must not both take the last place
                if self._tickets.required:  # one may have been replaced meanwhile
                    spelled = sent_as_enrolled(self._enrolment, ids)
                    packets.rows["id"] = self._enrolment.pseudonyms_of(spelled)
                await self._enrol(packets, spelled, groups)
        if self._devices.keys:
            at = packets.open()
            held = zip(packets.rows["id"][at].tolist(), packets.sealed_keys(at), strict=True)
            packets.rows["origin"][at] = [self._devices.keys[who].index(key) for who, key in held]

    def _unknown(self, packets: Packets) -> Ints:
        """The open packets of devices that are not enrolled, or not with this key."""
        at, keys = packets.open(), self._devices.keys
        who = packets.rows["id"][at]
        if not keys:
            unknown: Flags = self._devices.rows(who) < 0
        else:
            held = zip(who.tolist(), packets.sealed_keys(at), strict=True)
            unknown = np.array([key not in keys.get(each, ()) for each, key in held], bool)
        places: Ints = at[unknown]
        return places

    async def _enrol(self, packets: Packets, ids: Sequence[bytes], groups: Sequence[bytes]) -> None:
        newcomers, claims, count = self._select(packets, ids, groups)
        with self._admission.reserving(count):
            pairs = list(claims.items())
            for at in range(0, len(pairs), MAX_CLAIMS):
                await self._registry.record(control.Claims(pairs[at : at + MAX_CLAIMS]))
            lost = {who for who in claims if who not in self._tickets.by_holder}
            entries = [
                entry
                for model, some in newcomers.items()
                if (won := [each for each in some if each.id not in lost] if lost else some)
                for entry in device_records(self._devices.models[model], won)
            ]
            await self._registry.record_all(entries)
        if lost:
            packets.outcomes[self._unknown(packets)] = pb.PACKET_OUTCOME_NO_TICKET

    def _select(
        self, packets: Packets, ids: Sequence[bytes], groups: Sequence[bytes]
    ) -> tuple[dict[int, list[Newcomer]], dict[int, str], int]:
        """What to record for each model, the tickets to claim, and how many places that takes."""
        at, room, group_of = self._unknown(packets), self._admission.room, cache(self._group)
        pseudonyms, models = packets.rows["id"][at], packets.rows["model"][at].tolist()
        enrolled = (self._devices.rows(pseudonyms) >= 0).tolist()
        newcomers: defaultdict[int, list[Newcomer]] = defaultdict(list)
        claims: dict[int, str] = {}
        added: dict[int, list[bytes]] = {}  # the keys of each that this call records
        chosen: dict[int, int] = {}  # and its model
        count = 0
        columns = at.tolist(), pseudonyms.tolist(), enrolled, models, packets.sealed_keys(at)
        for place, who, known, model, key, own_group in zip(*columns, packets.groups(at), strict=True):
            group: str | None = ""
            if who in added and chosen[who] != model:
                refusal: int = pb.PACKET_OUTCOME_MISMATCH
            elif known or who in added:
                if key in added.get(who, ()):
                    continue
                refusal = self._refuse_key(who, model, len(added.get(who, ())))
            else:
                group = group_of(name := (groups and groups[place]) or own_group)
                refusal, group, ticket = self._refuse_device(ids[place], who, group, count >= room)
                if refusal == pb.PACKET_OUTCOME_UNKNOWN_GROUP and read_name(name) is None:
                    refusal = pb.PACKET_OUTCOME_MALFORMED  # no study will ever have it
                count += not refusal
                if ticket:
                    claims[who] = ticket
            if refusal:
                packets.outcomes[place] = refusal
            else:
                added.setdefault(who, []).append(key)
                chosen[who] = model
                newcomers[model].append(Newcomer(who, group or "", key))
        return newcomers, claims, count

    def _group(self, name: bytes) -> str | None:
        """As the study spells it, or None if it has no such group."""
        try:
            return known_group(self._registry.current, name.decode(errors="replace"))
        except Refusal:
            return None

    def _refuse_device(
        self, device: bytes, who: int, group: str | None, full: bool
    ) -> tuple[int, str | None, str]:
        """Why a stranger cannot enrol, or zero. Then its group, and the digest of a ticket to claim."""
        if (label := read_name(device)) is None or who in self._enrolment.members:
            return pb.PACKET_OUTCOME_MALFORMED, None, ""
        claim = ""
        if self._tickets.required:
            ticket = self._tickets.latest(label)
            if ticket and ticket.unused and not self._tickets.held:
                claim = ticket.digest
            elif not ticket or ticket.holder != who or ticket.spent:  # else an earlier try won it
                return pb.PACKET_OUTCOME_NO_TICKET, None, ""
            group = ticket.group or group
        if group is None:
            return pb.PACKET_OUTCOME_UNKNOWN_GROUP, None, ""
        return (pb.PACKET_OUTCOME_FULL, None, "") if full else (0, group, claim)

    def _refuse_key(self, who: int, model: int, added: int) -> int:
        """Why a device that has lost its state cannot have another key, or zero."""
        if member := self._enrolment.member(who):
            if member.gone:
                return pb.PACKET_OUTCOME_LEFT if member.barred == LEFT else pb.PACKET_OUTCOME_REVOKED
            if member.model != self._devices.models[model]:
                return pb.PACKET_OUTCOME_MISMATCH
        return pb.PACKET_OUTCOME_TOO_MANY_KEYS * (len(self._devices.keys.get(who, ())) + added >= MAX_KEYS)
