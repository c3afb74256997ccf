"""Combining one component's readings into a step's value, which is what rho applies to.

Claim. Take two streams of readings that came at the same times. Their values are present at the same steps,
and no step's value differs by more than the amount that it measures does: the step's mean, last reading, sum,
or use. So a one-off change or a habit in that amount is the same one, or smaller, in the values.

- Each value is an exact total over a whole divisor, rounded once. With floats, the rounding of a sum could
  magnify a small change in one reading, and an overflow would show as a missing component.
- The divisor, and whether there is a value at all, depend only on the steps in which the readings came.
- `Increase` has two more arguments to make: its own, on gaps, and that of `register.py`.
"""

import math
import sys
from abc import ABC, abstractmethod

from ..errors import InputError
from ..study import Study
from ..study.calibration import as_double
from .register import Rises, Wraps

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
    """The use from a register's last reading before the step to its last in the step.

    After k steps without a reading, the value is an even share of k + 1 steps' use. A mean is no larger than
    its terms, in the root of their squares, so a one-off change does not grow. But a habit would move to
    another place in the cycle, and a register that wraps may have turned unseen, so in those cases the use
    over a gap is left out. A step that thus has no starting point is measured from its own first reading.
    That would cut a habit short, so with `lasting` noise it has no value.
    """

    def __init__(self, modulus: float | None = None, lasting: bool = False) -> None:
        super().__init__()
        self._rises, self._wraps = Rises(), Wraps(modulus) if modulus else None
        self._lasting = lasting
        self._step: int | None = None  # of the latest reading
        self._open = False  # whether there was one since `take`

    def add(self, step: int, reading: float) -> None:
        if new_step := not self._open:
            self._divisor = 0 if self._step is None else self._span(step - self._step)
        elif not self._lasting:
            self._divisor = self._divisor or 1
        level = _exact(reading)
        if self._wraps:
            if after_gap := new_step and not self._divisor:  # how far it turned is not known
                self._rises = Rises()
            level = self._unwrapped(*self._wraps.read(reading, after_gap))
        rise = self._rises.to(level, new_step)
        self._total += rise if self._divisor else 0
        self._step, self._open = step, True

    def take(self) -> float:
        if self._open and self._wraps:
            self._total += self._rises.to(self._unwrapped(*self._wraps.settle()), new_step=False)
        self._open = False
        return super().take()

    def _unwrapped(self, turns: int, position: float) -> int:
        assert self._wraps
        return turns * _exact(self._wraps.modulus) + _exact(position)

    def _span(self, steps: int) -> int:
        """How many steps share a rise over `steps`; zero to start afresh."""
        if self._lasting or self._wraps:
            return int(steps == 1)
        return max(steps, 1) if abs(steps) <= LONGEST_GAP else 0


class EventSum(Sum):
    """A step without a reading has no events, and must look like any other."""

    empty = 0.0


class EventIncrease(Increase):
    """Counts stay whole: events from steps without a reading belong to the next step that has one.

    That keeps the number of events by which two streams differ, and rho is such a number here.
    """

    empty = 0.0

    def _span(self, steps: int) -> int:
        return 1


FOR_READINGS: dict[str, type[Combiner]] = {"mean": Mean, "last": Last, "sum": Sum, "increase": Increase}
FOR_EVENTS: dict[str, type[Combiner]] = {"sum": EventSum, "increase": EventIncrease}


def combiners_for(study: Study, model: str, combine: str | None, modulus: object = None) -> list[Combiner]:
    """One for each component. Empty for an event source that did not ask to observe."""
    if modulus is not None and combine != "increase":
        raise InputError("a modulus is for a register that wraps, so combine must be 'increase'")
    if combine is None and study.events:
        return []
    choices, name = FOR_EVENTS if study.events else FOR_READINGS, "mean" if combine is None else combine
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"in this study, combine must be {' or '.join(map(repr, choices))}, not {name!r}")
    if issubclass(kind := choices[name], Increase):
        turn = checked_modulus(modulus, whole=bool(study.events))
        lasting = not study.events and bool(study.models[model].lasting)
        return [kind(turn, lasting) for _ in study.readings(model)]
    return [kind() for _ in study.readings(model)]


def checked_modulus(modulus: object, whole: bool) -> float | None:
    if modulus is None:
        return None
    turn = as_double(modulus)
    if not 0 < turn < math.inf or (whole and not turn.is_integer()):
        raise InputError(
            f"modulus must be the positive {'whole ' * whole}number at which the register returns to 0, "
            f"such as 65536, not {modulus!r}"
        )
    return turn
