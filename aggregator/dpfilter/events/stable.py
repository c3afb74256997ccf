"""G2 for a stable filter. `response` has the mathematics.

The only recursion is 1 / G1, which is stable by design. The rest is a window over the recent
counts, summed over sources: a late report is added where it belongs, and an absurd one passes out.
"""

import math

import numpy as np
from scipy import signal, special

from dpfilter_sdk.aliases import Flags, Floats, Ints
from dpfilter_sdk.study.events import Events

from .equaliser import Records
from .response import after_run, response


class StableEqualiser:
    def __init__(self, events: Events, sigma: float) -> None:
        self._events = events
        self._filters = filters = response(events, sigma)
        self.width, self.reach = len(filters.f) - 1, len(filters.g2)
        self._counts = np.zeros(len(filters.g))  # by lag: the sum of the sources' noisy counts
        self._sources = np.zeros(len(filters.g))  # by lag: how many were summed (detector: its error rates)
        self._outlasting = np.zeros(len(filters.g))  # by steps ahead: the variance of stopped runs
        self._misfit = 1.0
        self._tails = [np.cumsum(np.abs(x[::-1])) for x in (filters.g, filters.g2)]
        self._steady = self.steady_variance(sigma, 1)
        # Under mmse's model, its distance from zero forcing has the variance that it saves.
        forcing = signal.convolve(filters.g, filters.h)
        self._saved = sigma**2 * _dot(forcing, forcing) - self._steady
        self._misfit_steps = max(100.0, 10 * float(self._tails[0][-1]) ** 2 / _dot(filters.g, filters.g))

    def steady_variance(self, sigma: float, sources: int) -> float:
        noise, part, share = self._weights(np.array([sigma]))
        variance = noise[0] * self._filters.noise[-1] + part[0] * self._filters.signal[-1]
        return float(sources * variance + self._bias(np.full(len(self._counts), sources * share[0])) ** 2)

    def advance(self, steps: int) -> None:
        steps = min(steps, len(self._counts))
        for past in (self._counts, self._sources, self._outlasting[::-1]):
            past[steps:] = past[: len(past) - steps]
            past[:steps] = 0

    def feed(self, memory: Floats, z: Floats, lags: Ints, sigmas: Floats | None) -> Floats:
        f = self._filters.f
        if self.width and z.shape[1] == 1:  # one step of lfilter, which is slow over many rows
            z = z / f[0] + memory[:, :1]
            earlier, memory = memory, z * (f[1:] / -f[0])
            memory[:, :-1] += earlier[:, 1:]
        elif self.width:
            z, memory = signal.lfilter([1.0], f, z, zi=memory)
        self._add(z, lags, sigmas)
        return memory

    def bridge(self, memory: Floats, z: Floats, steps: int, lags: Ints, sigmas: Floats) -> Floats:
        """Jumps to the steady state for z, in which the count is z / G1(1)."""
        f = self._filters.f
        counts, shares = z / f.sum(), self._weights(sigmas)[2]
        for lag in np.unique(lags[lags < len(self._counts)]).tolist():
            self._counts[lag : lag + steps] += counts[lags == lag].sum()
            self._sources[lag : lag + steps] += shares[lags == lag].sum()
        steady: Floats = np.outer(-counts, np.cumsum(f[:0:-1])[::-1] / f[0])
        return steady

    def resume(self, runs: Records, memory: Floats, rows: Ints, now: int) -> None:
        if (parked := runs["parked"][rows]).any():
            self._park(runs, np.unique(rows[parked]), now, False)

    def read(self, runs: Records, memory: Floats, live: Flags, now: int) -> tuple[float, float, float]:
        filters = self._filters
        if (changed := live == runs["parked"]).any():
            self._park(runs, np.flatnonzero(changed & live), now, False)
            self._park(runs, np.flatnonzero(changed & ~live), now, True)
        ages = now - runs["origin"][live]
        noise, part, _ = self._weights(runs["sigma"][live])
        variance = _dot(noise, filters.noise.take(ages, mode="clip"))
        variance += _dot(part, filters.signal.take(ages, mode="clip"))
        variance += max(self._outlasting[0], 0.0) + self._bias(self._sources) ** 2
        value = _dot(filters.g, self._counts)
        if self._events.mechanism != "mmse" or self._events.mean is None:
            return value, variance, math.nan
        correction = _dot(filters.d, self._counts - self._events.mean * self._sources)
        if len(ages) and self._saved > 1e-9 * self._steady:
            surprise = min(correction**2 / (len(ages) * self._saved), 4 * self._misfit_steps)
            self._misfit += (surprise - self._misfit) / self._misfit_steps
        return value + correction, variance, self._misfit

    def fade(self, peaks: Floats, *, reports: bool) -> Ints:
        """From this lag on, a thousandth of the filter is left, and it moves the estimate by 0.1 std."""
        tail = self._tails[reports]
        size = np.maximum(2 * peaks / (1.0 if reports else self._filters.f[0]), 1.0)
        allowed = np.minimum(0.1 * math.sqrt(self._steady) / size, 1e-3 * tail[-1])
        lags: Ints = len(tail) - np.searchsorted(tail, allowed, "right")
        return lags

    def state(self) -> dict[str, Floats]:
        window = np.stack([self._counts, self._sources, self._outlasting])
        return {"window": window, "misfit": np.array(self._misfit)}

    def load(self, state: dict[str, Floats]) -> None:
        self._counts[:], self._sources[:], self._outlasting[:] = state["window"]
        self._misfit = float(state["misfit"])

    def _add(self, counts: Floats, lags: Ints, sigmas: Floats | None) -> None:
        counts = counts[:, : -len(self._counts) - 1 : -1]  # newest first
        at = np.minimum(lags[:, None] + np.arange(counts.shape[1]), len(self._counts)).ravel()
        sums = np.bincount(at, counts.ravel())[: len(self._counts)]
        self._counts[: len(sums)] += sums
        if sigmas is not None:
            shares = np.repeat(self._weights(sigmas)[2], counts.shape[1])
            self._sources[: len(sums)] += np.bincount(at, shares)[: len(sums)]

    def _park(self, runs: Records, rows: Ints, now: int, parked: bool) -> None:
        """Book the variance that these runs leave behind, or take it back."""
        runs["parked"][rows] = parked
        chosen = runs[rows[now - runs["last"][rows] < len(self._counts)]]
        noise, part, _ = self._weights(chosen["sigma"])
        shapes = np.stack(
            [np.minimum(chosen["last"] - chosen["origin"] + 1, self.reach), now - chosen["last"]]
        )
        kinds, kind = np.unique(shapes, axis=1, return_inverse=True)
        noises, parts = np.bincount(kind.ravel(), noise), np.bincount(kind.ravel(), part)
        for (steps, lag), a, b in zip(kinds.T.tolist(), noises, parts, strict=True):
            after_noise, after_signal = after_run(self._filters, steps)
            variance = (a * after_noise + b * after_signal)[lag:]
            self._outlasting[: len(variance)] += variance if parked else -variance

    def _weights(self, sigmas: Floats) -> tuple[Floats, Floats, Floats]:
        """A source's weights in `noise`, `signal` and `_sources`.

        The detector is wrong with probability p, so its error is p (1 - 2 u) plus white noise of
        variance p (1 - p).
        """
        if not self._events.detector:
            ones = np.ones(len(sigmas))
            return sigmas * sigmas, ones, ones
        x = 0.5 / np.maximum(sigmas, 1e-30)
        laplace = self._events.mechanism == "input-laplace"
        p = 0.5 * np.exp(-math.sqrt(2) * x) if laplace else special.ndtr(-x)
        return p * (1 - p), 4 * p * p, p

    def _bias(self, rates: Floats) -> float:
        """The detector's mean error or, if the study states no mean, the most that it can be."""
        if not self._events.detector:
            return 0.0
        if self._events.mean is None:
            return _dot(np.abs(self._filters.g), rates)
        return (1 - 2 * self._events.mean) * _dot(self._filters.g, rates)


def detect(z: Floats) -> Floats:
    """The paper's detector, which comes before G2: 1 for a report of at least 1/2, else 0."""
    return np.where(z >= 0.5, 1.0, 0.0)


def _dot(a: Floats, b: Floats) -> float:
    """Without BLAS, whose last bits depend on its number of threads."""
    return float(np.einsum("i,i", a, b))
