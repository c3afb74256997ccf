"""G2 for a stable filter G, and the exact variance of its error. Arrays are indexed by lag.

G2 is run in two stages. Each source's reports go through 1 / G1, with impulse response h, which
gives back its counts with coloured noise: v = u + h * w. Their sum goes through W, which is g
itself except under `mmse`. The error is then (W * h) * w + (W - g) * (u - mean).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg, signal

from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.mechanisms.prefilter import design_prefilter
from dpfilter_sdk.mechanisms.prefilter_taps import UNIT, Taps
from dpfilter_sdk.study.events import Events

from .moments import autocovariance

MAX_WIENER_TAPS = 4096


@dataclass(frozen=True, eq=False)
class Response:
    """The filters of one study. g, W, d and r have one length, which is the same for `zfe` and `mmse`."""

    f: Floats  # G1
    h: Floats  # 1 / G1
    g: Floats
    W: Floats
    g2: Floats  # W * h: from noise to error
    d: Floats  # from the counts' variation to error
    r: Floats  # the counts' autocovariance; zero if the study states none
    noise: Floats  # the error's variance after 1, 2, ... steps of a run, for noise of variance 1
    signal: Floats  # the part that d and r add; both end at their steady state


@lru_cache(maxsize=8)
def response(events: Events, sigma: float) -> Response:
    prefilter = design_prefilter(events)
    assert isinstance(prefilter, Taps)
    f = prefilter.taps / UNIT
    h = _inverse(f)
    order = min(4 * len(f), MAX_WIENER_TAPS)
    length = max(len(events.g), order + len(f) - 1 if events.shaped else 0)
    g = _padded(events.g, length)
    r = np.zeros(length) if events.mean is None else autocovariance(events, length)
    W = g
    if events.mechanism == "mmse":
        W = g - _padded(signal.convolve(_wiener(f, signal.convolve(g, h)[:order], r, sigma), f), length)
    d = g if events.detector else W - g
    g2 = signal.convolve(W, h)
    return Response(f, h, g, W, g2, d, r, np.cumsum(g2 * g2), np.cumsum(_with_earlier(d, r)))


def _inverse(f: Floats) -> Floats:
    """The impulse response of 1 / F, as far as it is not negligible."""
    h = np.fft.irfft(1 / np.fft.rfft(f, 64 * len(f)))
    trimmed: Floats = h[: np.flatnonzero(np.abs(h) > 1e-13 * np.abs(h).max())[-1] + 1]
    return trimmed


def _wiener(f: Floats, g2: Floats, r: Floats, sigma: float) -> Floats:
    """The taps c that best predict zero forcing's error, g2 * w, from the centred reports z.

    They solve the Yule-Walker equations R_z c = sigma^2 g2, with R_z = f * f~ * r + sigma^2 delta.
    g2 - c is the paper's MMSE filter; in this form, cutting it short never loses to zero forcing.
    """
    both_ways = np.concatenate([r[len(f) - 1 : 0 : -1], r[: len(g2) + len(f) - 1]])
    R_z = signal.convolve(both_ways, signal.correlate(f, f), "valid")
    R_z[0] += sigma**2
    c: Floats = linalg.solve_toeplitz(R_z, sigma**2 * g2)
    return c


@lru_cache(maxsize=16)
def after_run(filters: Response, steps: int) -> tuple[Floats, Floats]:
    """`noise` and `signal` at each lag after the last step of a run of this many steps.

    Each is a quadratic form in a window of W or d. Moving the window by one lag adds a term at one
    end and drops a term at the other, so two convolutions and a running sum give all the lags.
    """
    W, d, h, r = filters.W, filters.d, filters.h[:steps], filters.r[:steps]
    gained = _with_earlier(W[::-1], signal.correlate(h, h)[len(h) - 1 :])[::-1]
    noise = gained - _padded(signal.convolve(W, h)[steps:] ** 2, len(W))
    part = _with_earlier(d[::-1], r)[::-1] - _padded(_with_earlier(d, r)[steps:], len(d))
    return np.cumsum(noise[::-1])[::-1], np.cumsum(part[::-1])[::-1]


def _with_earlier(x: Floats, r: Floats) -> Floats:
    """The terms of sum_ij x_i x_j r_|i-j|, grouped by the larger of i and j."""
    if not (x.any() and r.any()):
        return np.zeros(len(x))
    terms: Floats = x * (2 * signal.convolve(x, r)[: len(x)] - r[0] * x)
    return terms


def _padded(x: Floats, length: int) -> Floats:
    return np.pad(x[:length], (0, max(length - len(x), 0)))
