"""The ends of a sample: readings too absurd to fit, and bounds for later ones."""

import math

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk.aliases import Floats

_LEAP = 50.0
_MOST_ABSURD = 0.1  # of the readings that differ from the median


def absurd(values: Floats) -> NDArray[np.bool_]:
    """A few readings, all `_LEAP` times further from the median than any of the rest: a faulty device.

    A long tail or a real spike has no such gap below it, and is part of the mean, so it stays.
    """
    distance = np.abs(values / 2 - np.nanmedian(values / 2))  # halved, so that nothing overflows
    ranked = np.sort(distance[distance > 0])
    top = ranked[int((1 - _MOST_ABSURD) * (len(ranked) - 1)) :]
    leaps = np.flatnonzero(top[1:] / _LEAP > top[:-1])
    return np.asarray(distance > (top[leaps[0]] if len(leaps) else np.inf))


def bounds(values: Floats, rho: float) -> tuple[float, float]:
    """Round limits far outside the sample.

    The noise depends on rho and not on the bounds, so wide ones cost no accuracy, while clipping a
    later, larger reading would bias the mean. Being round, they do not give away the extreme readings.
    """
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    margin = max(2 * (high - low), abs(float(np.nanmean(values))), rho)
    power = math.floor(math.log10(margin))
    down, up = math.floor((low - margin) / 10.0**power), math.ceil((high + margin) / 10.0**power)
    return float(f"{down}e{power}"), float(f"{up}e{power}")
