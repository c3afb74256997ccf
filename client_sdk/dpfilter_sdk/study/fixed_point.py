"""The grid of a masked sum, and the noise that pays for rounding to it."""

import math
from dataclasses import dataclass

import numpy as np

from ..proofs.field import MODULUS
from .calibration import grid_exponent
from .values import Contract, Helper

NOISE_REACH = 64  # in sigmas: both servers' noise together passes it with probability below 1e-400
SHORT_PROOF = 2**31 - 2  # the widest bounds, in grid steps, whose proof has under 1 KB
COARSER = 4  # the times that the grid may be doubled to get there


@dataclass(frozen=True)
class FixedPoint:
    """The grid of a model's masked sum, and the noise that each server adds to it."""

    exponent: int
    sigma: float


def fixed_point(study: Contract, model: str) -> FixedPoint:
    """Choose a grid so fine that rounding adds at most 1/1024 to the sensitivity, and charge for it.

    Rounding moves each of the `horizon x readings` numbers of two adjacent streams apart by at most
    one grid step. If it brings a proof under 1 KB, the grid is coarser, and rounding adds up to 1/64.
    A study without a `[helper]` table gets what `helper init` would give it: the default horizon, and proofs.
    """
    chosen = study.models[model]
    sensitivity = chosen.gain * chosen.rho
    spread = math.sqrt((study.helper or Helper()).horizon * len(chosen.readings))
    exponent = grid_exponent(sensitivity / spread)
    if chosen.bounds is not None and (study.helper is None or study.helper.proofs):
        widest, choices = float(np.ptp(chosen.bounds, axis=1).max()), range(exponent, exponent + COARSER + 1)
        exponent = next((each for each in choices if widest <= math.ldexp(SHORT_PROOF, each)), exponent)
    return FixedPoint(exponent, study.multiplier * (sensitivity + math.ldexp(spread, exponent)))


def to_word(value: float, exponent: int) -> int:
    """In units of the grid. This keeps the order, so a clipped reading stays between its bounds' words."""
    return round(math.ldexp(value, -exponent))


def fits_in_64_bits(study: Contract, model: str) -> bool:
    """Whether the largest fleet, all at their bounds, and both noises stay within a signed word.

    Proofs are summed in a field that is a little smaller, and may allow one grid step beyond the bounds.
    """
    point, bounds = fixed_point(study, model), study.models[model].bounds
    if bounds is None:
        return False
    each = math.ceil(math.ldexp(float(np.abs(bounds).max()), -point.exponent))
    noise = math.ceil(math.ldexp(NOISE_REACH * point.sigma, -point.exponent))
    helper = study.helper or Helper()
    if helper.proofs:
        return helper.max_participants * (each + 1) + noise <= MODULUS // 2
    return helper.max_participants * each + noise < 2**63
