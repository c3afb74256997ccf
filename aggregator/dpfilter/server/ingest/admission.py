"""Who may enrol, and in which group."""

import hmac
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dpfilter.kinds import kind_of
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.mechanisms.masking import SEALED_BYTES
from dpfilter_sdk.toml_file import MAX_NAME

from ..deployment.settings import Settings
from ..log import control
from ..registry.enrolment import Member, pseudonym
from ..registry.registry import CurrentStudy, Registry
from ..registry.ticket_text import ticket_digest
from ..registry.tickets import Ticket
from ..rpc.serving import Code, Refusal, digest, require

TURNOVER = 10  # enrolments ever, for each participant allowed at once: those who left are remembered


def normal_group(name: str) -> str:
    return unicodedata.normalize("NFC", name[: 4 * MAX_NAME])  # no longer text composes into a name


def known_group(current: CurrentStudy, name: str) -> str:
    """A group's name as the current study spells it. The empty name stands for no group."""
    group = normal_group(name)
    if group and group not in current.groups:
        shown = repr(group[:40]) + "..." * (len(group) > 40)
        cause = "it is not in estimate.groups" if current.groups else "it has no groups"
        raise Refusal(Code.FAILED_PRECONDITION, f"the aggregator's study has no group {shown}: {cause}")
    return group


class Admission:
    def __init__(self, settings: Settings, registry: Registry) -> None:
        self._limits, self._registry, self._enrolment = settings.limits, registry, registry.enrolment
        self._enrolling = 0
        study = registry.current.study
        self._fingerprints = {model: study.fingerprint(model) for model in study.model_names}
        self._capacity = min(settings.limits.participants, kind_of(study).capacity)
        self._sealed_bytes = SEALED_BYTES if kind_of(study).masked else 0

    @property
    def room(self) -> int:
        """How many more may enrol now."""
        return min(self._capacity - self._enrolment.active, self._turnover_left) - self._enrolling

    @property
    def _turnover_left(self) -> int:
        ever = len(self._enrolment.members) + len(self._enrolment.devices)
        return TURNOVER * self._limits.participants - ever

    @contextmanager
    def reserving(self, places: int) -> Iterator[None]:
        """Keep places for those whose enrolment is being written."""
        self._enrolling += places
        try:
            yield
        finally:
            self._enrolling -= places

    async def find(self, credential: str) -> Member | None:
        hashed = digest(credential)
        if pseudonym(hashed) not in self._enrolment.members:
            await self._registry.sync()  # it may have enrolled through another process just now
        member = self._enrolment.members.get(pseudonym(hashed))
        return member if member and hmac.compare_digest(member.digest, hashed) else None

    async def enrol(self, request: pb.EnrolRequest, context: Any) -> Member:
        member = await self.find(request.credential.hex())
        if not member:  # those already enrolled outlast the invite
            require(context, self._registry.secrets.invite_digest, "the current invite's token")
        if self._fingerprints.get(request.model) != request.fingerprint:
            raise Refusal(
                Code.FAILED_PRECONDITION,
                "the device's study or model is not the aggregator's; give the device the same study",
            )
        if len(request.credential) != 32 or len(request.sealed_key) != self._sealed_bytes:
            raise Refusal(
                Code.INVALID_ARGUMENT, "expected a credential of 32 bytes, and a sealed key only if masked"
            )
        member = member or await self._admit(request)
        if member.model != request.model:
            raise Refusal(Code.FAILED_PRECONDITION, "this credential is enrolled under another model")
        return member

    def has_other_ticket(self, member: Member, text: str) -> bool:
        own = self._enrolment.tickets.by_holder.get(member.id)
        return bool(text and own and own.digest != ticket_digest(text))

    async def _admit(self, request: pb.EnrolRequest) -> Member:
        if self._enrolment.active + self._enrolling >= self._capacity:
            raise Refusal(
                Code.RESOURCE_EXHAUSTED,
                f"the study is full, at {self._capacity} participants; the operator must make room",
            )
        if self._turnover_left <= 0:
            raise Refusal(
                Code.RESOURCE_EXHAUSTED, "too many have enrolled and left; raise limits.participants"
            )
        hashed = digest(request.credential.hex())
        with self.reserving(1):
            if self._enrolment.tickets.required:
                group = await self._claim(request, pseudonym(hashed))
            else:
                group = known_group(self._registry.current, request.group)
            await self._registry.record(control.Enrol(hashed, request.model, request.sealed_key.hex(), group))
        member = self._enrolment.members[pseudonym(hashed)]
        if member.digest != hashed:
            raise Refusal(Code.FAILED_PRECONDITION, "this pseudonym is taken; enrol with a new credential")
        return member

    async def _claim(self, request: pb.EnrolRequest, who: int) -> str:
        """Win a ticket for this device, and return its group. A retry finds the ticket already won."""
        won = self._enrolment.tickets.by_holder
        while who not in won:  # after a lost race, the second look refuses
            ticket = self._usable(request.ticket)
            if not ticket.group:
                known_group(
                    self._registry.current, request.group
                )  # a refused device must not use its ticket up
            await self._registry.record(control.Claim(ticket.digest, who))
        if won[who].spent:
            raise Refusal(Code.PERMISSION_DENIED, "this ticket was cancelled; ask the operator for a new one")
        return won[who].group or known_group(self._registry.current, request.group)

    def _usable(self, text: str) -> Ticket:
        tickets = self._enrolment.tickets
        ticket = tickets.by_digest.get(ticket_digest(text) or "")
        if not text:
            problem = "a device needs a ticket from the operator to enrol here"
        elif not ticket:
            problem = "the aggregator knows no such ticket; check it for a typing error"
        elif ticket.holder is not None:
            problem = "another device has used this ticket; ask the operator for a new one"
        elif ticket.spent:
            problem = "this ticket was cancelled; ask the operator for a new one"
        elif tickets.held:
            problem = (
                "the aggregator was restored from a backup, and takes no ticket until the operator says so"
            )
        else:
            return ticket
        raise Refusal(Code.PERMISSION_DENIED, problem)
