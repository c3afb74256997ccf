"""Seeded stand-ins for sources, their counts and the truth. For simulation: nothing here is private."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.mechanisms.prefilter import EventNoise, design_prefilter, events_of
from dpfilter_sdk.mechanisms.prefilter_buffers import POLE_BITS, WEIGHT_BITS, Buffers
from dpfilter_sdk.mechanisms.prefilter_taps import UNIT
from dpfilter_sdk.study.events import MAX_COUNT

from .moments import as_counts, autoregression
from .runs import MAX_NUMBERS

BURST_STEPS = 6  # the mean length of a burst, and of a pause, when the study states no moments


class SimulatedSources:
    """Reports with the distribution of `EventNoise`'s, from sources that all start at the first step."""

    def __init__(self, study: Study, sources: int, rng: np.random.Generator) -> None:
        self._events, self._noise, self._rng = events_of(study), EventNoise(study), rng
        prefilter = design_prefilter(self._events)
        self._poles: Floats | None = None
        if isinstance(prefilter, Buffers):
            self._poles = np.array(prefilter.poles, dtype=float)[:, None] / 2.0**POLE_BITS
            self._weights = np.array(prefilter.weights, dtype=float) / 2.0**WEIGHT_BITS
        else:
            self._weights = prefilter.taps / UNIT
        if sources * len(self._weights) > MAX_NUMBERS:
            raise InputError(f"this filter allows at most {MAX_NUMBERS // len(self._weights):,} sources")
        self._state = np.zeros((len(self._weights), sources))
        self._steps = 0

    def step(self, counts: ArrayLike) -> Floats:
        """One step's reports. NaN is a skipped step, which is filled with a count of zero."""
        u = as_counts(counts, self._events.max_count)
        if u.shape != self._state.shape[1:]:
            raise InputError(f"expected one count for each of {self._state.shape[1]} sources")
        if self._steps == self._events.horizon:
            raise InputError(
                f"the stream is longer than the running count's horizon of {self._steps:,} steps"
            )
        self._steps += 1
        u = np.where(np.isnan(u), 0.0, u)
        if self._poles is None:
            self._state[1:] = self._state[:-1]
            self._state[0] = u
        else:
            self._state = self._poles * self._state + u
        sigma, grid = self._noise.sigma, math.ldexp(1.0, self._noise.exponent)
        if self._noise.laplace:
            w = self._rng.laplace(0.0, sigma / math.sqrt(2), len(u))
        else:
            w = self._rng.normal(0.0, sigma, len(u))
        noisy: Floats = np.rint((self._weights @ self._state + w) / grid) * grid
        return noisy


class TrueOutput:
    """The study's filter on the true counts."""

    def __init__(self, study: Study) -> None:
        events = events_of(study)
        b, a = ((1.0,), (1.0, -1.0)) if events.horizon else (events.b, events.a)
        self._b, self._a = np.array(b), np.array([*a, 0.0])  # the zero keeps lfilter on its fast path
        self._state = np.zeros(max(len(self._b), len(self._a)) - 1)

    def step(self, total: float) -> float:
        """The output, given this step's count over all sources. NaN counts as zero."""
        y, self._state = signal.lfilter(
            self._b, self._a, [0.0 if math.isnan(total) else total], zi=self._state
        )
        return float(y[0])


def synthetic_counts(study: Study, sources: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Endless counts of independent sources, with the study's mean and autocorrelation if it has them.

    Without them, each source has bursts of one event a step, half of the time.
    """
    events = events_of(study)
    if events.mean is None:
        return _bursts(0.5, np.array([1 - 2 / BURST_STEPS]), sources, rng)
    r, A = autoregression(events)
    if events.detector or (events.mean < 1 and r[0] <= events.mean * (1 - events.mean) * (1 + 1e-6)):
        return _bursts(events.mean, -A[1:], sources, rng)
    return _rounded(events.mean, r, A, sources, rng)


def _bursts(mean: float, phi: Floats, sources: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Zeros and ones with P(u_t = 1) = mean + sum_k phi_k (u_(t-k) - mean), where that is a probability."""
    past = np.tile((rng.random(sources) < mean) - mean, (len(phi), 1))
    while True:
        u = (rng.random(sources) < mean + phi @ past).astype(float)
        past = np.vstack([u - mean, past])[: len(phi)]
        yield u


def _rounded(mean: float, r: Floats, A: Floats, sources: int, rng: np.random.Generator) -> Iterator[Floats]:
    """The Gaussian autoregression, rounded and cut off at zero, which shifts the moments of small counts."""
    lags = np.arange(len(r))
    past = np.linalg.cholesky(r[abs(lags[:, None] - lags)]) @ rng.standard_normal((len(r), sources))
    while True:
        x = math.sqrt(max(float(A @ r), 0.0)) * rng.standard_normal(sources) - A[1:] @ past[:-1]
        past = np.vstack([x, past[:-1]])
        yield np.clip(np.rint(mean + x), 0, MAX_COUNT)
