"""Output perturbation: the filter runs on the true counts, and noise is added to its result."""

import math
from fractions import Fraction

import numpy as np

from dpfilter_sdk import StateError, Study
from dpfilter_sdk.mechanisms import noise
from dpfilter_sdk.mechanisms.prefilter import events_of, noise_scale
from dpfilter_sdk.mechanisms.prefilter_taps import DESIGN_NORM, UNIT, Taps
from dpfilter_sdk.study.calibration import grid_exponent

OUTPUT_MECHANISMS = ("output", "output-laplace")


class OutputNoise:
    """G in integers, with exact noise for the l2 or l1 norm of those very integers (Lemma of Section VI)."""

    def __init__(self, study: Study, mechanism: str) -> None:
        events = events_of(study)
        self._laplace, self._horizon = mechanism == "output-laplace", events.horizon
        self._total = self._steps = 0
        if events.horizon:
            self._gain = 1.0
            norm = events.horizon if self._laplace else math.sqrt(events.horizon)
        else:
            self._taps, self._gain = Taps.like(events.g), float(np.linalg.norm(events.g)) / DESIGN_NORM
            self._counts = np.zeros(len(events.g), np.int64)
            norm = int(np.abs(self._taps.taps).sum()) / UNIT if self._laplace else float(self._taps.norm())
        self._scale = noise_scale(study, events.rho * norm * (1 + 1e-12), self._laplace)
        self.sigma = self._gain * self._scale * (math.sqrt(2) if self._laplace else 1.0)

    def step(self, count: int) -> float:
        if self._steps == self._horizon:
            raise StateError(f"this stream has reached the horizon of {self._horizon:,} steps")
        self._steps += 1
        if self._horizon:
            self._total += count
            y = Fraction(self._total)
        else:
            self._counts = np.append(self._counts[1:], count)
            (y,) = self._taps.outputs(self._counts)
        exponent = grid_exponent(self._scale)
        add_noise = noise.laplace if self._laplace else noise.gaussian
        return self._gain * math.ldexp(add_noise(y, self._scale, exponent), exponent)
