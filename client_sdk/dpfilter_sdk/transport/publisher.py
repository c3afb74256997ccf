"""Emptying the outbox through the app's own transport, one packet at a time. It loads no gRPC."""

import inspect
import math
import time
from dataclasses import replace

from ..errors import StateError, one_line
from ..mechanisms import sealed_key
from ..state.outbox import LEFT, Outbox, Parcel
from ..study import Study
from .backoff import Backoff
from .drain import Drain
from .packet import CHECK_BYTES, Packet, write_packet
from .route import NOT_A_FUNCTION, Send
from .spread import Spread

PARCEL = 64  # packets that are forgotten in one transaction; a crash may repeat this many
GRACE = (
    2.0  # seconds. Nothing tells this device the real grace, so assume the least that `dpfilter init` sets
)


class _NotSent(Exception):
    """The transport did not take a packet."""


class Publisher(Drain):
    """A report counts as stored once `send` has returned, since nothing comes back from the aggregator."""

    def __init__(self, send: Send, outbox: Outbox, study: Study, model: str, group: str) -> None:
        super().__init__(outbox, Backoff(["send"], math.inf))
        self._send, self._events = send, bool(study.events)
        sealed = sealed_key(study, model, outbox.mask_key)
        sealed = sealed and outbox.first_sealed_key(sealed)
        self._blank = Packet(study.fingerprint(model)[:CHECK_BYTES], 0, group=group, sealed_key=sealed)
        self._spread = Spread(study.period)
        self._spread.note_grace(GRACE)
        self._start()

    def _hold(self, step: int) -> float:
        return self._spread.pause(step, time.time())

    def _attempt(self) -> None:
        try:
            while self._await_work(math.inf):
                if parcel := self._outbox.oldest(PARCEL):
                    self._publish_parcel(parcel)
                else:
                    self._publish(replace(self._blank, step=self._outbox.last_step(), leaving=True))
                    self._outbox.note_leaving(LEFT)
                    self._notify_waiters()
                    return
        except _NotSent as error:
            self._failed(str(error), refused=False)

    def _publish_parcel(self, parcel: Parcel) -> None:
        blank, sent = replace(self._blank, sigma=parcel.sigma, exponent=parcel.exponent), 0
        try:
            for report in parcel.reports:
                if self._stopping or self._outbox.discarded:
                    break
                packet = replace(blank, step=report.step, words=report.values, proof=report.proof)
                if self._events:
                    packet = replace(packet, origin=report.origin, filled=report.filled)
                self._publish(packet)
                sent += 1
        finally:
            if sent:
                last_id = parcel.last_id - len(parcel.reports) + sent
                self._outbox.settle(parcel._replace(last_id=last_id, reports=parcel.reports[:sent]), 0, 0)
                self._notify_waiters()

    def _publish(self, packet: Packet) -> None:
        data = write_packet(packet)
        try:
            result = self._send(data)
        except BaseException as error:  # even SystemExit or a cancelled future must not end this thread
            raise _NotSent(f"send: {type(error).__name__}: {_message(error)}") from None
        if inspect.iscoroutine(result):
            result.close()
            raise StateError(NOT_A_FUNCTION)
        self._connected = True
        self._backoff.succeeded(self._address)


def _message(error: BaseException) -> str:
    try:
        return one_line(str(error))
    except Exception:
        return ""
