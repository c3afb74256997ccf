"""Locking and waiting that stay sound when a signal handler runs, or raises, in the middle.

`threading.Condition`, `threading.Event` and generator-based context managers are Python code, which an
exception can leave with a lock held. These two classes rest on the interpreter's own locks alone.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

from ..errors import StateError

_T = TypeVar("_T")


class Mutex:
    """Runs one piece of work at a time. A signal handler or `__del__` cannot enter work it interrupted."""

    def __init__(self) -> None:
        self._lock: Any = threading.RLock()  # because it knows its owner
        self._deferred: dict[int, Callable[[], object]] = {}

    @property
    def held(self) -> bool:
        """Whether the calling thread is inside `run`."""
        return bool(self._lock._is_owned())

    def run(self, work: Callable[[], _T]) -> _T:
        if self.held:
            raise StateError(
                "this call came from a signal handler or finalizer that interrupted another call of the "
                "same participant, and did nothing; make it again after that call has returned"
            )
        try:
            with self._lock:
                return work()
        finally:
            if self.held:  # an exception came between the end of the block and its release
                self._lock.release()
            if action := self._deferred.pop(threading.get_ident(), None):
                action()

    def defer(self, action: Callable[[], object]) -> None:
        """While `held`: do this as soon as the interrupted work has returned or raised."""
        self._deferred[threading.get_ident()] = action


class Wakeup:
    """A binary semaphore for one waiter. A `notify` that comes before the `wait` is not lost."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()

    def notify(self) -> None:
        # Asking first keeps the error rare: an interrupt in its handler leaves it as later errors' context.
        try:
            if self._lock.locked():
                self._lock.release()
        except RuntimeError:  # another thread has just notified
            pass

    def wait(self, timeout: float) -> None:
        self._lock.acquire(timeout=min(max(timeout, 0.0), threading.TIMEOUT_MAX))
