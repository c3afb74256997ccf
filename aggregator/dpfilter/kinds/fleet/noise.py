"""Seeded twins of the SDK's releases: the same clip, sigma and grid, drawn by NumPy.

They have the distribution of the real ones and none of their protection, since a seed gives the
noise away. The SDK cannot import them.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats, Ints
from dpfilter_sdk.study.calibration import grid_exponent
from dpfilter_sdk.study.fixed_point import fixed_point
from dpfilter_sdk.study.values import Model, tau


def clipped(model: Model, readings: Floats) -> Floats:
    """Readings (..., readings) within the model's bounds. What is not finite is missing."""
    y = np.where(np.isfinite(readings), readings, np.nan)
    return y if model.bounds is None else np.asarray(np.clip(y, model.bounds[:, 0], model.bounds[:, 1]))


def local_reports(
    study: Study, model: str, readings: Floats, rng: np.random.Generator, lasting: Floats | float = 0.0
) -> Floats:
    """What devices send under local noise: grid x round((clip(y) + lasting + sigma z) / grid)."""
    sigma = study.sigma(model)
    exponent = grid_exponent(sigma)
    reach = math.ldexp(1.0, 62 + exponent)
    y = np.clip(clipped(study.models[model], readings), -reach, reach)
    return _on_grid(y + lasting + sigma * rng.standard_normal(y.shape), exponent)


class LastingDraws:
    """Each device's lasting noise, as a hash of its id and the step, so that no fleet's is stored."""

    def __init__(self, study: Study, rng: np.random.Generator) -> None:
        self._study, lasts = study, any(model.lasting for model in study.models.values())
        self._key = rng.integers(0, 2**64, 1, np.uint64) if lasts else np.zeros(1, np.uint64)

    def at(self, model: str, steps: Ints | int, ids: Ints) -> Floats | float:
        """The shape is that of `steps`, then participants, then readings."""
        chosen = self._study.models[model]
        if not chosen.lasting:
            return 0.0
        phases = (np.asarray(steps) % chosen.lasting_cycle).astype(np.uint64)[..., None, None]
        places = phases * np.uint64(len(chosen.readings)) + np.arange(len(chosen.readings), dtype=np.uint64)
        word = _mixed(_mixed(self._key + ids.astype(np.uint64))[:, None] + places)
        radius, angle = ((each >> np.uint64(11)) * 2.0**-53 for each in (word, _mixed(word)))
        normal = np.sqrt(-2 * np.log1p(-radius)) * np.cos(2 * np.pi * angle)  # Box and Muller
        return np.asarray(tau(self._study, model) * normal)


def _mixed(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of the SplitMix64 generator (Steele, Lea and Flood), at these counts."""
    words = words * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words


def masked_sum(study: Study, model: str, readings: Floats, rng: np.random.Generator) -> Floats:
    """What the two servers unmask from whole readings: the fixed-point sum, plus a full noise from each."""
    return np.asarray(masked_sums(study, model, readings, np.array([len(readings)]), rng)[0])


def masked_sums(study: Study, model: str, readings: Floats, sizes: Ints, rng: np.random.Generator) -> Floats:
    """The same for several lists, whose readings follow each other."""
    point = fixed_point(study, model)
    words = _on_grid(clipped(study.models[model], readings), point.exponent)
    totals = np.add.reduceat(words, np.cumsum(sizes) - sizes)
    noises = _on_grid(point.sigma * rng.standard_normal((2, *totals.shape)), point.exponent)
    return np.asarray(totals + noises.sum(axis=0))


def _on_grid(values: Floats, exponent: int) -> Floats:
    grid = math.ldexp(1.0, exponent)
    return np.asarray(np.rint(values / grid) * grid)
