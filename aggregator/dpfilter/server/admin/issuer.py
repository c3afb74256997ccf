"""The daemon's side of issuing tickets: which labels get one, and in what order the log is told."""

import asyncio
import re

from dpfilter.text.group_names import no_such_groups
from dpfilter_sdk._proto import admin_pb2 as pb
from dpfilter_sdk.toml_file import MAX_NAME, is_name

from ..ingest.enrolling import normal_group
from ..log import control
from ..messages import event
from ..registry.device_ids import as_enrolled
from ..registry.registry import Registry
from ..registry.ticket_text import MAX_ISSUE, normal_label
from ..registry.tickets import Ticket
from ..rpc.serving import Code, Refusal


def checked_label(text: str) -> str:
    if not is_name(label := normal_label(text)):
        raise Refusal(Code.INVALID_ARGUMENT, f"a label is one line of 1 to {MAX_NAME} printable characters")
    return label


class Issuer:
    def __init__(self, registry: Registry, most: int) -> None:
        self._registry, self._enrolment, self._most = registry, registry.enrolment, most
        self._tickets = registry.enrolment.tickets
        self._issuing = asyncio.Lock()

    async def issue(self, request: pb.IssueTicketsRequest) -> pb.IssueTicketsResponse:
        self._check(request)
        labels = [new.label for new in request.tickets]
        async with self._issuing:
            if request.mode == pb.ISSUE_MODE_REPLACE and not request.check_only:
                await self._give_to_enrolled(labels)  # only a ticket's holder is revoked
            # A write can lose to another process's, or to a device that uses the old ticket. Then look again.
            while due := [new for new in request.tickets if self._is_due(new, request.mode)]:
                if len(self._tickets.by_digest) + len(due) > self._most:
                    raise Refusal(
                        Code.RESOURCE_EXHAUSTED, "too many tickets were issued; raise limits.participants"
                    )
                if request.check_only:
                    break
                await self._write(due, request.mode)
            if not request.check_only:
                await self._give_to_enrolled(labels)
        return pb.IssueTicketsResponse(tickets=[self._result(new, request) for new in request.tickets])

    def _check(self, request: pb.IssueTicketsRequest) -> None:
        """Also puts each label and group in its normal form."""
        if not self._tickets.required:
            raise Refusal(
                Code.FAILED_PRECONDITION,
                "the invite alone enrols here; set `tickets = true` in aggregator.toml, and restart",
            )
        if len(request.tickets) > MAX_ISSUE:
            raise Refusal(Code.INVALID_ARGUMENT, f"one call issues up to {MAX_ISSUE} tickets")
        for new in request.tickets:
            new.label = checked_label(new.label)
            if not re.fullmatch("[0-9a-f]{64}", new.digest):
                raise Refusal(Code.INVALID_ARGUMENT, "a digest is a SHA-256 in lower-case hex")
            new.group = normal_group(new.group)
        if strays := [
            new for new in request.tickets if new.group and new.group not in self._registry.current.groups
        ]:
            lacks = no_such_groups({new.group for new in strays}, self._registry.current.study.groups)
            raise Refusal(
                Code.FAILED_PRECONDITION, f"label {strays[0].label!r}: the aggregator's study has {lacks}"
            )
        for values in ({new.label for new in request.tickets}, {new.digest for new in request.tickets}):
            if len(values) < len(request.tickets):
                raise Refusal(Code.INVALID_ARGUMENT, "a label or a ticket is listed twice")

    def _is_due(self, new: pb.NewTicket, mode: int) -> bool:
        if same := self._tickets.by_digest.get(new.digest):
            if not same.forgotten and (same.label != new.label or new.group not in ("", same.group)):
                raise Refusal(
                    Code.FAILED_PRECONDITION, f"label {new.label!r}: its ticket is of another label or group"
                )
            return False
        old = self._tickets.latest(new.label)
        if mode == pb.ISSUE_MODE_REPLACE and not old:
            raise Refusal(Code.NOT_FOUND, f"no ticket has the label {new.label!r}")
        return not old or mode == pb.ISSUE_MODE_REPLACE or (mode == pb.ISSUE_MODE_REISSUE and old.unused)

    def _group(self, new: pb.NewTicket, old: Ticket | None) -> str:
        if new.group or not old:
            return new.group
        member = None if old.holder is None else self._enrolment.member(old.holder)
        return member.group if member else old.group

    async def _write(self, due: list[pb.NewTicket], mode: int) -> None:
        serial, olds = self._tickets.serial, [self._tickets.latest(new.label) for new in due]
        rows = [
            (new.digest, self._group(new, old), old.digest if old else None)
            for new, old in zip(due, olds, strict=True)
        ]
        for old in olds if mode == pb.ISSUE_MODE_REPLACE else ():
            if old and old.holder is not None and not old.spent:
                await self._registry.record(control.Revoke(old.holder))
                event("revoked", participant=old.holder, pseudonym=str(old.holder))
        await self._registry.record(control.Labels(serial, {new.digest: new.label for new in due}))
        await self._registry.record(control.IssueTickets(serial, rows))

    async def _give_to_enrolled(self, labels: list[str]) -> None:
        """A gateway's device from before tickets takes its own at once, or it could return when revoked."""
        devices = self._enrolment.devices_named(as_enrolled(self._enrolment, labels))
        claims = [
            (device.id, ticket.digest)
            for label, device in zip(labels, devices, strict=True)
            if device and not device.gone and (ticket := self._tickets.latest(label)) and ticket.unused
        ]
        if claims:
            await self._registry.record(control.Claims(claims))

    def _result(self, new: pb.NewTicket, request: pb.IssueTicketsRequest) -> pb.Issued:
        if ticket := self._tickets.by_digest.get(new.digest):
            return pb.Issued(valid=not ticket.spent, group=ticket.group)
        return pb.Issued(valid=request.check_only and self._is_due(new, request.mode))
