"""`Participant`: what an app embeds.

A reading passes through `report`, `Outbox.release` and the study's mechanism, and ends there. What is
stored, and later sent by a `Drain`, is the mechanism's output. `observe` joins that path at `Outbox.release`,
by way of `Observer`.
"""

import atexit
import math
import os
import time
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NoReturn, Self

from .aliases import FilePath
from .arguments import Reading, checked_reading, checked_step, checked_timeout
from .awaiting import in_thread, retry_in_thread
from .delivery.drain import Drain
from .delivery.enrolment import checked_group, checked_ticket, enrolment
from .delivery.host import prepare_grpc
from .delivery.invite import Invite
from .delivery.outbox import LEAVING, Outbox, Status
from .delivery.own_rho import remembered_rho
from .delivery.publisher import Publisher, Send, route_of
from .errors import InputError, StateError
from .mechanisms import mechanism_for
from .mechanisms.prefilter import whole_count
from .observing.combiners import combiners_for
from .observing.observer import Observer
from .study import Study, as_study
from .study.calibration import as_double
from .toml_file import path_text

CLOSE_TIMEOUT = 2.0
_LEFT = "this participant has left the study"
_NEEDS_COMBINE = 'to observe events, make the Participant with combine="sum", so that it reports every step'
_open: set["Participant"] = set()


class Participant:
    """One device's part in a study. Nothing here waits for the network unless it takes a timeout.

    `state` is a folder for this participant alone, which must outlive the process: it is what stops a
    step from being released twice. `model` is needed if the study has several. `rho` may exceed the
    study's, for more noise, and the state remembers it until another is given. Past `outbox_limit`
    unsent reports, the oldest are dropped. After refusals and TLS failures, the pause between tries
    grows to `max_backoff` seconds. `group` is a public and fixed fact about the device, such as its
    feeder. `ticket` is its secret for enrolling, if the aggregator asks for one. `combine` is how
    `observe` makes a step's value: "mean" (the default), "last", "sum", or "increase" for a register.

    With `send`, and None as the invite, a background thread calls `send(packet)` for each report. It should
    return once the transport has the packet, and raise to get the same bytes again later.
    """

    def __init__(
        self,
        study: Study | FilePath,
        invite: FilePath | None,
        state: FilePath,
        *,
        model: str | None = None,
        rho: float | None = None,
        outbox_limit: int = 100_000,
        max_backoff: float = 600.0,
        group: str | None = None,
        ticket: str | None = None,
        combine: str | None = None,
        send: Send | None = None,
    ) -> None:
        try:
            if send is None:
                prepare_grpc()
                # Imported here so that a process which only reads studies, or has `send`, loads no gRPC.
                from .delivery.sender import Sender
            if not isinstance(outbox_limit, int) or outbox_limit < 1:
                raise InputError(f"outbox_limit must be a positive whole number, not {outbox_limit!r}")
            if not 1 <= as_double(max_backoff) < math.inf:
                raise InputError(f"max_backoff must be a number of seconds, from 1 on, not {max_backoff!r}")
            self._study = as_study(study)
            model = self._study.model_name(model)
            self._readings = self._study.readings(model)
            group, ticket = checked_group(self._study, group), checked_ticket(ticket)
            combiners = combiners_for(self._study, model, combine)
            route = route_of(invite, send, ticket)
            self._pid = os.getpid()
            folder = Path(path_text(state, "`state`")).absolute()
            self._outbox = Outbox(folder, self._study.fingerprint(model), outbox_limit)
            try:
                rho = remembered_rho(self._study, model, self._outbox) if rho is None else rho
                self._mechanism = mechanism_for(self._study, model, rho, self._outbox.mask_key)
                self._outbox.note_rho(float(rho))
                self._sender: Drain
                if isinstance(route, Invite):
                    self._sender = Sender(
                        route,
                        self._outbox,
                        enrolment(self._study, model, self._outbox, group, ticket),
                        float(max_backoff),
                        self._study.period,
                    )
                else:
                    self._sender = Publisher(route, self._outbox, self._study, model, group)
                self._refusal = "" if combiners else _NEEDS_COMBINE  # why `observe` takes no readings
                if self._outbox.backlog()[1] >= LEAVING:
                    self._refusal, combiners = _LEFT, []
                self._observer = Observer(self._study, combiners, self._release, self._sender.note_error)
                _open.add(self)
            except BaseException:
                self._outbox.close()
                raise
        except BaseException as error:
            # The frames below hold the ticket, and the mask key, which turns masked reports into readings.
            del ticket
            error.__traceback__ = error.__cause__ = error.__context__ = None
            raise

    @property
    def sigma(self) -> float:
        """The standard deviation of the noise that this device adds; zero in a masked study."""
        return self._mechanism.sigma

    @property
    def status(self) -> Status:
        """The counters, and how the aggregator last answered."""
        self._check_process()
        return replace(self._sender.status(), discarded=self._observer.discarded)

    def report(self, reading: Reading, at: float | datetime | None = None) -> None:
        """Add noise to a reading and store the result for sending.

        `at` is unix seconds or an aware datetime, and defaults to now. NaN, an infinity or None marks
        a component as missing, which the aggregator can see. Raises `AlreadyReportedError` if this
        participant has ever reported that step. An event study takes one whole count: report every
        step, zeros too, since a skipped step is visible.
        """
        try:
            return self._report(reading, at)
        except BaseException as error:
            # Crash reporters upload the variables of every frame, and those below hold the reading. No
            # function is called here, since Python runs signal handlers at calls.
            del reading, at
            error.__traceback__ = error.__cause__ = error.__context__ = None
            raise

    def _report(self, reading: object, at: float | datetime | None) -> None:
        self._check_process()
        values = checked_reading(reading, self._readings)
        self._release(checked_step(self._study, time.time() if at is None else at), values)

    def observe(self, reading: Reading) -> None:
        """Take a reading at any rate, from any thread or signal handler. It stays in memory.

        When a step ends, its readings are combined and reported once. A step without a call has no
        report, which the aggregator can see: call on a schedule, whatever the readings are. An event
        source that was given `combine` reports every step, so it may call only when there are events.
        """
        try:
            return self._observe(reading)
        except BaseException as error:
            del reading  # as in `report`
            error.__traceback__ = error.__cause__ = error.__context__ = None
            raise

    def _observe(self, reading: object) -> None:
        self._check_process()
        if self._refusal:
            raise StateError(self._refusal)
        values = checked_reading(reading, self._readings)
        if self._study.events:
            whole_count(values[0], self._study.events)  # refused now, so that it cannot spoil its step
        self._observer.add(values)

    def _release(self, step: int, values: list[float]) -> None:
        try:
            self._outbox.release(step, values, self._mechanism)
        finally:
            self._sender.note_report()

    def flush(self, timeout: float | None = 10.0) -> bool:
        """True once no report is pending; False after the timeout, or if the latest one was refused.

        Earlier reports that were refused, or dropped from a full outbox, are counted in `status`. The
        step that `observe` has open stays open.
        """
        return self._send_all(checked_timeout(timeout)) and self._accepted()

    def _send_all(self, seconds: float) -> bool:
        self._check_process()
        if not self._outbox.mutex.held:
            self._observer.catch_up()
        return self._sender.wait_until(lambda status: not status.pending, seconds)

    def _accepted(self) -> bool:
        return not self._sender.refused and not self.status.revoked

    def leave(self, timeout: float | None = 10.0) -> bool:
        """Stop reporting for good, send what is pending, and tell the aggregator.

        True once it has confirmed. Otherwise that goes on in the background, and after a restart.
        """
        self._check_process()
        seconds = checked_timeout(timeout)
        if not self._outbox.mutex.held:  # else the next line refuses
            self._stop_observing(_LEFT)
        self._outbox.note_leaving(LEAVING)
        return self._sender.wait_until(lambda status: status.left, seconds)

    def close(self, timeout: float = CLOSE_TIMEOUT) -> None:
        """Send for at most `timeout` seconds, then let go of the state. The next start sends the rest.

        The step that `observe` has open is released first, as it stands. In a signal handler that
        interrupted a use of the state, all this takes effect when that use has ended.
        """
        if os.getpid() != self._pid or self not in _open:
            return
        seconds = checked_timeout(timeout)
        if self._outbox.mutex.held:
            self._outbox.mutex.defer(lambda: self.close(seconds))
            return
        try:
            self._send_last(seconds)
        finally:
            self._sender.stop(0.2)
            self._outbox.close()
            _open.discard(self)  # last, so that an interrupted `close` is finished by the next, or at exit

    def _send_last(self, seconds: float) -> bool:
        """False if more time might help."""
        self._stop_observing("this participant is closed")
        with suppress(StateError):
            return self._send_all(seconds)
        return True

    def _stop_observing(self, reason: str) -> None:
        self._refusal = reason
        self._observer.finish()

    async def aflush(self, timeout: float | None = 10.0) -> bool:
        """`flush`, without blocking asyncio's loop."""
        sent = await retry_in_thread(self._send_all, checked_timeout(timeout), self._sender.stopped)
        return sent and await in_thread(self._accepted)

    async def aleave(self, timeout: float | None = 10.0) -> bool:
        """`leave`, without blocking asyncio's loop."""
        return await retry_in_thread(self.leave, checked_timeout(timeout), self._sender.stopped)

    async def aclose(self, timeout: float = CLOSE_TIMEOUT) -> None:
        """`close`, without blocking asyncio's loop. If it is cancelled, it stops sending and still closes."""
        seconds = checked_timeout(timeout)
        try:
            if self in _open:
                await retry_in_thread(self._send_last, seconds, self._sender.stopped)
        finally:
            await in_thread(lambda: self.close(0))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def __reduce__(self) -> NoReturn:
        raise StateError("a Participant cannot be copied or pickled: two copies could release one step twice")

    def _check_process(self) -> None:
        if os.getpid() != self._pid:
            raise StateError("a Participant cannot be used after a fork; make it in the process that reports")


@atexit.register
def _close_all() -> None:
    deadline = time.monotonic() + CLOSE_TIMEOUT
    for participant in list(_open):
        participant.close(max(0.0, deadline - time.monotonic()))


def _abandon_all() -> None:
    while _open:
        _open.pop()._outbox.abandon()


if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_abandon_all)
