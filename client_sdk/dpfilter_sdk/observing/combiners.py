"""Combining one component's readings into a step's value, which is what rho applies to.

Each value is an exact total over a whole divisor, rounded once. With floats, the rounding of a sum could
magnify a small change in one reading, and an overflow would show as a missing component. The divisor, and
whether there is a value at all, depend only on the steps in which the readings came.
"""

import math
import sys
from abc import ABC, abstractmethod

from ..errors import InputError
from ..study import Study

LONGEST_GAP = 100  # steps; a register's reading from longer ago says too little about this step

_FRACTION_BITS = 1074  # every finite double is a whole multiple of 2**-1074


def _exact(reading: float) -> int:
    numerator, denominator = reading.as_integer_ratio()
    return numerator << (_FRACTION_BITS + 1 - denominator.bit_length())


class Combiner(ABC):
    """Holds true readings, so it must never get a `repr` that shows them."""

    empty = math.nan  # the value of a step that has none

    def __init__(self) -> None:
        self._total = self._divisor = 0

    @abstractmethod
    def add(self, step: int, reading: float) -> None:
        """Take in a finite reading."""

    def take(self) -> float:
        """The step's value. The next reading begins a new step."""
        total, divisor, self._total, self._divisor = self._total, self._divisor, 0, 0
        try:
            return total / (divisor << _FRACTION_BITS) if divisor else self.empty
        except OverflowError:
            return sys.float_info.max if total > 0 else -sys.float_info.max


class Mean(Combiner):
    def add(self, step: int, reading: float) -> None:
        self._total, self._divisor = self._total + _exact(reading), self._divisor + 1


class Last(Combiner):
    def add(self, step: int, reading: float) -> None:
        self._total, self._divisor = _exact(reading), 1


class Sum(Combiner):
    def add(self, step: int, reading: float) -> None:
        self._total, self._divisor = self._total + _exact(reading), 1


class Increase(Combiner):
    """The sum of a register's rises. After steps without a reading, it is shared among all that it spans.

    A fall counts as zero. Taking it for a restart from zero would add the whole register to the step, so
    the least change in one reading could move the value by any amount.
    """

    def __init__(self) -> None:
        super().__init__()
        self._previous: tuple[int, int] | None = None  # a step and a reading

    def add(self, step: int, reading: float) -> None:
        register = _exact(reading)
        if self._previous and (span := self._span(step - self._previous[0])):
            self._total += max(0, register - self._previous[1])
            self._divisor = max(self._divisor, span)
        self._previous = step, register

    def _span(self, steps: int) -> int:
        """How many steps share a rise over `steps`; zero to start afresh."""
        return max(steps, 1) if abs(steps) <= LONGEST_GAP else 0


class EventSum(Sum):
    """A step without a reading has no events, and must look like any other."""

    empty = 0.0


class EventIncrease(Increase):
    """Counts stay whole: events from steps without a reading belong to the next step that has one."""

    empty = 0.0

    def _span(self, steps: int) -> int:
        return 1


FOR_READINGS: dict[str, type[Combiner]] = {"mean": Mean, "last": Last, "sum": Sum, "increase": Increase}
FOR_EVENTS: dict[str, type[Combiner]] = {"sum": EventSum, "increase": EventIncrease}


def combiners_for(study: Study, model: str, combine: str | None) -> list[Combiner]:
    """One for each component. Empty for an event source that did not ask to observe."""
    if combine is None and study.events:
        return []
    choices, name = FOR_EVENTS if study.events else FOR_READINGS, "mean" if combine is None else combine
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"in this study, combine must be {' or '.join(map(repr, choices))}, not {name!r}")
    return [choices[name]() for _ in study.readings(model)]
