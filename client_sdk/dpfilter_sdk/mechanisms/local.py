"""Local noise: clip a reading, then add exact Gaussian noise."""

import math
from collections.abc import Sequence

from ..study import Study
from ..study.calibration import grid_exponent
from . import noise
from .report import LARGEST, MISSING, Mechanism, Report


class LocalNoise(Mechanism):
    """Input perturbation: the Gaussian mechanism on the whole stream of one participant.

    Adjacent streams of readings differ by at most sigma_max(C S) rho in l2 norm. Clipping never
    moves two numbers apart, so `study.sigma` covers the clipped readings too.
    """

    def __init__(self, study: Study, model: str, rho: float | None = None) -> None:
        self.sigma = study.sigma(model, rho)
        self.exponent = grid_exponent(self.sigma)
        # Clipping to half the integer range leaves room for the noise, even on absurd readings.
        # Sigma is below 2**11 grid points, and the tau of lasting noise below 2**31.
        reach = math.ldexp(1.0, 62 + self.exponent)
        self._bounds = [
            (clip(low, -reach, reach), clip(high, -reach, reach)) for low, high in bounds_of(study, model)
        ]

    def release(
        self, step: int, reading: Sequence[float], memory: bytes, free_since: int
    ) -> tuple[list[Report], bytes]:
        return [self._report(step, self._clipped(reading))], b""

    def _clipped(self, reading: Sequence[float]) -> list[float | None]:
        """None stands for a missing component."""
        return [
            clip(y, low, high) if math.isfinite(y) else None
            for y, (low, high) in zip(reading, self._bounds, strict=True)
        ]

    def _report(self, step: int, values: Sequence[noise.Rational | None]) -> Report:
        words = [
            MISSING
            if y is None
            else max(-LARGEST, min(noise.gaussian(y, self.sigma, self.exponent), LARGEST))
            for y in values
        ]
        return Report(step, tuple(words))


def bounds_of(study: Study, model: str) -> list[list[float]]:
    chosen = study.models[model]
    bounds: list[list[float]] = [[-math.inf, math.inf]] * len(chosen.readings)
    return bounds if chosen.bounds is None else chosen.bounds.tolist()


def clip(y: float, low: float, high: float) -> float:
    return low if y < low else high if y > high else y
