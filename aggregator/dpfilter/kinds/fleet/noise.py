"""Seeded twins of the SDK's releases: the same clip, sigma and grid, drawn by NumPy.

They have the distribution of the real ones and none of their protection, since a seed gives the
noise away. The SDK cannot import them.
"""

import math

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats, Ints
from dpfilter_sdk.study.calibration import grid_exponent
from dpfilter_sdk.study.fixed_point import fixed_point
from dpfilter_sdk.study.values import Model


def clipped(model: Model, readings: Floats) -> Floats:
    """Readings (..., readings) within the model's bounds. What is not finite is missing."""
    y = np.where(np.isfinite(readings), readings, np.nan)
    return y if model.bounds is None else np.asarray(np.clip(y, model.bounds[:, 0], model.bounds[:, 1]))


def local_reports(study: Study, model: str, readings: Floats, rng: np.random.Generator) -> Floats:
    """What devices send under local noise: grid x round((clip(y) + sigma z) / grid)."""
    sigma = study.sigma(model)
    exponent = grid_exponent(sigma)
    reach = math.ldexp(1.0, 62 + exponent)
    y = np.clip(clipped(study.models[model], readings), -reach, reach)
    return _on_grid(y + sigma * rng.standard_normal(y.shape), exponent)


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
