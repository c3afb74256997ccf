"""How much Gaussian noise one unit of l2 sensitivity needs."""

import math
from collections.abc import Callable
from functools import lru_cache
from numbers import Real

from ..errors import InputError

CALIBRATIONS = ("analytic", "kappa")
EPSILON_RANGE = (1e-12, 1e6)

# Far above the rounding error of the functions below, so every result errs towards more noise.
_CURVE_MARGIN = 1e-13
_ROUND_UP = 1 + 1e-10


def noise_multiplier(epsilon: float, delta: float, calibration: str = "analytic") -> float:
    """The standard deviation of Gaussian noise that hides a change of size 1.

    >>> round(noise_multiplier(1.0, 1e-5), 4)
    3.7306

    Args:
        epsilon: The privacy loss that is allowed, from 1e-12 to 1e6. Smaller needs more noise.
        delta: The guarantee's additive term. With a hidden change, the probability of anything an observer
            might see is at most e^epsilon times its probability without it, plus delta. It lies between 0 and
            1.
        calibration: "analytic" for the least noise that suffices (Balle and Wang 2018, Theorem 8), or
            "kappa" for the closed form of Le Ny and Pappas, which is larger.

    Raises:
        InputError: An argument is out of range.
    """
    low, high = EPSILON_RANGE
    if not low <= as_double(epsilon) <= high:
        raise InputError(f"epsilon must lie between {low:g} and {high:g}, not {epsilon!r}")
    if not 0 < as_double(delta) < 1:
        raise InputError(f"delta must lie strictly between 0 and 1, not {delta!r}")
    if calibration not in CALIBRATIONS:
        raise InputError(f"calibration must be 'analytic' or 'kappa', not {calibration!r}")
    solve = _analytic if calibration == "analytic" else _kappa
    return solve(float(epsilon), float(delta)) * _ROUND_UP


def as_double(number: object) -> float:
    """A real number as a double, or NaN. NumPy would compare a narrower float in its own precision."""
    try:
        return float(number) if isinstance(number, Real) else math.nan
    except OverflowError:
        return math.nan


def epsilon_for(multiplier: float, delta: float) -> float:
    """The epsilon that noise of `multiplier` times the sensitivity gives at `delta`, rounded up."""
    if _log_delta(0.0, multiplier) <= math.log(delta):
        return 0.0
    return _least(lambda epsilon: _log_delta(epsilon, multiplier) <= math.log(delta)) * _ROUND_UP


def _kappa(epsilon: float, delta: float) -> float:
    """(K + sqrt(K^2 + 2 epsilon)) / (2 epsilon), where K is the normal's upper delta quantile."""
    from statistics import NormalDist  # slow to import, and rarely needed

    k = -NormalDist().inv_cdf(delta)
    root = math.sqrt(k * k + 2 * epsilon)
    return (k + root) / (2 * epsilon) if k > 0 else 1 / (root - k)


@lru_cache(maxsize=64)
def _analytic(epsilon: float, delta: float) -> float:
    return _least(lambda sigma: _log_delta(epsilon, sigma) <= math.log(delta))


def _least(suffices: Callable[[float], bool]) -> float:
    """Bisect for the least positive number that suffices. The result always does."""
    low, high = 1e-30, 1.0
    while not suffices(high):
        low, high = high, high * 16
        if high > 1e300:
            return math.inf
    while high > low * (1 + 1e-13):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def _log_delta(epsilon: float, sigma: float) -> float:
    """An upper bound on log(Q(a) - e^epsilon Q(b)), with a, b = epsilon sigma -+ 1 / (2 sigma).

    Since e^epsilon pdf(b) = pdf(a), this is pdf(a) (M(a) - M(b)) for the Mills ratio M, in which
    nothing overflows.
    """
    a, b = epsilon * sigma - 0.5 / sigma, epsilon * sigma + 0.5 / sigma
    if a < -8:
        return 0.0
    log_pdf = -0.5 * a * a - 0.5 * math.log(2 * math.pi)
    return log_pdf + math.log(_mills(a) * (1 + _CURVE_MARGIN) - _mills(b))


def _mills(x: float) -> float:
    """Q(x) / pdf(x), by Laplace's continued fraction in the tail."""
    if x < 5:
        return math.erfc(x / math.sqrt(2)) * math.exp(0.5 * x * x) * math.sqrt(math.pi / 2)
    tail = x
    for k in range(60, 0, -1):
        tail = x + k / tail
    return 1 / tail


def grid_exponent(scale: float) -> int:
    """The e for which the grid 2**e lies in (scale / 2048, scale / 1024]."""
    return math.frexp(scale)[1] - 11
