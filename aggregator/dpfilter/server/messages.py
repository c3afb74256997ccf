"""The daemons' messages to the operator, as lines of JSON."""

import json
import logging
import math
import sys
import time
from datetime import UTC, datetime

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
