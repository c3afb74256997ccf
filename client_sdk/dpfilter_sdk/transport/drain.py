"""The background thread that empties the outbox, whatever the transport. It never sees a true reading."""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

from ..errors import StateError
from ..state.locks import Wakeup
from ..state.outbox import LEAVING, Outbox, Status
from .backoff import Backoff


class Drain(ABC):
    """The app's threads call the public methods, which an exception may interrupt anywhere."""

    def __init__(self, outbox: Outbox, backoff: Backoff) -> None:
        self.refused = False  # whether the aggregator turned down the latest report that it answered
        self._outbox, self._backoff, self._address = outbox, backoff, ""
        self._last_error: str | None = None
        self._clock_offset: float | None = None
        self._wakeup, self._ended = Wakeup(), Wakeup()
        self._waiters: set[Wakeup] = set()
        self._stopping = self._connected = self._idle = False

    @abstractmethod
    def _attempt(self) -> None:
        """Send to `_address` for as long as that goes well. A failure is passed to `_failed`."""

    def _hold(self, step: int) -> float:
        """Seconds for which the report of this step should still wait."""
        return 0.0

    def _cancel(self) -> None:
        """On the app's thread: cut short what the transport is doing, if that is possible."""
        return

    def _start(self) -> None:
        threading.Thread(target=self._run, name="dpfilter-sender", daemon=True).start()

    def status(self) -> Status:
        return replace(
            self._outbox.status(),
            last_error=self._last_error,
            connected=self._connected and not self._stopping,
            clock_offset=self._clock_offset,
        )

    def stopped(self) -> bool:
        return self._stopping

    def note_error(self, text: str) -> None:
        self._last_error = text

    def note_report(self) -> None:
        """Wake the thread only if it waits for work: a burst should not cost a switch for each report."""
        if self._idle:
            self._wakeup.notify()

    def wait_until(self, done: Callable[[Status], bool], timeout: float) -> bool:
        # A handler that interrupted the outbox keeps the thread out of it, so waiting would be in vain.
        end = time.monotonic() + (0.0 if self._outbox.mutex.held else timeout)
        waiter = Wakeup()
        try:
            while True:
                self._waiters.add(waiter)
                self._wakeup.notify()
                if (finished := done(self._outbox.status())) or self._stopping or time.monotonic() >= end:
                    return finished
                waiter.wait(end - time.monotonic())
        finally:
            self._waiters.discard(waiter)

    def stop(self, timeout: float) -> None:
        self._stopping = True
        self._wakeup.notify()
        self._notify_waiters()
        self._cancel()
        self._ended.wait(timeout)
        self._ended.notify()  # a second `stop` need not wait again

    def _notify_waiters(self) -> None:
        for waiter in self._waiters.copy():
            waiter.notify()

    def _next_work(self) -> float:
        """Seconds until there is something to send. An app that waits for it gets no delay."""
        step, leaving = self._outbox.backlog()
        if leaving == LEAVING:
            return 0.0
        return math.inf if step is None else 0.0 if self._waiters else self._hold(step)

    def _sleep(self, until: Callable[[], object], timeout: float) -> bool:
        """Wait for a condition. False if it did not come in time, or the thread should end."""
        end = time.monotonic() + timeout
        while not self._stopping:
            if until():
                return True
            if time.monotonic() >= end:
                break
            self._wakeup.wait(end - time.monotonic())
        return False

    def _await_work(self, timeout: float) -> bool:
        """False if there was none in time, or the thread should end."""
        end, self._idle = time.monotonic() + timeout, True
        while not self._stopping and (pause := self._next_work()) and time.monotonic() < end:
            self._wakeup.wait(min(pause, end - time.monotonic()))
        self._idle = False
        return not self._stopping and not pause

    def _run(self) -> None:
        try:
            while not self._outbox.closed:
                self._address, pause = self._backoff.next()
                self._sleep(lambda: False, pause)
                try:
                    if self._stopping or self._outbox.status().left:
                        return
                    self._attempt()
                except StateError as error:
                    self._failed(str(error), refused=False)
        finally:
            self._ended.notify()

    def _failed(self, reason: str, refused: bool) -> None:
        if not self._stopping:
            self._connected, self._last_error = False, reason
            self._backoff.failed(self._address, refused)
