"""What the long-running commands need of their process."""

import asyncio
import resource
import signal
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from typing import TypeVar

from ..server.messages import event, log_to_stderr

_T = TypeVar("_T")


def allow_many_files() -> int:
    """Raise the limit on open files, often 1,024, as far as the system lets us. Returns the limit."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    for wanted in (10_240, 1 << 20 if hard == resource.RLIM_INFINITY else hard):
        if wanted > resource.getrlimit(resource.RLIMIT_NOFILE)[0]:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def serve_until_signal(daemon: AbstractAsyncContextManager[_T], describe: Callable[[_T], str]) -> None:
    """Print `ready` once it serves. SIGTERM and Ctrl-C let it drain, and end with status 0."""

    async def serve() -> None:
        stop, started, task = asyncio.Event(), False, asyncio.current_task()
        assert task
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(
                number, lambda: stop.set() if started else task.cancel()
            )
        async with daemon as value:
            started = True
            print(f"ready: {describe(value)}", flush=True)
            await stop.wait()
            event("draining")
        event("stopped")

    log_to_stderr()
    allow_many_files()
    with suppress(asyncio.CancelledError):
        asyncio.run(serve())
