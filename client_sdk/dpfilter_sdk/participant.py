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
from functools import partial
from pathlib import Path
from typing import NoReturn, Self

from .aliases import FilePath
from .arguments import Reading, checked_reading, checked_step, checked_timeout
from .awaiting import in_thread, retry_in_thread
from .errors import AlreadyReportedError, InputError, StateError
from .mechanisms import mechanism_for
from .observing.combiners import combiners_for
from .observing.observer import Observer
from .state.folder import CLOSED
from .state.outbox import HAS_LEFT, LEAVING, Outbox, Status
from .state.own_rho import remembered_rho
from .study import Study, as_study
from .study.calibration import as_double
from .toml_file import path_text
from .transport.drain import Drain
from .transport.enrolment import checked_group, checked_ticket, enrolment
from .transport.host import prepare_grpc
from .transport.invite import Invite
from .transport.route import Send, route_of

CLOSE_TIMEOUT = 2.0
_NEEDS_COMBINE = 'to observe events, make the Participant with combine="sum", so that it reports every step'
_open: set["Participant"] = set()


class Participant:
    """One device's part in a study: it turns true readings into noisy reports, and sends those.

    Reports are stored on disk, and a background thread sends them. Only the methods that take a timeout
    wait for the network. Threads may share a participant. Use it in a `with` block, or call `close`.

    Args:
        study: The study that the app ships, as a `Study` or the path of its file.
        invite: The path of the `invite.toml` that `dpfilter init` wrote, or None with `send`.
        state: A folder for this participant and study alone, made if needed. It records which steps were
            reported, so keep it across restarts, and never copy it or restore it from a backup.
        model: Which of the study's models this device is. Needed only if there are several.
        rho: A larger rho than the study's, to hide larger changes with more noise. The state remembers it
            until another is given. A masked study does not allow it.
        outbox_limit: How many unsent reports to keep. Past that, the oldest are dropped, and counted.
        max_backoff: The longest pause, in seconds, between tries after a refusal or a failed TLS handshake.
        group: The device's group, such as its feeder. It is not hidden, and is fixed at enrolment.
        ticket: The device's secret from `dpfilter admin tickets`, if the aggregator enrols by ticket.
        combine: How `observe` makes one value from a step's readings: "mean" (the default), "last", "sum",
            or "increase" for a register that counts up. An event study has only the last two, and no default.
        send: A function that takes each report as a packet of bytes, to use the app's own transport in
            place of gRPC. It returns once the transport has the packet, or raises to get it again later.
        modulus: With "increase", the reading at which the register wraps round to 0, such as 65536.
        rejoin: If the operator has revoked this device, enrol again as a new participant, with the same
            noise and record of steps. A new ticket has this effect by itself.

    Raises:
        InputError: An argument, the invite or the study (a `StudyError`) is not valid.
        StateError: The state folder is in use, corrupt, not writable or from another study.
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
        modulus: float | None = None,
        rejoin: bool = False,
    ) -> None:
        try:
            if send is None:
                prepare_grpc()
                # Imported here so that a process which only reads studies, or has `send`, loads no gRPC.
                from .transport.sender import Sender
            if not isinstance(outbox_limit, int) or outbox_limit < 1:
                raise InputError(f"outbox_limit must be a positive whole number, not {outbox_limit!r}")
            if not 1 <= as_double(max_backoff) < math.inf:
                raise InputError(f"max_backoff must be a number of seconds, from 1 on, not {max_backoff!r}")
            self._study = as_study(study)
            model = self._study.model_name(model)
            self._readings = self._study.readings(model)
            group, ticket = checked_group(self._study, group), checked_ticket(ticket)
            combiners = combiners_for(self._study, model, combine, modulus)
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
                        rejoin,
                    )
                else:
                    from .transport.publisher import Publisher  # likewise, only for an app that has `send`

                    self._sender = Publisher(route, self._outbox, self._study, model, group)
                self._refusal = "" if combiners else _NEEDS_COMBINE  # why `observe` takes no readings
                if self._outbox.backlog()[1] >= LEAVING:
                    self._refusal, combiners = HAS_LEFT, []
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
        """The standard deviation of the fresh noise in each report; zero in a masked study."""
        return self._mechanism.sigma

    @property
    def status(self) -> Status:
        """What has become of this participant's reports, and the state of its connection."""
        self._check_process()
        return replace(self._sender.status(), discarded=self._observer.discarded)

    def report(self, reading: Reading, at: float | datetime | None = None) -> None:
        """Add noise to one step's reading, and store the report for sending. Each step can be reported once.

        The aggregator sees which steps and components are missing, so report on a schedule, whatever the
        readings are. In an event study, that includes the steps whose count is zero.

        Args:
            reading: One number for each of the model's readings, in the study's order; a single one needs
                no list. NaN, an infinity or None marks one as missing; a masked study then reports
                nothing. An event study takes a whole count.
            at: When the reading was taken, as unix seconds or a datetime with a time zone. By default, now.

        Raises:
            AlreadyReportedError: The step was reported before, even by an earlier process.
            InputError: The reading or the time is not valid.
            StateError: The report cannot be stored, or the participant is closed or has left.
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
        try:
            self._release(checked_step(self._study, time.time() if at is None else at), values)
        except AlreadyReportedError as error:
            raise AlreadyReportedError(f"{error}; for several readings in a step, use observe") from None

    def observe(self, reading: Reading) -> None:
        """Take a reading into memory. When the step ends, its readings are combined and reported once.

        Call it at any rate, from any thread or signal handler. A step without a call has no report, which
        the aggregator can see, so call on a schedule, whatever the readings are. In an event study every
        step is reported anyway, so there it is enough to call for each event.

        Args:
            reading: As for `report`. It belongs to the step in which this call is made.

        Raises:
            InputError: The reading is not valid.
            StateError: The participant is closed or has left, or is in an event study without `combine`.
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
            self._study.events.whole_count(values[0])  # refused now, so that it cannot spoil its step
        self._observer.add(values)

    def _release(self, step: int, values: list[float]) -> None:
        try:
            self._outbox.release(step, values, self._mechanism)
        finally:
            self._sender.note_report()

    def flush(self, timeout: float | None = 10.0) -> bool:
        """Send the pending reports now, and wait for the answer. The step that `observe` has open stays open.

        Args:
            timeout: The most seconds to wait, or None for no limit.

        Returns:
            True once no report is pending. False after the timeout, if the latest report was refused, or if
            the participant is revoked. Earlier reports that were refused or dropped are counted in `status`.
        """
        return self._send_all(checked_timeout(timeout)) and self._accepted()

    def _send_all(self, seconds: float) -> bool:
        self._check_process()
        if not self._outbox.mutex.held:
            self._observer.catch_up()
        return self._sender.wait_until(lambda status: not status.pending, seconds)

    def _accepted(self) -> bool:
        return not self._sender.refused and not self.status.revoked

    def leave(self, timeout: float | None = 10.0, *, discard: bool = False) -> bool:
        """Stop reporting for good, erase the lasting noise, send what is pending, and tell the aggregator.

        Args:
            timeout: The most seconds to wait, or None for no limit.
            discard: Drop what is pending, and the step that `observe` has open, as when consent is withdrawn.
                A batch that is already on its way may still arrive.

        Returns:
            True once the aggregator has confirmed. After False, the SDK goes on trying in the background,
            and after a restart.
        """
        self._check_process()
        seconds = checked_timeout(timeout)
        if discard:  # first, so that the open step is not released
            self._outbox.note_leaving(LEAVING, discard=True)
        if not self._outbox.mutex.held:  # else the next line refuses
            self._stop_observing(HAS_LEFT)
        self._outbox.note_leaving(LEAVING)
        return self._sender.wait_until(lambda status: status.left, seconds)

    def close(self, timeout: float = CLOSE_TIMEOUT) -> None:
        """Report the step that `observe` has open, send what is pending, and free the state folder.

        It also runs at the end of a `with` block, and when the process exits. In a signal handler that
        interrupted another call of this participant, it takes effect once that call is done with the state.

        Args:
            timeout: The most seconds to spend on sending. The next start sends the rest.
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
        self._stop_observing(CLOSED)
        with suppress(StateError):
            return self._send_all(seconds)
        return True

    def _stop_observing(self, reason: str) -> None:
        self._refusal = reason
        self._observer.finish()

    async def aflush(self, timeout: float | None = 10.0) -> bool:
        """`flush`, without blocking asyncio's loop.

        Args:
            timeout: The most seconds to wait, or None for no limit.
        """
        sent = await retry_in_thread(self._send_all, checked_timeout(timeout), self._sender.stopped)
        return sent and await in_thread(self._accepted)

    async def aleave(self, timeout: float | None = 10.0, *, discard: bool = False) -> bool:
        """`leave`, without blocking asyncio's loop.

        Args:
            timeout: The most seconds to wait, or None for no limit.
            discard: As for `leave`.
        """
        leave = partial(self.leave, discard=discard)
        return await retry_in_thread(leave, checked_timeout(timeout), self._sender.stopped)

    async def aclose(self, timeout: float = CLOSE_TIMEOUT) -> None:
        """`close`, without blocking asyncio's loop. If it is cancelled, it stops sending and still closes.

        Args:
            timeout: The most seconds to spend on sending. The next start sends the rest.
        """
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
