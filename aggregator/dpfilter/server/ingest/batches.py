"""Checking batches of reports, and making many durable at once."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dpfilter.kinds import kind_of
from dpfilter_sdk import Study
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.aliases import Clock, Flags, Floats, Ints
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.mechanisms.proved import proof_size
from dpfilter_sdk.mechanisms.report import LAST_STEP, MISSING
from dpfilter_sdk.study.calibration import grid_exponent

from ..deployment.settings import Limits
from ..log import Kind, Log, LogError, records
from ..log.base import MAX_ENTRY
from ..messages import event
from ..registry.enrolment import Member
from ..registry.registry import CurrentStudy
from ..rpc.serving import Code, Refusal

MAX_BATCH = 4096  # reports
MAX_PROOFS = 1 << 20  # bytes that the proofs of a batch would have if all were whole
MAX_QUEUED = 16  # log entries waiting to be written, past which batches are refused
GATHER = 0.005  # seconds between entries, so that a steady trickle of reports shares its commits
BURST = 100.0  # seconds' worth of the rate limit that a participant may send at once
OUTCOMES = ("stored", "late", "future", "malformed", "throttled", "overloaded", "unavailable")

_Head = tuple[int, int, float, int, int]
_ONE_STORED = pb.Ack(outcomes=[pb.OUTCOME_STORED]).SerializeToString()


@dataclass(frozen=True, slots=True)
class ReportTerms:
    """What the batches of one model must look like."""

    index: int
    width: int
    sigma: float
    exponent: int
    events: bool
    proof_size: int  # zero in a study without proofs

    @classmethod
    def of(cls, study: Study, model: str) -> "ReportTerms":
        mechanism, index = mechanism_for(study, model), records.model_order(study).index(model)
        return cls(
            index,
            len(study.readings(model)),
            mechanism.sigma,
            mechanism.exponent,
            kind_of(study).counts_events,
            proof_size(study, model),
        )

    def problem(self, batch: pb.Batch, steps: list[int], values: list[int]) -> str | None:
        if not 0 < len(steps) <= MAX_BATCH:
            return f"a batch has 1 to {MAX_BATCH} reports, not {len(steps)}"
        if self.proof_size:
            if values or len(batch.proofs) != len(steps):
                return "each report of this study has one proof, and no value"
            if len(steps) > (most := MAX_PROOFS // self.proof_size):
                return f"a batch of this model has 1 to {most} reports, not {len(steps)}"
        elif batch.proofs:
            return "this study has no proofs"
        elif len(values) != len(steps) * self.width:
            return (
                f"expected {self.width} value(s) for each of {len(steps)} step(s), not {len(values)} in all"
            )
        if min(steps) < 0 or max(steps) > LAST_STEP:
            return "a step lies between 0 and 2^53"
        sigma = batch.sigma
        # A smaller sigma would buy a device more weight; it is also how true readings would look.
        if not self.sigma * (1 - 1e-9) <= sigma <= self.sigma * 2e9:
            return f"sigma must be the study's, {self.sigma!r}, or up to 1e9 times that"
        if batch.exponent != (grid_exponent(sigma) if sigma else self.exponent):
            return "the exponent is not that of the grid for this sigma"
        if not self.events:
            return "origin and filled are for event studies" if batch.origin or batch.filled else None
        if (
            not 0 <= batch.origin <= min(steps)
            or len(batch.filled) not in (0, len(steps))
            or MISSING in values
        ):
            return "an event report has a count, a step from its origin on, and one or no `filled` flag"
        return None

    def allow(self, sigmas: Floats, exponents: Ints) -> Flags:
        """Which of many reports have a sigma and an exponent that `problem` accepts."""
        grids = np.frexp(sigmas)[1] + (grid_exponent(1.0) - 1) if self.sigma else self.exponent
        return np.asarray(
            (sigmas >= self.sigma * (1 - 1e-9)) & (sigmas <= self.sigma * 2e9) & (exponents == grids)
        )

    def whole(self, proof: bytes) -> bytes:
        """A proof of the wrong length is stored as one that fails, so that its sender is named too."""
        return proof if len(proof) == self.proof_size else b"\xff" * self.proof_size


@dataclass(slots=True)
class _Draft:
    """The batches of one log entry that is yet to be written."""

    heads: list[_Head] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)
    values: list[int] = field(default_factory=list)
    filled: list[int] = field(default_factory=list)  # places in `steps`
    proofs: list[bytes] = field(default_factory=list)
    waiters: list["asyncio.Future[int]"] = field(default_factory=list)

    def encode(self, dtype: np.dtype[np.void]) -> bytes:
        head = ["id", "origin", "sigma", "exponent", "model"]
        batches = np.zeros(len(self.heads), dtype)
        batches[head] = self.heads
        rows = np.repeat(batches, self.counts)
        rows["step"] = self.steps
        rows["values"] = np.array(self.values, np.int64).reshape(len(rows), -1)
        rows["filled"][self.filled] = True
        if self.proofs:
            rows["proof"] = np.array(self.proofs, f"S{dtype['proof'].itemsize}")[:, None].view(np.uint8)
        return rows.tobytes()


class Ingest:
    """Keeps nothing that matters: a repeated report is appended again, and readers take the first."""

    def __init__(self, log: Log, current: CurrentStudy, limits: Limits, clock: Clock) -> None:
        self.outcomes: Counter[str] = Counter()
        self.trouble: str | None = None  # why the last entry was not stored
        self._log, self._current, self._limits, self._clock = log, current, limits, clock
        study = current.study
        self._terms = {model: ReportTerms.of(study, model) for model in study.model_names}
        self._dtype = records.report_dtype(study)
        self._width, self._room = self._dtype["values"].shape[0], MAX_ENTRY // self._dtype.itemsize
        self._period = study.period
        self._boot = clock() - time.monotonic()
        self._drafts: deque[_Draft] = deque()
        self._writer: asyncio.Task[None] | None = None

    async def store(self, member: Member, batch: pb.Batch) -> bytes:
        """The encoded Ack, once the batch is durable."""
        terms, steps, values = self._terms[member.model], batch.steps[:], batch.values[:]
        if problem := terms.problem(batch, steps, values):
            raise self._refusal("malformed", len(steps), Code.INVALID_ARGUMENT, problem)
        now = time.monotonic()
        self._charge(member, len(steps), now)
        latest = self.latest_step()
        kept, filled = steps, batch.filled[:] if terms.events else []
        proofs: list[bytes] = []
        if terms.proof_size:
            kept = [step for step in steps if step <= latest]
            proofs = [
                terms.whole(each) for each, step in zip(batch.proofs, steps, strict=True) if step <= latest
            ]
            self.outcomes["future"] += len(steps) - len(kept)
        elif max(steps) > latest or terms.width < self._width:
            places = [i for i, step in enumerate(steps) if step <= latest]
            padding, width = [MISSING] * (self._width - terms.width), terms.width
            values = [value for i in places for value in (*values[i * width : (i + 1) * width], *padding)]
            kept, filled = [steps[i] for i in places], filled and [filled[i] for i in places]
            self.outcomes["future"] += len(steps) - len(kept)
        closed = -1
        if kept:
            head = member.id, batch.origin, batch.sigma, batch.exponent, terms.index
            closed = await (
                self._join_proofs(head, kept, proofs) if proofs else self._join(head, kept, values, filled)
            )
        if len(kept) == len(steps) and min(steps) > closed:
            self.outcomes["stored"] += len(steps)
            # Messages end to end are one message.
            return _ONE_STORED * len(steps) + pb.Ack(time=self._clock()).SerializeToString()
        outcomes = [
            pb.OUTCOME_FUTURE if step > latest else pb.OUTCOME_LATE if step <= closed else pb.OUTCOME_STORED
            for step in steps
        ]
        self.outcomes.update(stored=outcomes.count(pb.OUTCOME_STORED), late=outcomes.count(pb.OUTCOME_LATE))
        return bytes(pb.Ack(outcomes=outcomes, time=self._clock()).SerializeToString())

    async def store_rows(self, rows: records.Rows) -> int:
        """Make checked reports durable. Returns the last step that was closed before they were."""
        parts = (rows[at : at + self._room].tobytes() for at in range(0, len(rows), self._room))
        try:
            for part in parts:
                await self._log.append(Kind.REPORTS, part)
        except LogError as error:
            self._note_failure(error, len(rows))
            raise
        self.trouble = None
        return self._current.closed

    def latest_step(self) -> float:
        """If this machine's clock is set back, today's reports must not be lost as "future"."""
        return (max(self._clock(), self._boot + time.monotonic()) + self._limits.clock_skew) / self._period

    def _note_failure(self, error: LogError, count: int) -> None:
        self.trouble = str(error)
        self.outcomes["unavailable"] += count
        event("reports were not stored", warning=True, error=self.trouble)

    async def drain(self) -> None:
        if self._writer:
            await self._writer

    def _refusal(self, outcome: str, count: int, code: object, reason: str) -> Refusal:
        self.outcomes[outcome] += max(count, 1)
        return Refusal(code, reason)

    def _charge(self, member: Member, count: int, now: float) -> None:
        if len(self._drafts) >= MAX_QUEUED:
            raise self._refusal("overloaded", count, Code.RESOURCE_EXHAUSTED, "the aggregator is overloaded")
        rate = self._limits.reports_per_second
        if member.paid_until > now + BURST:
            raise self._refusal(
                "throttled", count, Code.RESOURCE_EXHAUSTED, f"over {rate:g} reports a second"
            )
        member.paid_until = max(member.paid_until, now) + count / rate

    def _join(
        self,
        head: _Head,
        steps: list[int],
        values: list[int],
        filled: list[bool],
        proofs: Sequence[bytes] = (),
    ) -> "asyncio.Future[int]":
        """Add a batch to the next entry. The future gives the last step closed before it was stored."""
        if not self._drafts or len(self._drafts[-1].steps) + len(steps) > self._room:
            self._drafts.append(_Draft())
            if self._writer is None or self._writer.done():
                self._writer = asyncio.create_task(self._write())
        draft = self._drafts[-1]
        if filled:
            draft.filled += [len(draft.steps) + i for i, flag in enumerate(filled) if flag]
        draft.heads.append(head)
        draft.counts.append(len(steps))
        draft.steps += steps
        draft.values += values
        draft.proofs += proofs
        draft.waiters.append(waiter := asyncio.get_running_loop().create_future())
        return waiter

    async def _join_proofs(self, head: _Head, steps: list[int], proofs: list[bytes]) -> int:
        """Proofs are large, so one batch may need several entries."""
        waiters = []
        for at in range(0, len(steps), self._room):
            some = steps[at : at + self._room]
            values = [MISSING] * (len(some) * self._width)
            waiters.append(self._join(head, some, values, [], proofs[at : at + self._room]))
        return await waiters[0] if len(waiters) == 1 else max(await asyncio.gather(*waiters))

    async def _write(self) -> None:
        while self._drafts:
            draft, began = self._drafts.popleft(), time.monotonic()
            try:
                await self._log.append(Kind.REPORTS, draft.encode(self._dtype))
                self.trouble = None
            except LogError as error:
                self._note_failure(error, len(draft.steps))
            for waiter in draft.waiters:
                if waiter.cancelled():
                    continue
                if self.trouble:
                    waiter.set_exception(LogError(self.trouble))
                else:
                    waiter.set_result(self._current.closed)
            if len(self._drafts) < 2:
                await asyncio.sleep(began + GATHER - time.monotonic())
