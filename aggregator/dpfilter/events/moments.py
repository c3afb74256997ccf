"""The public mean and autocorrelation of a source's counts, which `mmse` relies on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, signal

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.study.events import MAX_COUNT, MAX_LAGS, Events


@dataclass(frozen=True)
class Moments:
    """What is public about one source's counts u. The fields are keys of a study's `[events]` table.

    Attributes:
        mean: The mean count in a step, E[u(t)].
        autocorrelation: E[u(t) u(t + k)] for k = 0, 1, 2 and so on. The mean is not subtracted.
    """

    mean: float
    autocorrelation: tuple[float, ...]


def fit_moments(sample: ArrayLike, *, lags: int | None = None) -> Moments:
    """Estimate the `Moments` of counts. The result is not private, so use a sample that may be published.

    >>> fit_moments([0, 0, 1, 1] * 25, lags=1)
    Moments(mean=0.5, autocorrelation=(0.5, 0.2525))

    Args:
        sample: Counts with the shape (steps,) or (steps, sources), and NaN for gaps.
        lags: The longest lag of the autocorrelation, in steps. By default 32, or a tenth of the steps if that
            is less.
    """
    u = as_counts(sample, MAX_COUNT)
    if u.ndim not in (1, 2) or len(u) < 2:
        raise InputError("expected a sample of shape (steps,) or (steps, sources), with at least two steps")
    most = min(MAX_LAGS, len(u) - 1)
    lags = min(32, len(u) // 10) if lags is None else lags
    if not isinstance(lags, int | np.integer) or not 0 <= lags <= most:
        raise InputError(f"lags must be a whole number from 0 to {most}, not {lags!r}")
    seen = ~np.isnan(u)
    if not seen.any() or np.ptp(u[seen]) == 0:
        raise InputError("the sample's counts never vary, so they have no autocorrelation to fit")
    mean = float(u[seen].mean())
    x = np.where(seen, u - mean, 0.0)
    # One divisor for all lags keeps the sequence positive definite.
    r = [float(np.sum(x[k:] * x[: len(x) - k]) / seen.sum()) for k in range(lags + 1)]
    return Moments(mean, tuple(r_k + mean * mean for r_k in r))


def as_counts(counts: ArrayLike, most: int) -> Floats:
    """`counts` as an array of whole numbers from 0 to `most`, and NaN."""
    try:
        u = np.asarray(counts, dtype=float)
    except (TypeError, ValueError, OverflowError):
        u = np.array(-1.0)
    if ((u < 0) | (u > most) | (u > np.floor(u))).any():
        raise InputError(f"counts must be whole numbers (integers) from 0 to {most:,}, or NaN for a gap")
    return u


def autoregression(events: Events) -> tuple[Floats, Floats]:
    """The stated autocovariance r, and the polynomial A of the autoregression that has it."""
    assert events.mean is not None
    r = np.array(events.autocorrelation) - events.mean**2
    return r, np.concatenate([[1.0], -linalg.solve_toeplitz(r[:-1], r[1:]) if len(r) > 1 else []])


def autocovariance(events: Events, length: int) -> Floats:
    """r_k for k < length. Past the stated lags it is the continuation of maximum entropy, A r = 0."""
    r, A = autoregression(events)
    drive = np.zeros(max(length, len(r)))
    drive[: len(r)] = np.convolve(A, r)[: len(r)]
    extended: Floats = signal.lfilter([1.0], A, drive)[:length]
    return extended
