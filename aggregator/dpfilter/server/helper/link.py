"""The aggregator's calls to its helper."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any

import grpc
import numpy as np

from dpfilter_sdk import DpfilterError, Study
from dpfilter_sdk._proto import helper_pb2 as pb
from dpfilter_sdk.transport.channel import bearer, describe, method, open_channel

from .lists import Lists
from .proved import Bytes, is_verification_key
from .service import MAX_MESSAGE, MAX_REGISTER
from .store import HANDLE_BYTES, AlreadyAnswered, Answer

PART = 1 << 20  # bytes in each message of a stream
# The seconds that a call may take for each thing that the helper must do, on top of `PATIENCE`.
PATIENCE, FOR_A_MASK, FOR_A_PROOF, FOR_A_NOISE, FOR_A_KEY = 5.0, 1e-4, 1e-3, 1e-3, 2e-3


class HelperError(DpfilterError):
    """The helper did not answer; the step waits for it."""


class Link:
    """`study` gives the current study, since a retuning may move the helper."""

    def __init__(self, study: Callable[[], Study], token: str) -> None:
        self._study, self._metadata = study, bearer(token)
        self._channel: Any = None
        self._verification_key = b""

    async def verification_key(self, model: str) -> bytes:
        """Only the key that the study commits to is ever used, or the helper could test a proof twice."""
        if not self._verification_key:
            key = (
                await self._call("GetVerificationKey", pb.VerificationKeyRequest(**self._about(model)))
            ).key
            if not is_verification_key(self._study(), key):
                raise HelperError("the helper's verification key is not the one that the study names")
            self._verification_key = key
        return self._verification_key

    async def unmask(self, model: str, step: int, handles: bytes, lists: Lists) -> Answer:
        name, request = "Unmask", pb.UnmaskRequest(step=step, handles=handles, **self._about(model))
        if len(lists) > 1:
            name, request.sizes[:] = "UnmaskLists", lists.sizes.tolist()
        found = await self._call(name, request, self._seconds(model, lists, FOR_A_MASK))
        return Answer(found.unknown[:], found.excluded[:], found.masks[:])

    async def verify(self, model: str, step: int, handles: bytes, lists: Lists, queries: Bytes) -> Answer:
        data = np.hstack([np.frombuffer(handles, np.uint8).reshape(-1, HANDLE_BYTES), queries]).tobytes()

        def parts() -> Iterator[pb.VerifyRequest]:
            yield pb.VerifyRequest(
                step=step, sizes=lists.sizes.tolist(), reports=data[:PART], **self._about(model)
            )
            yield from (pb.VerifyRequest(reports=data[at : at + PART]) for at in range(PART, len(data), PART))

        found = await self._call("Verify", parts(), self._seconds(model, lists, FOR_A_PROOF))
        return Answer(found.unknown[:], found.excluded[:], found.shares[:])

    async def registering(
        self, model: str, sealed_keys: Sequence[bytes], ask: Callable[[], Awaitable[Answer]]
    ) -> Answer:
        """Ask, and if the helper lacks some of these keys, give it them and ask again."""
        answer = await ask()
        if not (unknown := [sealed_keys[place] for place in answer.unknown if place < len(sealed_keys)]):
            return answer
        for at in range(0, len(unknown), MAX_REGISTER):
            request = pb.RegisterRequest(sealed_keys=unknown[at : at + MAX_REGISTER], **self._about(model))
            await self._call("Register", request, FOR_A_KEY * len(request.sealed_keys))
        return await ask()

    def _about(self, model: str) -> dict[str, Any]:
        return {"model": model, "fingerprint": self._study().fingerprint(model)}

    def _seconds(self, model: str, lists: Lists, each: float) -> float:
        return len(self._study().readings(model)) * (each * int(lists.sizes.sum()) + FOR_A_NOISE * len(lists))

    async def _call(self, name: str, request: object, seconds: float = 0.0) -> Any:
        helper = self._study().helper
        assert helper
        options = [("grpc.max_receive_message_length", MAX_MESSAGE)]
        self._channel = self._channel or open_channel(
            helper.address, helper.ca, options=options, api=grpc.aio
        )
        try:
            call = method(self._channel, f"Helper.{name}")
            return await call(request, timeout=PATIENCE + seconds, metadata=self._metadata)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.ALREADY_EXISTS:
                raise AlreadyAnswered from None
            outdated = error.code() == grpc.StatusCode.UNIMPLEMENTED
            trouble = "the helper is too old for this study; upgrade it" if outdated else describe(error)
        await self.close()  # a new connection, in case this one has stalled
        raise HelperError(trouble)

    async def close(self) -> None:
        if channel := self._channel:
            self._channel = None
            await channel.close()
