"""The grid of a masked sum, and the noise that pays for rounding to it."""

import math
from dataclasses import dataclass

import numpy as np

from .calibration import grid_exponent
from .values import Contract, Helper

NOISE_REACH = 64  # in sigmas: both servers' noise together passes it with probability below 1e-400


@dataclass(frozen=True)
class FixedPoint:
    """The grid of a model's masked sum, and the noise that each server adds to it."""

    exponent: int
    sigma: float


def fixed_point(study: Contract, model: str) -> FixedPoint:
    """Choose a grid so fine that rounding adds at most 1/1024 to the sensitivity, and charge for it.

    Rounding moves each of the `horizon x readings` numbers of two adjacent streams apart by at most
    one grid step. A study without a `[helper]` table gets the default horizon.
    """
    chosen = study.models[model]
    sensitivity = chosen.gain * chosen.rho
    spread = math.sqrt((study.helper or Helper()).horizon * len(chosen.readings))
    exponent = grid_exponent(sensitivity / spread)
    return FixedPoint(exponent, study.multiplier * (sensitivity + math.ldexp(spread, exponent)))


def fits_in_64_bits(study: Contract, model: str) -> bool:
    """Whether the largest fleet, all at their bounds, and both noises stay within a signed word."""
    point, bounds = fixed_point(study, model), study.models[model].bounds
    if bounds is None:
        return False
    each = math.ceil(math.ldexp(float(np.abs(bounds).max()), -point.exponent))
    noise = math.ceil(math.ldexp(NOISE_REACH * point.sigma, -point.exponent))
    return (study.helper or Helper()).max_participants * each + noise < 2**63
