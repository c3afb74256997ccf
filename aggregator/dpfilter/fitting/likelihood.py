"""The Gaussian likelihood of a fleet's mean, as a function of the shared part's autocovariance."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from dpfilter_sdk.aliases import Floats

from .own import Own

_WHOLE = 800  # steps; the cost is cubic, so a longer sample is seen through windows
_WINDOW = 480
_RUN = 4
_JITTER = 1e-7


@dataclass(frozen=True, eq=False)
class Window:
    """The mean at some steps, and what participants' own parts add to its covariance there."""

    mean: Floats
    lags: NDArray[np.int64]  # between each two of the steps
    own: Floats


def windows(values: Floats, own: Own, centre: float, scale: float) -> list[Window]:
    """In units of `scale`. With weights w_it = 1 / n_t for those who have a reading at step t,

    Cov(own part of mean_t, own part of mean_s) = own(|t - s|) x sum over i of w_it w_is,

    which is exact under gaps and churn.
    """
    result = []
    for steps in _choose(np.flatnonzero(~np.isnan(values).all(axis=1))):
        present = ~np.isnan(values[steps])
        w = present / present.sum(axis=1, keepdims=True)
        lags = np.abs(steps[:, None] - steps)
        covariance = own.autocovariance(lags.astype(float)) / scale**2 * (w @ w.T)
        mean = np.nanmean(values[steps] - centre, axis=1) / scale
        result.append(Window(mean, lags, covariance + _JITTER * np.eye(len(steps))))
    return result


def _choose(steps: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    """All the steps; or a few unbroken stretches, and short runs scattered to show the slow parts."""
    if len(steps) <= _WHOLE:
        return [steps]
    if len(steps) <= 3 * _WINDOW:
        stretches = np.array_split(steps, -(-len(steps) // _WINDOW))
    else:
        stretches = [steps[i : i + _WINDOW] for i in np.linspace(0, len(steps) - _WINDOW, 3).astype(int)]
    starts = np.random.default_rng(0).choice(len(steps) // _RUN, _WINDOW // _RUN, replace=False) * _RUN
    return [*stretches, steps[(np.sort(starts)[:, None] + np.arange(_RUN)).ravel()]]


def deviance(seen: list[Window], shared: Floats, *, gradient: bool = True) -> tuple[float, Floats]:
    """-log likelihood, up to a constant, and its gradient in `shared`, the autocovariance by lag.

    f = (m' K^-1 m + log det K) / 2,    df/dK = (K^-1 - K^-1 m m' K^-1) / 2
    """
    value, slope = 0.0, np.zeros(len(shared))
    for window in seen:
        factor, failed = lapack.dpotrf((shared[window.lags] + window.own).T, lower=True, overwrite_a=True)
        if failed:  # only by rounding, far from the optimum
            return 1e12, slope
        alpha, _ = lapack.dpotrs(factor, window.mean, lower=True)
        value += window.mean @ alpha / 2 + np.log(np.diag(factor)).sum()
        if gradient:
            triangle, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)  # of K^-1; the rest is zero
            slope[0] -= np.trace(triangle) / 2
            weights = triangle.T - np.outer(alpha / 2, alpha)
            slope += np.bincount(window.lags.ravel(), weights.ravel(), len(shared))
    return float(value), slope
