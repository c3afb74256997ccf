"""Keeping a background job going while the log is down."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NoReturn, TypeVar

from dpfilter_sdk import DpfilterError

from ..messages import event
from . import Damaged, LogError

RETRY = 0.1
_T = TypeVar("_T")


async def persist(
    job: Callable[[], Awaitable[_T]], trouble: type[DpfilterError] = LogError, party: str = "the log"
) -> _T:
    """Try until the job gets past the log's, or another party's, trouble."""
    while True:
        try:
            return await job()
        except Damaged:
            raise
        except trouble as error:
            event(f"{party} is unavailable; trying again until it is back", warning=True, error=str(error))
            await asyncio.sleep(RETRY)


async def repeat(job: Callable[[], Awaitable[object]], pause: float) -> NoReturn:
    while True:
        await persist(job)
        await asyncio.sleep(pause)
