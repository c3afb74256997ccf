"""Checking what an app passes to a `Participant`. No error quotes a reading."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence, Set
from datetime import datetime
from typing import Any

import numpy as np

from .errors import InputError
from .mechanisms.report import LAST_STEP
from .study import Study
from .study.calibration import as_double

Reading = Iterable[float | None] | float | None


def checked_reading(reading: object, names: Sequence[str]) -> list[float]:
    values = _floats(reading)
    if values is None or len(values) != len(names):
        raise InputError(
            f"a reading must be {len(names)} number(s), with None for a missing one: {', '.join(names)}"
        )
    return values


def checked_step(study: Study, at: float | datetime) -> int:
    if isinstance(at, datetime):
        if at.utcoffset() is None:
            raise InputError("`at` has no time zone; give an aware datetime or unix seconds")
        at = at.timestamp()
    seconds = _floats([at])
    # `at` is not quoted: a reading passed in its place by mistake would end up in a log.
    if seconds is None or not 0 <= seconds[0] < LAST_STEP * study.period:
        raise InputError("`at` must be unix seconds or an aware datetime, from 1970 on")
    return study.step_at(seconds[0])


def checked_timeout(timeout: float | None) -> float:
    seconds = math.inf if timeout is None else as_double(timeout)
    if math.isnan(seconds):
        raise InputError(f"timeout must be a number of seconds or None, not {timeout!r}")
    return seconds


def _floats(reading: Any) -> list[float] | None:
    """The reading as floats, or None. No exception escapes, since its text might quote the reading."""
    try:
        if type(reading) not in (list, tuple):  # the abstract classes below are slow to ask
            reading = reading.tolist() if isinstance(reading, np.ndarray) else reading
            if isinstance(reading, float | int) or not isinstance(reading, Iterable):
                reading = [reading]
            elif isinstance(reading, str | bytes | bytearray | Mapping | Set):
                return None
        values = []
        for x in reading:
            if not (type(x) is float or x is None or _is_real(x)):
                return None
            values.append(math.nan if x is None else float(x))
        return values
    except (TypeError, ValueError, OverflowError):
        return None


def _is_real(x: object) -> bool:
    if isinstance(x, int | numbers.Real | np.bool_):
        return True
    return isinstance(x, numbers.Number) and not isinstance(x, numbers.Complex)  # as a Decimal is
