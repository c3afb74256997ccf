"""The lengths of time for which `explain` gives figures."""

import math
from collections.abc import Callable, Sequence

from ..text.durations import DAY, HOUR, MINUTE, MONTH, WEEK, YEAR

CHANGES = (MINUTE, HOUR, DAY, WEEK, YEAR)
AVERAGES = (DAY, MONTH, YEAR)


def steps_in(seconds: float, period: float) -> int:
    """Rounded up: a longer change is hidden less, and more reports tell more."""
    return math.ceil(seconds / period * (1 - 1e-12))


def spans(lengths: Sequence[float], period: float, most_steps: float = math.inf) -> list[tuple[float, int]]:
    """(seconds, steps) for each length, none shorter than one step or longer than `most_steps`."""
    seconds = dict.fromkeys(min(max(length, period), most_steps * period) for length in lengths)
    return [(each, steps_in(each, period)) for each in seconds]


def averages(
    period: float, std: Callable[[int], float], horizon: int | None = None
) -> list[tuple[float, int, float]]:
    """(seconds, steps, `std` of those steps). A device stops reporting at its `horizon`."""
    return [(seconds, steps, std(steps)) for seconds, steps in spans(AVERAGES, period, horizon or math.inf)]
