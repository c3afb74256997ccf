"""The aggregator's half of a masked sum: ask the helper, add its own noise, record the result."""

from functools import partial
from typing import Any

import grpc
import numpy as np

from dpfilter_sdk import DpfilterError
from dpfilter_sdk._proto import helper_pb2 as pb
from dpfilter_sdk.aliases import Floats, Ints
from dpfilter_sdk.delivery.channel import bearer, describe, method, open_channel
from dpfilter_sdk.study.fixed_point import NOISE_REACH, fixed_point

from ..log import Kind, Log, records
from ..log.enrolment import Enrolment
from ..log.records import Rows, Sums
from ..log.retry import persist
from ..messages import event
from ..rpc.serving import new_token
from .daemon import MAX_MESSAGE, MAX_REGISTER
from .own_noise import own_noise
from .vault import handle_of


class HelperError(DpfilterError):
    """The helper did not answer; the step waits for it."""


class Unmasker:
    def __init__(self, log: Log, enrolment: Enrolment, token: str) -> None:
        self.trouble: str | None = None  # why steps are waiting
        self.discarded = 0  # sums that could not be used
        self.discarding = False  # whether the last step had one
        self._log, self._enrolment, self._metadata = log, enrolment, bearer(token)
        self._channel: Any = None
        self._handles: dict[int, bytes] = {}
        self.rewind(0)

    async def start(self) -> None:
        """Give the log its secret before any step closes, so that every later copy shares it."""
        if not self._enrolment.noise_secret:
            await self._enrolment.record("noise", secret=new_token())

    def rewind(self, position: int) -> None:
        """Look for recorded sums from this position of the log on."""
        self._position = position
        self._recorded: dict[int, Sums] = {}

    async def sums(self, step: int, reports: Rows) -> Sums:
        """The step's noisy sums. The first that reach the log stand, whoever computes them again."""
        if not len(reports):
            return {}
        await persist(partial(self._read_up_to, step))
        while step not in self._recorded:
            await persist(self._enrolment.sync)
            sums = await persist(partial(self._ask, step, reports), HelperError)
            await persist(partial(self._log.append_large, Kind.SUMS, records.encode_sums(step, sums)))
            await persist(partial(self._read_up_to, step))
        return self._recorded.pop(step)

    async def _read_up_to(self, step: int) -> None:
        if step not in self._recorded:
            async for entry in self._log.scan_large(Kind.SUMS, self._position):
                found, sums = records.decode_sums(entry.data)
                self._position = entry.position
                if found >= step:
                    self._recorded.setdefault(found, sums)

    async def _ask(self, step: int, reports: Rows) -> Sums:
        """No sum is formed until every answer is in. A helper that failed halfway could otherwise try one
        list after another, and learn from the sums that we discard."""
        study, answers = self._enrolment.study, []
        if step <= self._enrolment.given_up:
            event("gave up a step that may have been published before", warning=True, step=step)
            return records.given_up(study)
        for index, model in enumerate(records.model_order(study)):
            if len(rows := reports[reports["model"] == index]):
                answers.append((model, rows, await self._answer(step, model, rows["id"].tolist())))
        self.trouble, before = None, self.discarded
        sums = {model: self._sum(step, model, rows, answer) for model, rows, answer in answers}
        self.discarding = self.discarded > before
        return {model: found for model, found in sums.items() if found}

    def _sum(
        self, step: int, model: str, rows: Rows, answer: pb.UnmaskResponse | None
    ) -> tuple[Ints, Floats] | None:
        study = self._enrolment.study
        if answer is None:
            self._discard("the helper has answered this step for another list", step)
            return None
        bounds = study.models[model].bounds
        if bounds is None or len(answer.masks) != len(bounds) or max(answer.excluded, default=0) >= len(rows):
            self._discard("the helper's answer is malformed", step)
            return None
        rows = np.delete(rows, answer.excluded[:])
        words = rows["values"][:, : len(bounds)].astype(np.uint64).sum(axis=0, dtype=np.uint64)
        # Our noise goes in before the word is read as signed, or the helper could place the wrap.
        digests = [self._enrolment.members[who].digest for who in rows["id"].tolist()]
        words += np.array(
            own_noise(study, model, step, self._enrolment.noise_secret, digests), np.int64
        ).view(np.uint64)
        noisy = (words - np.array(answer.masks[:], np.uint64)).view(np.int64).astype(float)
        point = fixed_point(study, model)
        total, reach = np.ldexp(noisy, point.exponent), NOISE_REACH * point.sigma
        if ((total < len(rows) * bounds[:, 0] - reach) | (total > len(rows) * bounds[:, 1] + reach)).any():
            self._discard("a sum is outside the bounds, so a device or the helper is faulty", step)
            return None
        return (rows["id"].copy(), total) if len(rows) else None

    def _discard(self, reason: str, step: int) -> None:
        self.discarded += 1
        event(reason, warning=True, step=step)

    async def _answer(self, step: int, model: str, ids: list[int]) -> pb.UnmaskResponse | None:
        members, handles = self._enrolment.members, self._handles
        handles.update({who: handle_of(members[who].sealed_key) for who in ids if who not in handles})
        about: dict[str, Any] = {"model": model, "fingerprint": self._enrolment.study.fingerprint(model)}
        request = pb.UnmaskRequest(step=step, handles=b"".join([handles[who] for who in ids]), **about)
        try:
            answer: pb.UnmaskResponse = await self._call("Unmask", request, len(ids))
            if unknown := [members[ids[place]].sealed_key for place in answer.unknown if place < len(ids)]:
                for at in range(0, len(unknown), MAX_REGISTER):
                    some = unknown[at : at + MAX_REGISTER]
                    await self._call(
                        "Register", pb.RegisterRequest(sealed_keys=some, **about), 20 * len(some)
                    )
                answer = await self._call("Unmask", request, len(ids))
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.ALREADY_EXISTS:
                return None
            self.trouble = describe(error)
            await self.close()  # a new connection, in case this one has stalled
            raise HelperError(self.trouble) from None
        return answer

    async def _call(self, name: str, request: object, work: int) -> Any:
        helper = self._enrolment.study.helper
        assert helper
        options = [("grpc.max_receive_message_length", MAX_MESSAGE)]
        self._channel = self._channel or open_channel(
            helper.address, helper.ca, options=options, api=grpc.aio
        )
        return await method(self._channel, f"Helper.{name}")(
            request, timeout=5 + work / 10_000, metadata=self._metadata
        )

    async def close(self) -> None:
        if channel := self._channel:
            self._channel = None
            await channel.close()
