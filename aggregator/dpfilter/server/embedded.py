"""Daemons on a thread of this process, under a clock that the caller sets: for runs faster than real time."""

import asyncio
import threading
from collections.abc import Coroutine, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractAsyncContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

_T = TypeVar("_T")


@dataclass
class ManualClock:
    now: float

    def __call__(self) -> float:
        return self.now


class Embedded:
    """An event loop, and the daemons that run on it. A daemon's failure is raised from `call`."""

    def __init__(self, loop: asyncio.AbstractEventLoop, stack: ExitStack) -> None:
        self._loop, self._stack = loop, stack
        self._daemons: list[Future[Any]] = []

    def start(self, daemon: AbstractAsyncContextManager[_T]) -> _T:
        started: Future[_T] = Future()
        stop = asyncio.Event()

        async def hold() -> None:
            async with daemon as value:
                started.set_result(value)
                await stop.wait()

        running = asyncio.run_coroutine_threadsafe(hold(), self._loop)
        self._daemons.append(running)
        self._stack.callback(wait, [running])
        self._stack.callback(self._loop.call_soon_threadsafe, stop.set)
        return self._result(started)

    def call(self, job: Coroutine[Any, Any, _T]) -> _T:
        return self._result(asyncio.run_coroutine_threadsafe(job, self._loop))

    def _result(self, future: Future[_T]) -> _T:
        done, _ = wait([future, *self._daemons], return_when=FIRST_COMPLETED)
        return future.result() if future in done else done.pop().result()


@contextmanager
def embedded() -> Iterator[Embedded]:
    ready: Future[asyncio.AbstractEventLoop] = Future()
    stop = asyncio.Event()

    async def idle() -> None:
        ready.set_result(asyncio.get_running_loop())
        await stop.wait()

    thread = threading.Thread(target=asyncio.run, args=[idle()], name="dpfilter-daemon", daemon=True)
    thread.start()
    with ExitStack() as stack:
        stack.callback(thread.join)
        stack.callback(ready.result().call_soon_threadsafe, stop.set)
        yield Embedded(ready.result(), stack)
