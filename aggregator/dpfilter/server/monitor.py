"""Structured log lines, and the loop that keeps a background job going while the log is down."""

import asyncio
import json
import logging
import math
import sys
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import NoReturn, TypeVar

from dpfilter_sdk import DpfilterError

from .log import LogError

RETRY = 0.1
_T = TypeVar("_T")
_logger = logging.getLogger("dpfilter")
_logger.addHandler(logging.NullHandler())
_last_warned: dict[str, float] = {}


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line: dict[str, object] = {
            "time": when,
            "level": record.levelname.lower(),
            "event": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        for name, value in getattr(record, "fields", {}).items():  # JSON has no NaN or infinity
            line[name] = None if isinstance(value, float) and not math.isfinite(value) else value
        return json.dumps(line, default=str)


def log_to_stderr() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonLines())
    logging.raiseExceptions = False  # a full disk must not turn log lines into tracebacks
    logging.getLogger().addHandler(handler)
    logging.getLogger("asyncio").setLevel(logging.ERROR)  # it warns of how nats-py closes TLS connections
    _logger.setLevel(logging.INFO)


def event(what: str, *, warning: bool = False, **fields: object) -> None:
    """Write one line. The same warning appears at most every ten seconds."""
    if warning:
        if time.monotonic() < _last_warned.get(what, -10.0) + 10:
            return
        _last_warned[what] = time.monotonic()
    _logger.log(logging.WARNING if warning else logging.INFO, what, extra={"fields": fields})


async def persist(job: Callable[[], Awaitable[_T]], trouble: type[DpfilterError] = LogError) -> _T:
    """Try until the job gets past the log's, or another party's, trouble."""
    while True:
        try:
            return await job()
        except trouble as error:
            event(f"retrying after a {trouble.__name__}", warning=True, error=str(error))
            await asyncio.sleep(RETRY)


async def repeat(job: Callable[[], Awaitable[object]], pause: float) -> NoReturn:
    while True:
        await persist(job)
        await asyncio.sleep(pause)
