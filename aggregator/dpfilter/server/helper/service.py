"""The helper's gRPC service. proto/dpfilter/v1/helper.proto documents each method."""

import asyncio
import sqlite3
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import grpc
import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk._proto import helper_pb2 as pb

from ..messages import event
from ..rpc.serving import Code, Refusal, parse, require
from .lists import MAX_LISTED, MAX_LISTS, Lists
from .proved import query_size, rows_of
from .store import HANDLE_BYTES, AlreadyAnswered, HelperStore

MAX_MESSAGE = MAX_LISTED * HANDLE_BYTES
MAX_REGISTER = 4096
_T = TypeVar("_T")
_Request = pb.RegisterRequest | pb.UnmaskRequest | pb.VerificationKeyRequest | pb.VerifyRequest


@dataclass(repr=False)
class HelperService:
    _study: Study
    _store: HelperStore
    _thread: ThreadPoolExecutor
    _aggregator: str  # the digest of its token
    _verification_key: bytes  # empty in a study without proofs

    def _authenticate(self, context: Any) -> None:
        require(context, self._aggregator, "the token of this helper's aggregator")

    def _check(self, request: _Request, *, proofs: bool | None = None) -> None:
        model = request.model
        if model not in self._study.models or request.fingerprint != self._study.fingerprint(model):
            raise Refusal(
                Code.FAILED_PRECONDITION,
                "the aggregator's study or model is not the helper's; serve both with the same study",
            )
        if proofs not in (None, bool(self._verification_key)):
            raise Refusal(Code.FAILED_PRECONDITION, f"this study has {'no ' if proofs else ''}proofs")

    async def _run(self, work: Callable[..., _T], *args: object) -> _T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work, self._study, *args)
        except AlreadyAnswered as error:
            event("refused a second list for a step", warning=True, error=str(error))
            raise Refusal(Code.ALREADY_EXISTS, str(error)) from None
        except InputError as error:
            raise Refusal(Code.INVALID_ARGUMENT, str(error)) from None
        except (sqlite3.Error, OSError) as error:
            raise Refusal(Code.UNAVAILABLE, f"the helper's database: {error}") from None

    async def Register(self, request: pb.RegisterRequest, context: Any) -> pb.RegisterResponse:
        self._authenticate(context)
        self._check(request)
        if len(request.sealed_keys) > MAX_REGISTER:
            raise Refusal(Code.INVALID_ARGUMENT, f"at most {MAX_REGISTER} keys at a time")
        await self._run(self._store.register, request.model, request.sealed_keys[:])
        return pb.RegisterResponse()

    async def Unmask(self, request: pb.UnmaskRequest, context: Any) -> pb.UnmaskResponse:
        self._authenticate(context)
        self._check(request, proofs=False)
        data = request.handles
        if len(data) % HANDLE_BYTES:
            raise Refusal(Code.INVALID_ARGUMENT, f"a handle has {HANDLE_BYTES} bytes")
        handles = [data[at : at + HANDLE_BYTES] for at in range(0, len(data), HANDLE_BYTES)]
        lists = _lists(request.sizes or [len(handles)])
        if lists.sizes.sum() != len(handles):
            raise Refusal(Code.INVALID_ARGUMENT, "the lists' sizes must add up to the number of handles")
        answer = await self._run(self._store.unmask, request.model, request.step, handles, lists)
        return pb.UnmaskResponse(unknown=answer.unknown, excluded=answer.excluded, masks=answer.words)

    UnmaskLists = Unmask

    async def GetVerificationKey(
        self, request: pb.VerificationKeyRequest, context: Any
    ) -> pb.VerificationKeyResponse:
        self._authenticate(context)
        self._check(request, proofs=True)
        return pb.VerificationKeyResponse(key=self._verification_key)

    async def Verify(self, context: Any) -> pb.VerifyResponse:
        self._authenticate(context)
        if (raw := await context.read()) is grpc.aio.EOF:
            raise Refusal(Code.INVALID_ARGUMENT, "the stream is empty")
        self._check(first := parse(pb.VerifyRequest, raw), proofs=True)
        lists, each = _lists(first.sizes), HANDLE_BYTES + query_size(len(self._study.readings(first.model)))
        data, size = bytearray(first.reports), int(lists.sizes.sum()) * each
        while len(data) <= size and (raw := await context.read()) is not grpc.aio.EOF:
            data += parse(pb.VerifyRequest, raw).reports
        if len(data) != size:  # a stream that broke off must not spend the step's answer
            raise Refusal(Code.INVALID_ARGUMENT, f"expected {each} bytes for each report in the lists")
        handles, queries = np.hsplit(np.frombuffer(data, np.uint8).reshape(-1, each), [HANDLE_BYTES])
        question = first.model, first.step, rows_of(handles), lists, queries, self._verification_key
        answer = await self._run(self._store.verify, *question)
        return pb.VerifyResponse(unknown=answer.unknown, excluded=answer.excluded, shares=answer.words)


def _lists(sizes: Sequence[int]) -> Lists:
    if not 1 <= len(sizes) <= MAX_LISTS or sum(sizes) > MAX_LISTED:
        limits = f"1 to {MAX_LISTS:,} lists, of up to {MAX_LISTED:,} reports in all"
        raise Refusal(Code.INVALID_ARGUMENT, f"expected {limits}")
    return Lists(np.array(sizes[:], np.int64))
