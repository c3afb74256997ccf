"""The door for participants' gRPC streams: their `Batch` messages become rows, and the outcomes `Ack`s."""

from functools import cache
from itertools import chain, pairwise

import numpy as np

from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.mechanisms.report import MISSING

from ..gateway.client import PacketOutcome
from ..log import LogError
from ..log.records import Rows
from ..registry.enrolment import Member
from ..rpc.serving import Code, Refusal, parse
from .admission import Admission
from .batches import Gatherer
from .identifying import IF_BARRED
from .reports import ReportBatch, encode_outcomes

MAX_BATCH = 4096  # reports in a message
MAX_PROOFS = 1 << 20  # bytes that the proofs of a message would have if all were whole

_BARS = {int(outcome): reason for reason, outcome in IF_BARRED.items()}
_Message = tuple[Member, int, pb.Batch, list[int], list[int]]  # with its model, steps and values


class StreamDoor:
    def __init__(self, admission: Admission, rate: float) -> None:
        self.gatherer = Gatherer(self._answer, admission.terms.dtype.itemsize)
        self._admission, self._terms, self._rate = admission, admission.terms, rate

    async def acknowledge(self, member: Member, raw: bytes) -> bytes:
        """The encoded `Ack` of an encoded `Batch`, once that is durable."""
        try:
            batch, model = parse(pb.Batch, raw), self._terms.models.index(member.model)
            steps, values = batch.steps[:], batch.values[:]
            if problem := self._misshapen(batch, model, len(steps), len(values)):
                raise self._admission.unreadable(len(steps), problem)
            self._admission.require_capacity(len(self.gatherer.waiting), len(steps))
            return await self.gatherer.add((member, model, batch, steps, values), len(steps))
        except (Refusal, LogError):
            if member.barred:  # of all reasons for a refusal, this is the one that a device must hear
                raise _denied(member.barred) from None
            raise

    def _misshapen(self, batch: pb.Batch, model: int, steps: int, values: int) -> str | None:
        """Why a message's lists do not make rows."""
        terms = self._terms
        if not 0 < steps <= MAX_BATCH:
            return f"a batch has 1 to {MAX_BATCH} reports, not {steps}"
        if terms.proved:
            if values or len(batch.proofs) != steps:
                return "each report of this study has one proof, and no value"
            if steps > (most := MAX_PROOFS // terms.proof_sizes[model]):
                return f"a batch of this model has 1 to {most} reports, not {steps}"
        elif batch.proofs:
            return "this study has no proofs"
        elif values != steps * (width := terms.widths.item(model)):
            return f"expected {width} value(s) for each of {steps} step(s), not {values} in all"
        return terms.origin_rule if len(batch.filled) not in (0, steps * terms.events) else None

    def _read(self, messages: list[_Message]) -> ReportBatch:
        members, models, batches, steps, values = zip(*messages, strict=True)
        sizes, heads = np.array(list(map(len, steps))), np.zeros(len(messages), self._terms.dtype)
        heads["model"], heads["values"] = models, MISSING
        heads["origin"], heads["sigma"] = [each.origin for each in batches], [each.sigma for each in batches]
        heads["exponent"] = [each.exponent if abs(each.exponent) < 2**15 else -(2**15) for each in batches]
        rows, words = heads.repeat(sizes), np.fromiter(chain(*values), np.int64)
        rows["step"] = np.fromiter(chain(*steps), np.int64)
        rows["values"][self._terms.has_value.take(rows["model"], axis=0)] = words
        if self._terms.events:
            rows["filled"] = [flag for each in batches for flag in each.filled or [False] * len(each.steps)]
        if self._terms.proved:
            self._terms.put_proofs(rows, enumerate(chain(*(each.proofs for each in batches))))
        return ReportBatch(rows, np.zeros(len(rows), np.uint8), np.zeros(len(rows), bool), sizes, members)

    async def _answer(self, messages: list[_Message]) -> list[bytes | Refusal]:
        await self._admission.admit(batch := self._read(messages))
        time, outcomes = pb.Ack(time=self._admission.clock()).SerializeToString(), batch.outcomes.tobytes()

        @cache
        def ack(own: bytes) -> bytes | None:
            """An `Ack` numbers its three outcomes alike, and messages end to end are one message."""
            return encode_outcomes(own) + time if max(own) <= PacketOutcome.FUTURE else None

        parts = pairwise([0, *np.cumsum(batch.sizes).tolist()])
        return [ack(outcomes[a:b]) or self._refusal(max(outcomes[a:b]), batch.rows[a:b]) for a, b in parts]

    def _refusal(self, outcome: int, rows: Rows) -> Refusal:
        if outcome == PacketOutcome.MALFORMED:
            return Refusal(Code.INVALID_ARGUMENT, self._terms.problem(rows))
        if outcome == PacketOutcome.THROTTLED:
            return Refusal(Code.RESOURCE_EXHAUSTED, f"over {self._rate:g} reports a second")
        return _denied(_BARS[outcome])


def _denied(bar: str) -> Refusal:
    return Refusal(Code.PERMISSION_DENIED, f"this participant {bar}")
