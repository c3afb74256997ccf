"""The thread that sorts observed readings into steps, and releases each step when it ends.

The app's threads and signal handlers only append to a queue, which takes no lock. Which steps are released,
and when, follows from the clock and the times of those calls: nothing here branches on a finite reading.
"""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import cache

from ..errors import DpfilterError, StateError
from ..state.locks import Wakeup
from ..study import Study
from .combiners import Combiner

BACKLOG = 1024  # readings that may queue before the thread is woken to combine them
CLOCK_CHECK = 5.0  # seconds; waits go by the monotonic clock, and steps by one that can be set
DISK_TIMEOUT = 10.0  # seconds for which the app waits for the thread to store a step
SETTLING = 0.1  # an event source releases a step this many seconds after its end, or this share of a period


@cache
def _turns(pid: int) -> threading.Semaphore:
    """A process's participants take turns to release. Hundreds at once would only fight for the GIL.

    `pid` gives a forked child a semaphore of its own.
    """
    return threading.Semaphore(2)


class Observer:
    """`release(step, values)` stores a report, and `complain(text)` hears why one could not be stored."""

    def __init__(
        self,
        study: Study,
        combiners: list[Combiner],
        release: Callable[[int, list[float]], None],
        complain: Callable[[str], None],
    ) -> None:
        self.discarded = 0  # steps that could not be released
        self._study, self._combiners, self._release, self._complain = study, combiners, release, complain
        # An event source releases every step from the start: a skipped one would show that it had no event.
        self._every_step = bool(study.events and combiners)
        self._queue: deque[tuple[float, list[float] | Callable[[], None]]] = deque()  # readings, and tasks
        self._wakeup = Wakeup()
        self._step = study.step_at(time.time())
        self._open = self._used = self._every_step  # `_open`: the step has something to release
        self._idle = self._ended = False
        self._thread = threading.Thread(target=self._run, name="dpfilter-observer", daemon=True)
        self._thread.start()  # not at the first reading, which may come from a signal handler

    def add(self, values: list[float]) -> None:
        if self._ended:
            raise StateError("the thread that releases observed readings has ended; make a new Participant")
        self._used = True
        self._queue.append((time.time(), values))
        if self._idle or len(self._queue) > BACKLOG:
            self._wakeup.notify()

    def catch_up(self) -> None:
        """Return once the steps that have ended are released."""
        if self._used and threading.get_ident() != self._thread.ident:
            self._post((done := Wakeup()).notify)
            if not self._ended:
                done.wait(DISK_TIMEOUT)

    def finish(self) -> None:
        """Release the open step as it stands, and end. It may be called again."""
        self._post(self._end)
        self.catch_up()

    def _post(self, task: Callable[[], None]) -> None:
        self._queue.append((time.time(), task))
        self._wakeup.notify()

    def _run(self) -> None:
        try:
            self._work()
        except BaseException as error:  # a hook may report the frames below, which hold readings
            self._ended = True
            error.__traceback__ = error.__cause__ = error.__context__ = None
            raise

    def _work(self) -> None:
        while not self._ended:
            self._idle = not self._open
            if not self._queue:
                left = (self._step + 1) * self._study.period - time.time()
                self._wakeup.wait(min(max(left, 1e-4), CLOCK_CHECK) if self._open else math.inf)
            self._idle = False
            self._queue.append((time.time(), _tick))
            for _ in range(len(self._queue)):
                self._handle(*self._queue.popleft())
        while self._queue:  # whoever posted a task just before the end is still waiting
            self._handle(*self._queue.popleft())

    def _end(self) -> None:
        self._end_step()
        self._open, self._ended = False, True

    def _handle(self, seconds: float, item: list[float] | Callable[[], None]) -> None:
        self._move_to(self._study.step_at(seconds))
        if callable(item):
            item()
        elif not self._ended:
            self._open = True
            for combiner, reading in zip(self._combiners, item, strict=True):
                if math.isfinite(reading):
                    combiner.add(self._step, reading)

    def _move_to(self, step: int) -> None:
        if step == self._step:
            return
        if self._every_step:  # the time of an event must never choose which steps are released
            step = self._study.step_at(time.time())
        elif step < self._step:  # the caller was held up, or the clock was set back: the clock tells which
            step = min(self._study.step_at(time.time()), self._step)
        # A clock that is corrected back across the step's start only makes the step longer.
        if step != self._step and not (step == self._step - 1 and self._open):
            if self._every_step:
                self._settle()
            self._end_step()
            self._step = step

    def _settle(self) -> None:
        """Counting takes longer the more events there were. So wait for a fixed moment, which hides that."""
        period = self._study.period
        pause = SETTLING * min(1.0, period)
        if 0 < (left := (self._step + 1) * period + pause - time.time()) <= pause * 1.001:
            time.sleep(left)

    def _end_step(self) -> None:
        if not self._open:
            return
        self._open = self._every_step
        turns = _turns(os.getpid())
        has_turn = turns.acquire(timeout=DISK_TIMEOUT * 0.8)  # another's stalled disk must not stop this one
        try:
            self._release(self._step, [combiner.take() for combiner in self._combiners])
        except Exception as error:  # such as a full disk; later steps may fare better
            self.discarded += 1
            reason = str(error) if isinstance(error, DpfilterError) else type(error).__name__
            self._complain(f"the readings of step {self._step} were discarded: {reason}")
        finally:
            if has_turn:
                turns.release()


def _tick() -> None:
    """A task that only carries the time."""
