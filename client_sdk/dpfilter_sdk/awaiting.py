"""Waiting from asyncio, which is imported only by an app that uses it."""

import time
from collections.abc import Callable
from typing import TypeVar

SLICE = 0.2  # seconds: the longest that a thread goes on waiting for a task that was cancelled

_T = TypeVar("_T")


async def in_thread(work: Callable[[], _T]) -> _T:
    """The work is done even if the task is cancelled before a thread is free."""
    import asyncio

    return await asyncio.shield(asyncio.get_running_loop().run_in_executor(None, work))


async def retry_in_thread(
    wait: Callable[[float], bool], timeout: float, hopeless: Callable[[], bool]
) -> bool:
    """`wait(timeout)`, in slices, since a thread cannot be cancelled."""
    end = time.monotonic() + timeout
    while not await in_thread(lambda: wait(min(SLICE, end - time.monotonic()))):
        if hopeless() or time.monotonic() >= end:
            return False
    return True
