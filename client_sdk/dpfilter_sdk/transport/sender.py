"""Enrolling and emptying the outbox over gRPC."""

import _thread
import math
import time
from collections import deque
from contextlib import suppress
from typing import Any

import grpc

from .._proto import aggregator_pb2 as pb
from ..errors import StateError
from ..state.locks import Wakeup
from ..state.outbox import LEFT, Outbox, Parcel
from .backoff import Backoff
from .channel import Option, bearer, describe, frugal_options, is_tls_failure, method, open_channel
from .drain import Drain
from .enrolment import mismatch
from .invite import Invite
from .spread import Spread

BATCH = 2048  # reports
LINGER = 0.02  # seconds for which a burst of reports may gather into one batch
CALL_TIMEOUT = 10.0
# A stream takes new batches for this long, so its deadline can reveal a stalled connection. An idle
# participant soon drops its connection, and so needs no keepalive pings.
STREAM_LIFE = 15.0
KEEP_IDLE = 50.0  # seconds without a stream, if the next report is due by then; the aggregator allows 60

_Code = grpc.StatusCode
_REVOKED = (_Code.PERMISSION_DENIED, "this participant was revoked by the operator")
_WAS_REVOKED = (
    "this participant was revoked by the operator, and sends nothing more; to take part again, keep the "
    "state folder, and start with a new ticket or, if there are no tickets, with `rejoin`"
)
_REFUSALS = (_Code.PERMISSION_DENIED, _Code.FAILED_PRECONDITION)
_ENROLMENT_REFUSALS = (*_REFUSALS, _Code.UNAUTHENTICATED, _Code.RESOURCE_EXHAUSTED, _Code.INVALID_ARGUMENT)


class _Requests:
    """Batches on their way to gRPC's thread. gevent replaces `queue` even where threads stay real."""

    def __init__(self) -> None:
        self._batches: deque[pb.Batch | None] = deque()
        self._ready = Wakeup()

    def put(self, batch: pb.Batch | None) -> None:
        self._batches.append(batch)
        self._ready.notify()

    def get(self) -> pb.Batch | None:
        while not self._batches:
            self._ready.wait(math.inf)
        return self._batches.popleft()


class Sender(Drain):
    def __init__(
        self,
        invite: Invite,
        outbox: Outbox,
        enrolment: pb.EnrolRequest,
        max_backoff: float,
        period: float,
        rejoin: bool,
    ) -> None:
        turn = enrolment.credential[0] % len(invite.addresses)  # spreads a fleet over the addresses
        super().__init__(outbox, Backoff(invite.addresses[turn:] + invite.addresses[:turn], max_backoff))
        self._invite, self._enrolment = invite, enrolment
        self._keep_idle = KEEP_IDLE if period < STREAM_LIFE + KEEP_IDLE else STREAM_LIFE
        self._spread, self._held_step = Spread(period), -1
        self._enrolled = False
        self._options: list[Option] = []
        self._call: Any = None
        outbox.doubt_revocation(enrolment.ticket, rejoin)
        status = outbox.status()
        self._rejoin, self._has_new_ticket, self._earlier = rejoin, False, status.released
        if status.revoked:
            self._last_error = _WAS_REVOKED
        self._start()

    @property
    def _metadata(self) -> Any:
        return bearer(self._enrolment.credential.hex())

    def _hold(self, step: int) -> float:
        if pause := self._spread.pause(step, time.time()):
            self._held_step = step
        return pause

    def _cancel(self) -> None:
        if call := self._call:
            # An exception inside gRPC, or inside `Thread.start`, can leave one of their locks held for good.
            with suppress(RuntimeError):  # no thread can start; the call then ends at its deadline
                _thread.start_new_thread(call.cancel, ())

    def _run(self) -> None:
        try:
            super()._run()
        finally:
            self._call, self._options = None, []

    def _attempt(self) -> None:
        if (self._enrolled or self._outbox.status().revoked) and not self._await_work(math.inf):
            return
        self._options = self._options or frugal_options(self._invite.addresses)
        try:
            with open_channel(self._address, self._invite.ca, self._invite.tls, self._options) as channel:
                self._talk(channel)
        except grpc.RpcError as error:
            refusals = _REFUSALS if self._enrolled else _ENROLMENT_REFUSALS
            self._failed(self._describe(error), error.code() in refusals or is_tls_failure(error))
            self._enrolled &= error.code() != _Code.UNAUTHENTICATED

    def _describe(self, error: Any) -> str:
        return f"{self._address}: {describe(error, hide=self._enrolment.ticket)}"

    def _talk(self, channel: Any) -> None:
        while not self._enrolled or self._await_work(self._keep_idle):
            if not self._enrolled:
                enrol = method(channel, "Aggregator.Enrol").future
                answer = self._result(enrol(self._enrolment, CALL_TIMEOUT, bearer(self._invite.token)))
                self._outbox.note_enrolled(answer.participant)
                self._spread.note_grace(answer.grace)
                self._last_error = mismatch(self._enrolment, answer) or self._last_error
                self._enrolled = self._connected = True
                self._has_new_ticket = answer.other_ticket
            elif self._outbox.status().pending:
                self._stream(channel)
            else:
                leave = method(channel, "Aggregator.Leave").future
                self._result(leave(pb.LeaveRequest(), CALL_TIMEOUT, self._metadata))
                self._connected = True
                self._outbox.note_leaving(LEFT)
                self._notify_waiters()
                return

    def _stream(self, channel: Any) -> None:
        batches = _Requests()
        report = method(channel, "Aggregator.Report")
        acks = self._track(report(iter(batches.get, None), STREAM_LIFE + CALL_TIMEOUT, self._metadata))
        end = time.monotonic() + STREAM_LIFE
        try:
            while self._enrolled and (left := end - time.monotonic()) > 0 and self._await_work(left):
                self._sleep(lambda: self._waiters or self._outbox.status().pending >= BATCH, LINGER)
                parcel = self._outbox.oldest(BATCH)
                if parcel is None or self._outbox.discarded:
                    return
                batches.put(_batch(parcel))
                self._await_ack(acks, parcel)
        finally:
            batches.put(None)
            acks.cancel()

    def _await_ack(self, acks: Any, parcel: Parcel) -> None:
        # Unless it is refused for a revocation, the parcel may now be stored, whether or not we hear of it.
        earlier, self._earlier = self._earlier, max(self._earlier, parcel.last_id)
        try:
            ack = next(acks, pb.Ack())
        except grpc.RpcError as error:
            if (error.code(), error.details()) == _REVOKED:
                self._earlier = earlier
                self._was_revoked()
                return
            if error.code() == _Code.INVALID_ARGUMENT:  # resending would block the outbox
                self.refused, self._last_error = True, self._describe(error)
                self._outbox.settle(parcel, 0, len(parcel.reports))
                self._notify_waiters()
            raise
        outcomes = list(ack.outcomes)
        self._rejoin = False  # it was asked for after an earlier revocation, and must not undo a later one
        if len(outcomes) != len(parcel.reports):
            raise StateError("the aggregator did not acknowledge the batch")
        # Only shown to the app: no step is ever chosen by the aggregator's clock.
        known = ack.HasField("time") and math.isfinite(ack.time)
        self._connected, self._clock_offset = True, ack.time - time.time() if known else None
        late = outcomes.count(pb.OUTCOME_LATE)
        refused = len(outcomes) - late - outcomes.count(pb.OUTCOME_STORED)
        if refused:
            self._last_error = f"the aggregator refused {refused} step(s) in its future; check the clock"
        if outcomes[0] == pb.OUTCOME_LATE and parcel.reports[0].step == self._held_step:
            self._enrolled = False  # the grace may have been shortened, and enrolling again tells it
        self.refused = outcomes[-1] not in (pb.OUTCOME_STORED, pb.OUTCOME_LATE)
        self._outbox.settle(parcel, late, refused)
        self._backoff.succeeded(self._address)
        self._notify_waiters()

    def _was_revoked(self) -> None:
        """Only the credential is ever renewed, so a server that lies about this gets no new noise."""
        if self._rejoin or self._has_new_ticket:
            self._enrolment.credential = self._outbox.renew_credential(self._earlier)
            self._enrolled = self._rejoin = False
            self._last_error = None
        else:
            self._connected, self._last_error = False, _WAS_REVOKED
            self._outbox.note_revoked(self._enrolment.ticket)
        self._notify_waiters()

    def _track(self, call: Any) -> Any:
        """Let `stop` cancel this call."""
        self._call = call
        if self._stopping:
            call.cancel()
        return call

    def _result(self, call: Any) -> Any:
        try:
            return self._track(call).result()
        except grpc.FutureCancelledError:
            raise call from None  # a call is also its own RpcError


def _batch(parcel: Parcel) -> pb.Batch:
    filled = [report.filled for report in parcel.reports]
    proofs = [report.proof for report in parcel.reports]
    return pb.Batch(
        steps=[report.step for report in parcel.reports],
        values=[value for report in parcel.reports for value in report.values],
        sigma=parcel.sigma,
        exponent=parcel.exponent,
        origin=parcel.reports[0].origin,
        filled=filled if any(filled) else [],
        proofs=proofs if any(proofs) else [],
    )
