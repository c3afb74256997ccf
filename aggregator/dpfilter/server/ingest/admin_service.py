"""The gRPC service behind `dpfilter admin`. proto/dpfilter/v1/admin.proto documents each method."""

import asyncio
from typing import Any

from dpfilter.kinds import kind_of
from dpfilter_sdk import InputError, Study
from dpfilter_sdk._proto import admin_pb2 as pb

from ..deployment.operator_token import OperatorToken
from ..log.enrolment import Enrolment, check_compatible
from ..messages import event
from ..rpc.serving import Code, Refusal, digest


class AdminService:
    def __init__(self, operator: OperatorToken, enrolment: Enrolment) -> None:
        self._operator, self._enrolment = operator, enrolment

    async def _authorise(self, context: Any) -> None:
        await self._enrolment.sync()  # another process may just have enrolled somebody, or replaced the token
        self._operator.require(context)

    async def RotateInvite(self, request: pb.RotateInviteRequest, context: Any) -> pb.Done:
        await self._authorise(context)
        if len(request.token) < 32:
            raise Refusal(Code.INVALID_ARGUMENT, "a token has at least 32 characters")
        await self._enrolment.record("invite", digest=digest(request.token))
        event("the invite was rotated")
        return pb.Done()

    async def Revoke(self, request: pb.RevokeRequest, context: Any) -> pb.Done:
        await self._authorise(context)
        if request.participant not in self._enrolment.members and not self._enrolment.restored:
            raise Refusal(Code.NOT_FOUND, f"no participant {request.participant} is enrolled")
        await self._enrolment.record("erase" if request.erase else "revoke", id=request.participant)
        event("revoked", participant=request.participant, pseudonym=str(request.participant))
        while request.erase and request.participant in self._enrolment.erasing:
            await asyncio.sleep(0.1)
        return pb.Done(remains=self._enrolment.remains[request.participant] if request.erase else [])

    async def Retune(self, request: pb.RetuneRequest, context: Any) -> pb.Done:
        await self._authorise(context)
        try:
            study = Study.loads(request.study)
            check_compatible(self._enrolment.study, study)
            kind_of(study).check_servable()
        except InputError as error:
            raise Refusal(Code.FAILED_PRECONDITION, str(error)) from None
        await self._enrolment.record("study", text=study.text)
        event("retuned")
        return pb.Done()
