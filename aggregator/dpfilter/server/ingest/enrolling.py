"""Who may enrol, and in which group: the rules for every participant, and enrolling by credential."""

import hmac
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from dpfilter.kinds import kind_of
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.mechanisms.masking import SEALED_BYTES
from dpfilter_sdk.toml_file import MAX_NAME

from ..deployment.settings import Limits
from ..log import control
from ..registry.enrolment import Member, pseudonym
from ..registry.registry import Registry
from ..registry.ticket_text import ticket_digest
from ..registry.tickets import Ticket
from ..rpc.serving import Code, Refusal, digest, matches
from .reports import ReportTerms

TURNOVER = 10  # enrolments ever, for each participant allowed at once: those who left are remembered
REFUSALS = {  # why an enrolment failed, as the metrics name it
    Code.UNAUTHENTICATED: "invite",
    Code.PERMISSION_DENIED: "ticket",
    Code.FAILED_PRECONDITION: "study",
    Code.RESOURCE_EXHAUSTED: "full",
    Code.INVALID_ARGUMENT: "malformed",
}


def normal_group(name: str) -> str:
    return unicodedata.normalize("NFC", name[: 4 * MAX_NAME])  # no longer text composes into a name


class Enroller:
    def __init__(self, limits: Limits, registry: Registry, terms: ReportTerms) -> None:
        self.refusals = Counter[str]()  # of enrolments by credential
        self._registry, self._enrolment = registry, registry.enrolment
        self._tickets, self._reserved = registry.enrolment.tickets, 0
        self._fingerprints = dict(zip(terms.models, terms.fingerprints, strict=True))
        self._capacity = min(limits.participants, kind_of(registry.current.study).capacity)
        self._most_ever, self._sealed_bytes = TURNOVER * limits.participants, SEALED_BYTES * terms.masked

    def require_room(self, ahead: int = 0) -> None:
        """For one more, after `ahead` others who have no reservation yet."""
        enrolment, coming = self._enrolment, self._reserved + ahead
        if enrolment.active + coming >= self._capacity:
            problem = f"the study is full, at {self._capacity} participants; the operator must make room"
        elif len(enrolment.members) + len(enrolment.devices) + coming >= self._most_ever:
            problem = "too many have enrolled and left; raise limits.participants"
        else:
            return
        raise Refusal(Code.RESOURCE_EXHAUSTED, problem)

    @contextmanager
    def reserving(self, places: int) -> Iterator[None]:
        """Keep places for those whose enrolment is being written."""
        self._reserved += places
        try:
            yield
        finally:
            self._reserved -= places

    def group_and_claim(self, who: int, group: str, ticket: Ticket | None, shown: bool) -> tuple[str, str]:
        """A newcomer's group, and the digest of the ticket that it has yet to win, if any.

        `ticket` is the one that it has `shown`, if that exists. A retry finds its ticket already won.
        """
        if not self._tickets.required:
            return self._known_group(group), ""
        won = self._tickets.by_holder.get(who)
        if not (ticket := won or ticket):
            problem = "a device needs a ticket from the operator to enrol here"
            problem = "the aggregator knows no such ticket; check it for a typing error" if shown else problem
        elif ticket.holder not in (None, who):
            problem = "another device has used this ticket; ask the operator for a new one"
        elif ticket.spent:
            problem = "this ticket was cancelled; ask the operator for a new one"
        elif self._tickets.held and not won:
            problem = (
                "the aggregator was restored from a backup, and takes no ticket until the operator says so"
            )
        else:
            return ticket.group or self._known_group(group), "" if won else ticket.digest
        raise Refusal(Code.PERMISSION_DENIED, problem)

    def _known_group(self, name: str) -> str:
        """As the current study spells it. The empty name stands for no group."""
        groups = self._registry.current.groups
        if (group := name if name in groups else normal_group(name)) and group not in groups:
            shown = repr(group[:40]) + "..." * (len(group) > 40)
            cause = "it is not in estimate.groups" if groups else "it has no groups"
            raise Refusal(Code.FAILED_PRECONDITION, f"the aggregator's study has no group {shown}: {cause}")
        return group

    async def find(self, credential: str) -> Member | None:
        hashed = digest(credential)
        if pseudonym(hashed) not in self._enrolment.members:
            await self._registry.sync()  # it may have enrolled through another process just now
        member = self._enrolment.members.get(pseudonym(hashed))
        return member if member and hmac.compare_digest(member.digest, hashed) else None

    async def enrol(self, request: pb.EnrolRequest, invite: str) -> Member:
        try:
            member = await self.find(request.credential.hex())
            if not (member or matches(invite, self._registry.secrets.invite_digest)):  # members outlast it
                raise Refusal(Code.UNAUTHENTICATED, "this call needs the current invite's token")
            if self._fingerprints.get(request.model) != request.fingerprint:
                problem = (
                    "the device's study or model is not the aggregator's; give the device the same study"
                )
                raise Refusal(Code.FAILED_PRECONDITION, problem)
            if len(request.credential) != 32 or len(request.sealed_key) != self._sealed_bytes:
                problem = "expected a credential of 32 bytes, and a sealed key only if masked"
                raise Refusal(Code.INVALID_ARGUMENT, problem)
            member = member or await self._add(request)
            if member.model != request.model:
                raise Refusal(Code.FAILED_PRECONDITION, "this credential is enrolled under another model")
        except Refusal as refusal:
            self.refusals[REFUSALS[refusal.code]] += 1
            raise
        return member

    def has_other_ticket(self, member: Member, text: str) -> bool:
        own = self._tickets.by_holder.get(member.id)
        return bool(text and own and own.digest != ticket_digest(text))

    async def _add(self, request: pb.EnrolRequest) -> Member:
        who = pseudonym(hashed := digest(request.credential.hex()))
        ticket = self._tickets.by_digest.get(ticket_digest(request.ticket) or "")
        self.require_room()
        with self.reserving(1):
            while True:  # after a lost race for the ticket, the second look refuses
                group, claim = self.group_and_claim(who, request.group, ticket, bool(request.ticket))
                if not claim:
                    break
                await self._registry.record(control.Claim(claim, who))
            await self._registry.record(control.Enrol(hashed, request.model, request.sealed_key.hex(), group))
        if (member := self._enrolment.members[who]).digest != hashed:
            raise Refusal(Code.FAILED_PRECONDITION, "this pseudonym is taken; enrol with a new credential")
        return member
