"""`Participant`: what an app embeds.

A reading passes through `report`, `Outbox.release` and the study's mechanism, and ends there. What is
stored, and later sent by `Sender`, is the mechanism's output.
"""

import atexit
import math
import numbers
import os
import time
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any, NoReturn, Self

import numpy as np

from .aliases import FilePath
from .delivery.enrolment import checked_group, checked_ticket, enrolment
from .delivery.host import prepare_grpc
from .delivery.invite import Invite
from .delivery.outbox import LEAVING, Outbox, Status
from .errors import InputError, StateError
from .mechanisms import mechanism_for
from .mechanisms.report import LAST_STEP
from .study import Study, as_study
from .study.calibration import as_double
from .study.values import least_rho, own_rho
from .toml_file import path_text

CLOSE_TIMEOUT = 2.0
_open: set["Participant"] = set()


class Participant:
    """One device's part in a study. Nothing here waits for the network unless it takes a timeout.

    `state` is a folder for this participant alone, which must outlive the process: it is what stops a
    step from being released twice. `model` is needed if the study has several. `rho` may exceed the
    study's, for more noise, and the state remembers it until another is given. Past `outbox_limit`
    unsent reports, the oldest are dropped. After refusals and TLS failures, the pause between tries
    grows to `max_backoff` seconds. `group` is a public and fixed fact about the device, such as its
    feeder. `ticket` is its secret for enrolling, if the aggregator asks for one.
    """

    def __init__(
        self,
        study: Study | FilePath,
        invite: FilePath,
        state: FilePath,
        *,
        model: str | None = None,
        rho: float | None = None,
        outbox_limit: int = 100_000,
        max_backoff: float = 600.0,
        group: str | None = None,
        ticket: str | None = None,
    ) -> None:
        try:
            prepare_grpc()
            # Imported here so that a process which only reads studies loads no gRPC.
            from .delivery.sender import Sender

            if not isinstance(outbox_limit, int) or outbox_limit < 1:
                raise InputError(f"outbox_limit must be a positive whole number, not {outbox_limit!r}")
            if not 1 <= as_double(max_backoff) < math.inf:
                raise InputError(f"max_backoff must be a number of seconds, from 1 on, not {max_backoff!r}")
            self._study = as_study(study)
            model = self._study.model_name(model)
            self._readings = self._study.readings(model)
            group, ticket = checked_group(self._study, group), checked_ticket(ticket)
            invited = Invite.load(path_text(invite, "`invite`"))
            self._pid = os.getpid()
            folder = Path(path_text(state, "`state`")).absolute()
            self._outbox = Outbox(folder, self._study.fingerprint(model), outbox_limit)
            try:
                rho = _remembered_rho(self._study, model, self._outbox) if rho is None else rho
                self._mechanism = mechanism_for(self._study, model, rho, self._outbox.mask_key)
                self._outbox.note_rho(float(rho))
                self._sender = Sender(
                    invited,
                    self._outbox,
                    enrolment(self._study, model, self._outbox, group, ticket),
                    float(max_backoff),
                )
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
        return self._sender.status()

    def report(self, reading: Iterable[float | None] | float, at: float | datetime | None = None) -> None:
        """Add noise to a reading and store the result for sending.

        `at` is unix seconds or an aware datetime, and defaults to now. NaN, an infinity or None marks
        a component as missing, which the aggregator can see. Raises `AlreadyReportedError` if this
        participant has ever reported that step. An event study takes one whole count: report every
        step, zeros too, since a skipped step is visible.
        """
        try:
            return self._release(reading, at)
        except BaseException as error:
            # Crash reporters upload the variables of every frame, and those below hold the reading. No
            # function is called here, since Python runs signal handlers at calls.
            del reading, at
            error.__traceback__ = error.__cause__ = error.__context__ = None
            raise

    def _release(self, reading: object, at: float | datetime | None) -> None:
        self._check_process()
        values = _floats(reading)
        if values is None or len(values) != len(self._readings):
            raise InputError(f"a reading is {len(self._readings)} number(s): {', '.join(self._readings)}")
        try:
            self._outbox.release(self._step(at), values, self._mechanism)
        finally:
            self._sender.note_report()

    def flush(self, timeout: float | None = 10.0) -> bool:
        """True once no report is pending; False after the timeout, or if the latest one was refused.

        Earlier reports that were refused, or dropped from a full outbox, are counted in `status`.
        """
        self._check_process()
        sent = self._sender.wait_until(lambda status: not status.pending, _seconds(timeout))
        return sent and not self._sender.refused and not self.status.revoked

    def leave(self, timeout: float | None = 10.0) -> bool:
        """Stop reporting for good, send what is pending, and tell the aggregator.

        True once it has confirmed. Otherwise that goes on in the background, and after a restart.
        """
        self._check_process()
        seconds = _seconds(timeout)
        self._outbox.note_leaving(LEAVING)
        return self._sender.wait_until(lambda status: status.left, seconds)

    def close(self, timeout: float = CLOSE_TIMEOUT) -> None:
        """Send for at most `timeout` seconds, then let go of the state. The next start sends the rest.

        In a signal handler that interrupted a use of the state, it takes effect when that use has ended.
        """
        if os.getpid() != self._pid or self not in _open:
            return
        seconds = _seconds(timeout)
        if self._outbox.mutex.held:
            self._outbox.mutex.defer(lambda: self.close(seconds))
            return
        try:
            with suppress(StateError):
                self.flush(seconds)
        finally:
            self._sender.stop(0.2)
            self._outbox.close()
            _open.discard(self)  # last, so that an interrupted `close` is finished by the next, or at exit

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise StateError("a Participant cannot be copied or pickled: two copies could release one step twice")

    def _check_process(self) -> None:
        if os.getpid() != self._pid:
            raise StateError("a Participant cannot be used after a fork; make it in the process that reports")

    def _step(self, at: float | datetime | None) -> int:
        if isinstance(at, datetime):
            if at.utcoffset() is None:
                raise InputError("`at` has no time zone; give an aware datetime or unix seconds")
            at = at.timestamp()
        seconds = _floats([time.time() if at is None else at])
        # `at` is not quoted: a reading passed in its place by mistake would end up in a log.
        if seconds is None or not 0 <= seconds[0] < LAST_STEP * self._study.period:
            raise InputError("`at` must be unix seconds or an aware datetime, from 1970 on")
        return self._study.step_at(seconds[0])


def _remembered_rho(study: Study, model: str, outbox: Outbox) -> float:
    """The rho that this state last ran with, or the study's."""
    least = least_rho(study, model)
    if (rho := outbox.rho()) is not None:
        return own_rho(rho, least)
    if not (sigma := outbox.largest_sigma()):
        return least
    # Format 1 stored no rho, but sigma is proportional to it. Rounding undoes the division's error.
    rho = float(f"{least * sigma / mechanism_for(study, model).sigma:.13g}")
    return least if rho < least * (1 + 1e-9) else min(rho, least * 1e9)


def _seconds(timeout: float | None) -> float:
    seconds = math.inf if timeout is None else as_double(timeout)
    if math.isnan(seconds):
        raise InputError(f"timeout must be a number of seconds or None, not {timeout!r}")
    return seconds


def _floats(reading: object) -> list[float] | None:
    """The reading as floats, or None. No exception escapes, since its text might quote the reading."""
    try:
        reading = reading.tolist() if isinstance(reading, np.ndarray) else reading
        if isinstance(reading, str | bytes | bytearray | Mapping | Set):
            return None
        items: list[Any] = [
            math.nan if x is None else x for x in (reading if isinstance(reading, Iterable) else [reading])
        ]
        numeric = all(isinstance(x, numbers.Real | Decimal | np.bool_) for x in items)
        return [float(x) for x in items] if numeric else None
    except (TypeError, ValueError, OverflowError):
        return None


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
