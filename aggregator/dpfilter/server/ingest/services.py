"""The aggregator's gRPC services: who may call what. proto/dpfilter/v1 documents each method."""

from contextlib import aclosing
from typing import Any

import grpc

from dpfilter.results.estimate import Estimate
from dpfilter_sdk._proto import aggregator_pb2 as pb

from ..deployment.settings import Settings
from ..deployment.tokens import Tokens
from ..log import control
from ..log.published import Feed
from ..registry.enrolment import Member
from ..registry.registry import Registry
from ..rpc.readers import Readers
from ..rpc.serving import Code, Refusal, secret_of
from .admission import Admission
from .streams import StreamDoor

MAX_MESSAGE = 1 << 20
MAX_WATCHERS = 256
STREAMS_EACH = 8  # a participant uses one, but those of broken connections linger


class AggregatorService:
    def __init__(
        self, settings: Settings, registry: Registry, admission: Admission, feed: Feed, tokens: Tokens
    ) -> None:
        self.streams, self._tokens = 0, tokens
        self._settings, self._registry, self._feed = settings, registry, feed
        self.enroller, self.door = (
            admission.enroller,
            StreamDoor(admission, settings.limits.reports_per_second),
        )
        self._watchers = Readers(MAX_WATCHERS)

    async def _caller(self, context: Any) -> Member:
        if member := await self.enroller.find(secret_of(context)):
            return member
        raise Refusal(Code.UNAUTHENTICATED, "this call needs an enrolled participant's credential")

    async def Enrol(self, request: pb.EnrolRequest, context: Any) -> pb.EnrolResponse:
        member = await self.enroller.enrol(request, secret_of(context))
        return pb.EnrolResponse(
            participant=member.id,
            group=member.group,
            grace=self._settings.grace,
            other_ticket=self.enroller.has_other_ticket(member, request.ticket),
        )

    async def Report(self, context: Any) -> None:
        member = await self._caller(context)
        if self.streams >= self._settings.limits.streams or member.streams >= STREAMS_EACH:
            raise Refusal(
                Code.RESOURCE_EXHAUSTED, "too many streams are open; if this lasts, raise limits.streams"
            )
        self.streams += 1
        member.streams += 1
        try:
            while (raw := await context.read()) is not grpc.aio.EOF:
                await context.write(await self.door.acknowledge(member, raw))
        finally:
            self.streams -= 1
            member.streams -= 1

    async def Leave(self, request: pb.LeaveRequest, context: Any) -> pb.LeaveResponse:
        member = await self._caller(context)
        if not member.gone:
            await self._registry.record(control.Leave(member.id))
        return pb.LeaveResponse()

    async def GetEstimate(self, request: pb.GetEstimateRequest, context: Any) -> pb.Estimate:
        self._tokens.require_reader(context)
        if request.HasField("step"):
            found = [item async for item in self._feed.read(request.step, request.step)]
        else:
            found = [self._feed.latest] if self._feed.latest else []
        if not found:
            raise Refusal(Code.NOT_FOUND, "no such estimate has been published")
        return _message(*found[0])

    async def WatchEstimates(self, request: pb.WatchEstimatesRequest, context: Any) -> None:
        self._tokens.require_reader(context)
        latest = self._feed.latest[0] if self._feed.latest else 0
        with self._watchers.call():
            first = request.from_step if request.HasField("from_step") else latest
            async with aclosing(self._feed.read(first, follow=True)) as estimates:
                async for step, estimate in estimates:
                    self._tokens.require_reader(context)  # the token may have been replaced since
                    await self._watchers.sent(context.write(_message(step, estimate)))


def _message(step: int, estimate: Estimate) -> pb.Estimate:
    return pb.Estimate(
        step=step,
        value=estimate.value.tolist(),
        covariance=estimate.covariance.ravel().tolist(),
        participants=estimate.participants,
        reports=estimate.reports,
        misfit=estimate.misfit,
        trusted=estimate.trusted,
        complete=estimate.complete,
        plain=estimate.plain.tolist(),
        plain_std=estimate.plain_std.tolist(),
        doubt=estimate.doubt,
        enrolled=estimate.enrolled,
    )
