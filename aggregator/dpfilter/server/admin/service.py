"""The gRPC service behind `dpfilter admin`. proto/dpfilter/v1/admin.proto documents each method."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from dpfilter.kinds import kind_of
from dpfilter_sdk import InputError, Study
from dpfilter_sdk._proto import admin_pb2 as pb

from ..deployment.settings import Settings
from ..deployment.tokens import Tokens
from ..ingest.enrolling import TURNOVER
from ..log import control
from ..messages import event
from ..registry.device_ids import as_enrolled, spellings
from ..registry.devices import keyed_pseudonyms
from ..registry.registry import Registry, check_compatible
from ..rpc.serving import Code, Refusal, digest
from .issuer import Issuer, checked_label

PATIENCE = 10.0  # seconds for which `erase` waits for an obstacle to pass


class AdminService:
    """`obstacle` says what holds the estimator up, if anything does."""

    def __init__(
        self, settings: Settings, tokens: Tokens, registry: Registry, obstacle: Callable[[], str | None]
    ) -> None:
        self._tokens, self._registry, self._obstacle = tokens, registry, obstacle
        self._enrolment, self._tickets = registry.enrolment, registry.enrolment.tickets
        self._issuer = Issuer(registry, TURNOVER * settings.limits.participants)

    async def _authorise(self, context: Any) -> None:
        await self._registry.sync()  # another process may just have enrolled somebody, or replaced the token
        self._tokens.require("operator", context)

    async def RotateInvite(self, request: pb.RotateInviteRequest, context: Any) -> pb.Done:
        await self._authorise(context)
        if len(request.token) < 32:
            raise Refusal(Code.INVALID_ARGUMENT, "a token has at least 32 characters")
        await self._registry.record(control.InviteToken(digest(request.token)))
        event("the invite was rotated")
        return pb.Done()

    async def Revoke(self, request: pb.RevokeRequest, context: Any) -> pb.Done:
        await self._authorise(context)
        if request.erase:
            return await self._erase(request)
        who = self._participant(request)
        await self._record(control.Revoke(who), "revoked")
        return pb.Done(participants=[who])

    async def Suspend(self, request: pb.SuspendRequest, context: Any) -> pb.Done:
        await self._authorise(context)
        member = self._enrolment.member(who := self._participant(request))
        if member and member.gone:
            raise Refusal(Code.FAILED_PRECONDITION, f"participant {who} {member.barred}, which is for good")
        if request.resume:
            await self._record(control.Resume(who), "resumed")
        else:
            await self._record(control.Suspend(who), "suspended")
        return pb.Done(participants=[who])

    async def _record(self, record: control.Revoke | control.Suspend | control.Resume, done: str) -> None:
        await self._registry.record(record)
        event(done, participant=record.id, pseudonym=str(record.id))  # no label: erasure misses these lines

    def _participant(self, request: pb.RevokeRequest | pb.SuspendRequest) -> int:
        """The pseudonym that a request means."""
        label = request.label and checked_label(request.label)
        (spelled,) = as_enrolled(self._enrolment, [request.label])
        if device := next(self._enrolment.devices_named([spelled])):
            return device.id
        if ticket := self._tickets.latest(label):
            if ticket.holder is None:
                hint = "; `admin cancel` withdraws it" * ticket.unused
                raise Refusal(Code.FAILED_PRECONDITION, f"the ticket of {label!r} has enrolled nobody{hint}")
            return ticket.holder
        who = request.participant
        if who < 0:
            by_gateway = self._enrolment.devices.secret and not self._tickets.required
            if (
                label and by_gateway and self._registry.current.restored
            ):  # this log may lack the device's enrolment
                return int(self._enrolment.pseudonyms_of([spelled.encode()])[0])
            also = ", and no gateway's device has that id" * bool(self._enrolment.devices.secret)
            raise Refusal(Code.NOT_FOUND, f"no ticket has the label {label!r}{also}")
        if not (
            self._enrolment.member(who) or who in self._tickets.by_holder or self._registry.current.restored
        ):
            also = f", and no ticket has the label {label!r}" * bool(label and self._tickets.required)
            raise Refusal(Code.NOT_FOUND, f"no participant {who} is enrolled{also}; see `admin list`")
        return who

    async def _erase(self, request: pb.RevokeRequest) -> pb.Done:
        """The label goes last, so that a call which is cut short can be made again by label."""
        tickets = list(self._tickets.by_label.get(request.label and checked_label(request.label), ()))
        ids = []
        if not tickets:
            ids = [self._participant(request)]
            tickets = [self._tickets.by_holder[who] for who in ids if who in self._tickets.by_holder]
        labels = {ticket.label for ticket in tickets}
        for ticket in tickets:
            if ticket.unused:
                await self._registry.record(control.Cancel(ticket.digest))
        ids = ids or [ticket.holder for ticket in tickets if ticket.holder is not None]
        if (secret := self._enrolment.devices.secret) and request.label:  # it may be older than its tickets
            found = keyed_pseudonyms(secret, [each.encode() for each in spellings(request.label)]).tolist()
            first = [who for who in found if self._enrolment.member(who)][:1]
            ids += [who for who in first if who not in ids]
        for who in ids:
            await self._record(control.Erase(who), "revoked")
        if tickets:
            await self._registry.record(control.Forget([ticket.digest for ticket in tickets]))
        await self._wait_until_erased(ids)
        remains = [sentence for who in ids for sentence in self._registry.erasures.remains[who]]
        remains += self._tickets.remains if tickets else []
        if not labels.isdisjoint(self._tickets.by_label):
            remains.append(
                "Another ticket has its label. Erase by label to remove that, with all its devices."
            )
        return pb.Done(remains=dict.fromkeys(remains), participants=ids)

    async def _wait_until_erased(self, ids: list[int]) -> None:
        clear = time.monotonic()
        while self._tickets.forgetting or not self._registry.erasures.pending.isdisjoint(ids):
            if not (obstacle := self._obstacle()):
                clear = time.monotonic()
            elif time.monotonic() > clear + PATIENCE:
                done = f"participant {', '.join(map(str, ids))} is revoked" if ids else "it is cancelled"
                raise Refusal(
                    Code.FAILED_PRECONDITION,
                    f"{done}, but not yet erased, because {obstacle}. The daemon goes on by itself once "
                    "that is mended; `admin erase` with the pseudonym then says what remains",
                )
            await asyncio.sleep(0.1)

    async def IssueTickets(self, request: pb.IssueTicketsRequest, context: Any) -> pb.IssueTicketsResponse:
        await self._authorise(context)
        return await self._issuer.issue(request)

    async def CancelTicket(self, request: pb.CancelTicketRequest, context: Any) -> pb.Done:
        await self._authorise(context)
        if not (ticket := self._tickets.latest(label := checked_label(request.label))):
            raise Refusal(Code.NOT_FOUND, f"no ticket has the label {label!r}")
        if ticket.unused:
            await self._registry.record(control.Cancel(ticket.digest))
        if ticket.holder is not None:
            raise Refusal(
                Code.FAILED_PRECONDITION,
                f"participant {ticket.holder} has used the ticket of {label!r}; revoke it instead",
            )
        return pb.Done()

    async def ReleaseTickets(self, request: pb.ReleaseTicketsRequest, context: Any) -> pb.Done:
        await self._authorise(context)
        if self._tickets.held:
            await self._registry.record(control.ReleaseTickets())
            event("unused tickets enrol again")
        return pb.Done()

    async def Retune(self, request: pb.RetuneRequest, context: Any) -> pb.Done:
        await self._authorise(context)
        try:
            study = Study.loads(request.study)
            check_compatible(self._registry.current.study, study)
            kind_of(study).check_servable()
            await self._registry.retune(study)
        except InputError as error:
            raise Refusal(Code.FAILED_PRECONDITION, str(error)) from None
        event("retuned")
        return pb.Done()
