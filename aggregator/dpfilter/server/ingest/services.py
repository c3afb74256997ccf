"""The aggregator's gRPC services: who may call what. proto/dpfilter/v1 documents each method."""

import asyncio
import hmac
from contextlib import aclosing
from typing import Any

import grpc

from dpfilter.estimate import Estimate
from dpfilter.kinds import kind_of
from dpfilter_sdk import InputError, Study
from dpfilter_sdk._proto import admin_pb2
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.mechanisms.masking import SEALED_BYTES

from ..deployment.operator_token import OperatorToken
from ..deployment.settings import Settings
from ..log.enrolment import Enrolment, Member, check_compatible, pseudonym
from ..log.published import Feed
from ..messages import event
from ..rpc.serving import Code, Refusal, digest, parse, require, secret_of
from .batches import Ingest

MAX_MESSAGE = 1 << 20
MAX_WATCHERS = 256
TURNOVER = 10  # enrolments ever, for each participant allowed at once: those who left are remembered
STREAMS_EACH = 8  # a participant uses one, but those of broken connections linger


class AggregatorService:
    def __init__(
        self, settings: Settings, enrolment: Enrolment, ingest: Ingest, feed: Feed, operator: OperatorToken
    ) -> None:
        self.streams, self._operator = 0, operator
        self._settings, self._enrolment, self._ingest, self._feed = settings, enrolment, ingest, feed
        self._watchers = self._enrolling = 0
        study = enrolment.study
        self._fingerprints = {model: study.fingerprint(model) for model in study.model_names}
        self._capacity = min(settings.limits.participants, kind_of(study).capacity)
        self._sealed_bytes = SEALED_BYTES if kind_of(study).masked else 0

    async def _find(self, credential: str) -> Member | None:
        hashed = digest(credential)
        if pseudonym(hashed) not in self._enrolment.members:
            await self._enrolment.sync()  # it may have enrolled through another process just now
        member = self._enrolment.members.get(pseudonym(hashed))
        return member if member and hmac.compare_digest(member.digest, hashed) else None

    async def _caller(self, context: Any) -> Member:
        if member := await self._find(secret_of(context)):
            return member
        raise Refusal(Code.UNAUTHENTICATED, "this call needs an enrolled participant's credential")

    async def Enrol(self, request: pb.EnrolRequest, context: Any) -> pb.EnrolResponse:
        credential = request.credential.hex()
        member = await self._find(credential)
        if not member:  # those already enrolled outlast the invite
            require(context, self._enrolment.invite_digest, "the current invite's token")
        if self._fingerprints.get(request.model) != request.fingerprint:
            raise Refusal(Code.FAILED_PRECONDITION, "the device's study or model is not the aggregator's")
        if len(request.credential) != 32 or len(request.sealed_key) != self._sealed_bytes:
            raise Refusal(
                Code.INVALID_ARGUMENT, "expected a credential of 32 bytes, and a sealed key only if masked"
            )
        member = member or await self._admit(request)
        if member.model != request.model:
            raise Refusal(Code.FAILED_PRECONDITION, "this credential is enrolled under another model")
        return pb.EnrolResponse(participant=member.id, grace=self._settings.grace)

    async def _admit(self, request: pb.EnrolRequest) -> Member:
        if self._enrolment.active + self._enrolling >= self._capacity:
            raise Refusal(Code.RESOURCE_EXHAUSTED, f"the study is full, at {self._capacity} participants")
        if len(self._enrolment.members) >= TURNOVER * self._settings.limits.participants:
            raise Refusal(
                Code.RESOURCE_EXHAUSTED, "too many have enrolled and left; raise limits.participants"
            )
        hashed = digest(request.credential.hex())
        self._enrolling += 1
        try:
            await self._enrolment.record(
                "enrol", digest=hashed, model=request.model, sealed=request.sealed_key.hex()
            )
        finally:
            self._enrolling -= 1
        member = self._enrolment.members[pseudonym(hashed)]
        if member.digest != hashed:
            raise Refusal(Code.FAILED_PRECONDITION, "this pseudonym is taken; enrol with a new credential")
        return member

    async def Report(self, context: Any) -> None:
        member = await self._caller(context)
        if self.streams >= self._settings.limits.streams or member.streams >= STREAMS_EACH:
            raise Refusal(Code.RESOURCE_EXHAUSTED, "too many streams are open")
        self.streams += 1
        member.streams += 1
        try:
            while (raw := await context.read()) is not grpc.aio.EOF:
                if member.barred:
                    raise Refusal(Code.PERMISSION_DENIED, f"this participant {member.barred}")
                await context.write(await self._ingest.store(member, parse(pb.Batch, raw)))
        finally:
            self.streams -= 1
            member.streams -= 1

    async def Leave(self, request: pb.LeaveRequest, context: Any) -> pb.LeaveResponse:
        member = await self._caller(context)
        if not member.barred:
            await self._enrolment.record("leave", id=member.id)
        return pb.LeaveResponse()

    def _require_reader(self, context: Any) -> None:
        if not self._settings.public_estimates:
            self._operator.require(context)

    async def GetEstimate(self, request: pb.GetEstimateRequest, context: Any) -> pb.Estimate:
        self._require_reader(context)
        if request.HasField("step"):
            found = [item async for item in self._feed.read(request.step, request.step)]
        else:
            found = [self._feed.latest] if self._feed.latest else []
        if not found:
            raise Refusal(Code.NOT_FOUND, "no such estimate has been published")
        return _message(*found[0])

    async def WatchEstimates(self, request: pb.WatchEstimatesRequest, context: Any) -> None:
        self._require_reader(context)
        if self._watchers >= MAX_WATCHERS:
            raise Refusal(Code.RESOURCE_EXHAUSTED, f"there are already {MAX_WATCHERS} watchers")
        latest = self._feed.latest[0] if self._feed.latest else 0
        self._watchers += 1
        try:
            first = request.from_step if request.HasField("from_step") else latest
            async with aclosing(self._feed.read(first, follow=True)) as estimates:
                async for step, estimate in estimates:
                    self._require_reader(context)  # the token may have been replaced since
                    await context.write(_message(step, estimate))
        finally:
            self._watchers -= 1


class AdminService:
    def __init__(self, operator: OperatorToken, enrolment: Enrolment) -> None:
        self._operator, self._enrolment = operator, enrolment

    async def _authorise(self, context: Any) -> None:
        await self._enrolment.sync()  # another process may just have enrolled somebody, or replaced the token
        self._operator.require(context)

    async def RotateInvite(self, request: admin_pb2.RotateInviteRequest, context: Any) -> admin_pb2.Done:
        await self._authorise(context)
        if len(request.token) < 32:
            raise Refusal(Code.INVALID_ARGUMENT, "a token has at least 32 characters")
        await self._enrolment.record("invite", digest=digest(request.token))
        event("the invite was rotated")
        return admin_pb2.Done()

    async def Revoke(self, request: admin_pb2.RevokeRequest, context: Any) -> admin_pb2.Done:
        await self._authorise(context)
        if request.participant not in self._enrolment.members and not self._enrolment.restored:
            raise Refusal(Code.NOT_FOUND, f"no participant {request.participant} is enrolled")
        await self._enrolment.record("erase" if request.erase else "revoke", id=request.participant)
        event("revoked", participant=request.participant, pseudonym=str(request.participant))
        while request.erase and request.participant in self._enrolment.erasing:
            await asyncio.sleep(0.1)
        return admin_pb2.Done(remains=self._enrolment.remains[request.participant] if request.erase else [])

    async def Retune(self, request: admin_pb2.RetuneRequest, context: Any) -> admin_pb2.Done:
        await self._authorise(context)
        try:
            study = Study.loads(request.study)
            check_compatible(self._enrolment.study, study)
            kind_of(study).check_servable()
        except InputError as error:
            raise Refusal(Code.FAILED_PRECONDITION, str(error)) from None
        await self._enrolment.record("study", text=study.text)
        event("retuned")
        return admin_pb2.Done()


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
    )
