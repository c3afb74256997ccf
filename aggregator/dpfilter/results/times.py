"""Steps as times in text, and back."""

import math
import re
from datetime import UTC, datetime, timedelta

from dpfilter_sdk import InputError


def step_time(step: int, period: float) -> str:
    """When a step starts, in ISO 8601 and UTC; empty outside the years 1 to 9999."""
    try:
        start = datetime.fromtimestamp(0, UTC) + timedelta(seconds=step * period)
    except OverflowError:
        return ""
    return start.isoformat(timespec="milliseconds" if period % 1 else "seconds").replace("+00:00", "Z")


def parse_step(text: str, period: float) -> int:
    """A step's number, or the step that holds a time: unix time, or ISO 8601, by default in UTC."""
    when = _unix_time(text, period)
    if when is None and re.fullmatch(r"[0-9]{1,19}", text) and int(text) < 2**63:
        return int(text)
    try:
        # In a URL, the + of an offset arrives as a space unless it was escaped.
        when = when or datetime.fromisoformat(re.sub(r"([T ][0-9:.,]+) (?=[0-9:]+$)", r"\1+", text))
    except ValueError:
        raise InputError(f"expected a step, or a time such as 2026-01-31T10:00Z, not {text[:60]!r}") from None
    when = when.replace(tzinfo=when.tzinfo or UTC)
    step = max(0, math.floor(when.timestamp() / period))
    # `step_time` drops what is less than a millisecond, and the time that it prints must name its step.
    following = step_time(step + 1, period)
    return step + (following != "" and datetime.fromisoformat(following) == when)


def _unix_time(text: str, period: float) -> datetime | None:
    """Seconds or milliseconds of the years 2001 to 2286, unless the number could be a step.

    A whole number could, if that step begins within a year from now. And 10^9 or 10^12 means "no end".
    """
    if not (found := re.fullmatch(r"([1-9][0-9]{9})([0-9]{3})?(\.[0-9]+)?", text)):
        return None
    seconds, now = float(text) / (1000 if found[2] else 1), datetime.now(UTC).timestamp()
    if not found[3] and (seconds == 1e9 or int(text) * period < now + 366 * 86_400):
        return None
    return datetime.fromtimestamp(seconds, UTC)
