"""The background thread that enrols and empties the outbox. It never sees a true reading."""

import queue
import random
import threading
import time
from collections.abc import Callable
from typing import Any

import grpc

from ._proto import aggregator_pb2 as pb
from .channel import bearer, describe, method, open_channel
from .errors import StateError
from .invite import Invite
from .outbox import LEAVING, LEFT, Outbox, Parcel

BATCH = 2048  # reports; at most 16 readings each, so well under the limit of 1 MiB
LINGER = 0.02  # seconds for which a burst of reports may gather into one batch
CALL_TIMEOUT = 10.0
# A stream takes new batches for this long, so its deadline can reveal a stalled connection. An idle
# participant holds no connection, and so needs no keepalive pings.
STREAM_LIFE = 15.0
FIRST_RETRY, LONGEST_RETRY, RETRY_WHEN_REFUSED = 0.05, 3.0, 30.0

_REFUSALS = (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.FAILED_PRECONDITION)
_jitter = random.SystemRandom().uniform  # leaves the host's generators alone


class Sender:
    def __init__(
        self, invite: Invite, outbox: Outbox, model: str, fingerprint: bytes, sealed_key: bytes
    ) -> None:
        enrolment = pb.EnrolRequest(
            credential=outbox.credential, model=model, fingerprint=fingerprint, sealed_key=sealed_key
        )
        self.last_error: str | None = None
        self.refused = False  # whether the aggregator turned down the latest report that it answered
        self._invite, self._enrolment, self._outbox = invite, enrolment, outbox
        self._metadata = bearer(enrolment.credential.hex())
        self._changed = threading.Condition()
        self._waiters = 0
        self._stopping = self._enrolled = self._idle = False
        self._call: Any = None
        self._retry = FIRST_RETRY
        self._thread = threading.Thread(target=self._run, name="dpfilter-sender", daemon=True)
        self._thread.start()

    def note_report(self) -> None:
        """Wake the thread only if it waits for work: a burst should not cost a switch for each report."""
        with self._changed:
            if self._idle or self._outbox.pending == BATCH:
                self._changed.notify_all()

    def _wake(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def wait_until(self, done: Callable[[], bool], timeout: float | None) -> bool:
        with self._changed:
            self._waiters += 1
            self._changed.notify_all()
            try:
                self._changed.wait_for(lambda: done() or self._stopping, timeout)
            finally:
                self._waiters -= 1
            return done()

    def stop(self, timeout: float) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
            if self._call:
                self._call.cancel()
        self._thread.join(timeout)

    def _has_work(self) -> bool:
        return bool(self._outbox.pending) or self._outbox.leaving == LEAVING

    def _sleep(self, until: Callable[[], object], timeout: float | None = None) -> bool:
        """Wait for a condition or a timeout. False means that the thread should end."""
        with self._changed:
            self._changed.wait_for(lambda: self._stopping or until(), timeout)
            return not self._stopping

    def _await_work(self, timeout: float | None = None) -> bool:
        """False if none came in time, or the thread should end."""
        with self._changed:
            self._idle = True
            running = self._sleep(self._has_work, timeout)
            self._idle = False
            return running and self._has_work()

    def _run(self) -> None:
        addresses = self._invite.addresses
        turn = self._enrolment.credential[0]  # spreads a fleet over the addresses
        while self._outbox.leaving != LEFT and (self._await_work() if self._enrolled else not self._stopping):
            address = addresses[turn % len(addresses)]
            try:
                with open_channel(address, self._invite.ca, self._invite.tls) as channel:
                    self._talk(channel)
                continue
            except grpc.RpcError as error:
                if self._stopping:
                    return
                self.last_error = f"{address}: {describe(error)}"
                self._enrolled &= error.code() != grpc.StatusCode.UNAUTHENTICATED
                pause = RETRY_WHEN_REFUSED if error.code() in _REFUSALS else self._retry
            except StateError as error:
                self.last_error, pause = str(error), LONGEST_RETRY
            turn += 1
            self._retry = min(2 * self._retry, LONGEST_RETRY)
            self._sleep(lambda: False, _jitter(pause / 2, pause))

    def _talk(self, channel: Any) -> None:
        if not self._enrolled:
            enrol = method(channel, "Aggregator.Enrol").future
            call = enrol(self._enrolment, CALL_TIMEOUT, bearer(self._invite.token))
            self._outbox.note_enrolled(self._result(call).participant)
            self._enrolled = True
        while self._await_work(STREAM_LIFE):
            if self._outbox.pending:
                self._stream(channel)
            else:
                leave = method(channel, "Aggregator.Leave").future
                self._result(leave(pb.LeaveRequest(), CALL_TIMEOUT, self._metadata))
                self._outbox.note_leaving(LEFT)
                self._wake()
                return

    def _stream(self, channel: Any) -> None:
        batches: queue.SimpleQueue[pb.Batch | None] = queue.SimpleQueue()
        report = method(channel, "Aggregator.Report")
        acks = self._track(report(iter(batches.get, None), STREAM_LIFE + CALL_TIMEOUT, self._metadata))
        end = time.monotonic() + STREAM_LIFE
        try:
            while (left := end - time.monotonic()) > 0 and self._await_work(left):
                self._sleep(lambda: self._waiters or self._outbox.pending >= BATCH, LINGER)
                parcel = self._outbox.oldest(BATCH)
                if parcel is None:
                    return
                batches.put(_batch(parcel))
                self._await_ack(acks, parcel)
        finally:
            batches.put(None)
            acks.cancel()

    def _await_ack(self, acks: Any, parcel: Parcel) -> None:
        try:
            outcomes = list(next(acks, pb.Ack()).outcomes)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.INVALID_ARGUMENT:  # resending would block the outbox
                self.refused = True
                self._outbox.settle(parcel, 0, len(parcel.reports))
                self._wake()
            raise
        if len(outcomes) != len(parcel.reports):
            raise StateError("the aggregator did not acknowledge the batch")
        late = outcomes.count(pb.OUTCOME_LATE)
        refused = len(outcomes) - late - outcomes.count(pb.OUTCOME_STORED)
        if refused:
            self.last_error = f"the aggregator refused {refused} step(s) in its future; check the clock"
        self.refused = outcomes[-1] not in (pb.OUTCOME_STORED, pb.OUTCOME_LATE)
        self._outbox.settle(parcel, late, refused)
        self._retry = FIRST_RETRY
        self._wake()

    def _track(self, call: Any) -> Any:
        """Let `stop` cancel this call."""
        with self._changed:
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
    return pb.Batch(
        steps=[report.step for report in parcel.reports],
        values=[value for report in parcel.reports for value in report.values],
        sigma=parcel.sigma,
        exponent=parcel.exponent,
        origin=parcel.reports[0].origin,
        filled=filled if any(filled) else [],
    )
