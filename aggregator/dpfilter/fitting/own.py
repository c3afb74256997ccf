"""How one participant differs from the fleet: a level of its own, a slow swing and a fast one."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from dpfilter_sdk.aliases import Floats

from .parts import Part, first_order, walk

_LAGS = 24
_MEMORIES = 20
_MOST_CELLS = 4_000_000
_LEAST_SHARE = 1e-4  # of the variance, for each part: a filter never corrects a state that it is sure of


@dataclass(frozen=True)
class Own:
    """Autocovariance at lag k: base + slow x slow_phi^k + fast x fast_phi^k."""

    base: float
    slow: float
    slow_phi: float
    fast: float
    fast_phi: float

    @property
    def variance(self) -> float:
        return self.base + self.slow + self.fast

    def autocovariance(self, lags: Floats) -> Floats:
        return self.base + self.slow * self.slow_phi**lags + self.fast * self.fast_phi**lags

    def parts(self) -> list[Part]:
        return [
            walk(
                "base",
                0.0,
                self.base,
                0.0,
                f"a constant, standard deviation {self.base**0.5:.3g} across the fleet",
            ),
            first_order("slow", self.slow, self.slow_phi),
            first_order("fast", self.fast, self.fast_phi),
        ]


def fit_own(values: Floats, least: float) -> Own:
    """Match the variogram of the readings' distances d from each step's mean, pooled over the fleet.

        E (d_(t+k) - d_t)^2 / 2 = slow (1 - slow_phi^k) + fast (1 - fast_phi^k)

    A constant drops out of the differences, so the base takes the variance that is left. `values` is
    (steps, participants) with NaN for gaps, and `least` is the variance given to a fleet in lockstep.
    """
    d = _distances(values)
    total = max(float(np.nanmean(d**2)), least)
    floor = _LEAST_SHARE * total
    lags, gamma, weights = _variogram(d)
    if not len(lags):  # nobody is seen twice
        return Own(floor, floor, 0.5, total, 0.0)
    weights = weights / np.maximum(gamma, floor)  # relative errors
    phis = [0.0, *np.exp(-1 / np.geomspace(0.5, len(values), _MEMORIES))]
    fits = []
    for fast_phi, slow_phi in itertools.combinations(phis, 2):
        shapes = 1 - np.array([fast_phi, slow_phi]) ** lags[:, None]
        (fast, slow), misfit = nnls(shapes * (total * weights[:, None]), gamma * weights)
        # The swings must fit inside the whole, or a slope at long lags would inflate it without limit.
        misfit += max(fast + slow - 1, 0)
        fits.append((misfit, slow * total, slow_phi, fast * total, fast_phi))
    _, slow, slow_phi, fast, fast_phi = map(float, min(fits))
    return Own(max(total - slow - fast, floor), max(slow, floor), slow_phi, max(fast, floor), fast_phi)


def _distances(values: Floats) -> Floats:
    """From the step's mean, scaled for the degree of freedom that the mean takes; thinned if huge."""
    n = (~np.isnan(values)).sum(axis=1, keepdims=True)
    mean = np.nansum(values, axis=1, keepdims=True) / np.maximum(n, 1)
    scale = np.where(n > 1, np.sqrt(n / np.maximum(n - 1, 1)), np.nan)
    shared_steps = ~np.isnan(values[n[:, 0] > 1]).all(axis=0)
    chosen = np.flatnonzero(shared_steps)[:: -(-values.size // _MOST_CELLS)]
    return np.asarray((values[:, chosen] - mean) * scale)


def _variogram(d: Floats) -> tuple[Floats, Floats, Floats]:
    """Lags spread evenly on a log scale, half the mean squared change over each, and their weights."""
    rows = []
    for lag in np.unique(np.geomspace(1, max(len(d) // 2, 1), _LAGS).round().astype(int)):
        change = (d[lag:] - d[:-lag]).ravel()
        change = change[~np.isnan(change)]
        if len(change):
            # Changes over a long lag overlap, so they hold fewer independent samples.
            rows.append((lag, change @ change / (2 * len(change)), (len(change) / d.size / lag**0.5) ** 0.5))
    lags, gamma, weights = np.array(rows, dtype=float).reshape(-1, 3).T
    return lags, gamma, weights / weights.max(initial=1e-300)
