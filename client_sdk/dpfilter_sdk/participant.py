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

from . import masking
from .errors import InputError, StateError
from .invite import Invite
from .mechanisms import mechanism_for
from .outbox import LEAVING, LEFT, Outbox, Status
from .report import LAST_STEP
from .study import Study, as_study
from .toml_file import FilePath

CLOSE_TIMEOUT = 2.0
_open: set["Participant"] = set()


class Participant:
    """One device's part in a study. Nothing here waits for the network unless it takes a timeout.

    `state` is a folder for this participant alone, which must outlive the process: it is what stops a
    step from being released twice. `model` is needed if the study has several. `rho` may exceed the
    study's, for more noise. Past `outbox_limit` unsent reports, the oldest are dropped.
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
    ) -> None:
        from .transport import Sender  # so that a process which only reads studies loads no gRPC

        if not isinstance(outbox_limit, int) or outbox_limit < 1:
            raise InputError(f"outbox_limit must be a positive whole number, not {outbox_limit!r}")
        self._study = as_study(study)
        model = self._study.model_name(model)
        self._readings = self._study.readings(model)
        fingerprint, invited = self._study.fingerprint(model), Invite.load(invite)
        self._pid = os.getpid()
        self._final: Status | None = None
        self._outbox = Outbox(Path(state).absolute(), fingerprint, outbox_limit)
        try:
            self._mechanism = mechanism_for(self._study, model, rho, self._outbox.mask_key)
            sealed = b""
            if helper := self._study.helper:
                sealed = masking.seal(self._outbox.mask_key, helper.public_key, fingerprint)
            self._sender = Sender(invited, self._outbox, model, fingerprint, sealed)
        except BaseException:
            self._outbox.close()
            raise
        _open.add(self)

    @property
    def sigma(self) -> float:
        """The standard deviation of the noise that this device adds; zero in a masked study."""
        return self._mechanism.sigma

    @property
    def status(self) -> Status:
        """The counters and the last error."""
        self._check_process()
        return self._final or self._outbox.status(self._sender.last_error)

    def report(self, reading: Iterable[float | None] | float, at: float | datetime | None = None) -> None:
        """Add noise to a reading and store the result for sending.

        `at` is unix seconds or an aware datetime, and defaults to now. NaN, an infinity or None marks
        a component as missing, which the aggregator can see. Raises `AlreadyReportedError` if this
        participant has ever reported that step. An event study takes one whole count: report every
        step, zeros too, since a skipped step is visible.
        """
        self._check_process()
        values = _floats(reading)
        if values is None or len(values) != len(self._readings):
            raise InputError(f"a reading is {len(self._readings)} number(s): {', '.join(self._readings)}")
        self._outbox.release(self._step(at), values, self._mechanism)
        self._sender.note_report()

    def flush(self, timeout: float | None = 10.0) -> bool:
        """True once no report is pending; False after the timeout, or if the latest one was refused.

        Earlier reports that were refused, or dropped from a full outbox, are counted in `status`.
        """
        self._check_process()
        return self._sender.wait_until(lambda: not self._outbox.pending, timeout) and not self._sender.refused

    def leave(self, timeout: float | None = 10.0) -> bool:
        """Stop reporting for good, send what is pending, and tell the aggregator.

        True once it has confirmed. Otherwise that goes on in the background, and after a restart.
        """
        self._check_process()
        self._outbox.note_leaving(LEAVING)
        return self._sender.wait_until(lambda: self._outbox.leaving == LEFT, timeout)

    def close(self, timeout: float = CLOSE_TIMEOUT) -> None:
        """Send for at most `timeout` seconds, then let go of the state. The next start sends the rest."""
        if os.getpid() != self._pid or self not in _open:
            return
        _open.discard(self)
        try:
            self.flush(timeout)
        finally:
            self._sender.stop(0.2)
            with suppress(StateError):
                self._final = self.status
            self._outbox.close()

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


os.register_at_fork(after_in_child=_abandon_all)
