"""Filtering true readings, and releasing the result, with no floating-point leak.

A filter in floats rounds in proportion to its state, so on large readings, or over an endless stream,
the rounding alone can move two adjacent outputs further apart than any norm allows. Here all sums and
products are exact. The one rounding is of a recursive filter's state, down to a multiple of 2^-1200,
whatever its size. `ExactFilter` checks that such an error reaches the output at most 1e150 times larger,
so over 2^64 steps it adds less than 1e-180 to an l1 or l2 distance. `Noise.for_sensitivity` pays for that.
"""

import math
import os
import threading
from dataclasses import dataclass
from fractions import Fraction
from typing import NoReturn

import numpy as np

from dpfilter_sdk import InputError, StateError
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.mechanisms import noise
from dpfilter_sdk.study.calibration import grid_exponent

from .dyadic import Dyadic
from .linear import Fir, System
from .norms import hinf_norm

STATE_EXPONENT = -1200
LARGEST_ECHO = 1e150
SCALE_RANGE = (1e-100, 1e100)


class ExactFilter:
    """A stable system, run from rest."""

    def __init__(self, system: System | Fir) -> None:
        self._outputs, self._recursive = system.shape[0], isinstance(system, System)
        if isinstance(system, Fir):  # its state is the inputs so far, newest first
            matrix = system.taps.transpose(1, 0, 2).reshape(self._outputs, -1)
        else:
            n = len(system.A)
            if n and hinf_norm(System(system.A, np.eye(n), system.C, 0)) > LARGEST_ECHO:
                raise InputError("this filter's states are too badly scaled to run; rescale them")
            matrix = np.block([[system.C, system.D], [system.A, system.B]])
        self._matrix = Dyadic.of(matrix)
        self._state = np.zeros(matrix.shape[1] - system.shape[1], object)

    def step(self, u: Dyadic) -> Dyadic:
        inputs = u.floor(STATE_EXPONENT).integers  # exact: no float has so fine a digit
        known = np.concatenate([self._state, inputs] if self._recursive else [inputs, self._state])
        result = self._matrix @ Dyadic(known, STATE_EXPONENT)
        if self._recursive:
            self._state = result.floor(STATE_EXPONENT).integers[self._outputs :]
        else:
            self._state = known[: len(self._state)]
        return Dyadic(result.integers[: self._outputs], result.exponent)


@dataclass(frozen=True)
class Noise:
    """White noise: Gaussian of standard deviation `scale`, or Laplace of that scale."""

    scale: float
    laplace: bool = False

    @classmethod
    def for_sensitivity(cls, sensitivity: float, multiplier: float, *, laplace: bool = False) -> "Noise":
        """Rounded up, for the product's own rounding and that of the filter's state."""
        scale = float(multiplier * max(sensitivity, SCALE_RANGE[0]) * (1 + 1e-12))
        if not scale <= SCALE_RANGE[1]:
            raise InputError(f"the noise would have a scale of {scale:g}; use other units")
        return cls(scale, laplace)

    @property
    def variance(self) -> float:
        return self.scale**2 * (2 if self.laplace else 1)

    def add_to(self, value: Dyadic, simulation: np.random.Generator | None) -> Floats:
        """The noisy value, on the SDK's public grid. With a generator it is seeded, and not private."""
        unit = Fraction(2) ** value.exponent
        exact = [integer * unit for integer in value.integers]
        if simulation is not None:
            seeded = simulation.laplace if self.laplace else simulation.normal
            return np.array([_float(x) + seeded(0.0, self.scale) for x in exact])
        draw, exponent = noise.laplace if self.laplace else noise.gaussian, grid_exponent(self.scale)
        return np.array([_float(draw(x, self.scale, exponent) * Fraction(2) ** exponent) for x in exact])


class OneStream:
    """Held for each step, so that no thread, fork or clone releases a second time from the same past."""

    def __init__(self) -> None:
        self._process, self._lock = os.getpid(), threading.Lock()

    def __enter__(self) -> None:
        if os.getpid() != self._process:
            raise StateError("a private filter cannot be used after a fork: both copies would release")
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()


class Unpicklable:
    """Refuses at once, before any of its state has been written."""

    def __reduce__(self) -> NoReturn:
        raise StateError("a private filter holds true readings, so it cannot be copied or pickled")


def check_simulation(simulation: object) -> None:
    if simulation is not None and not isinstance(simulation, np.random.Generator):
        raise InputError("simulation must be a numpy.random.Generator, or None for exact noise")


def true_readings(readings: object) -> Floats:
    """A copy as floats. The error does not quote the readings, nor keep one that does as its context."""
    try:
        array = np.asarray(readings)
        if array.dtype.kind in "biufO":
            return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError("readings must be an array of real numbers")


def _float(number: Fraction) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf
