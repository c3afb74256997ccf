"""What a table's true readings say the statistic is, and the plainest estimate of it."""

import numpy as np

from dpfilter.estimation.readout import readout
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats

from ..base import Truth


def table_truth(study: Study, model: str, readings: Floats) -> Truth:
    M = readout(study, model)
    notes, bounds = [], study.models[model].bounds
    if bounds is not None and (outside := int(((readings < bounds[:, 0]) | (readings > bounds[:, 1])).sum())):
        notes.append(
            f"readings outside the study's bounds: {outside:,}; devices clip them, the truth does not"
        )
    if M is not None and study.statistic == "sum" and np.isnan(readings).any():
        notes.append(
            "the truth sums the readings that a step has, and the estimate sums everybody present, "
            "so gaps count as errors"
        )
    if M is None:
        notes.append(
            f"{', '.join(study.names)} cannot be computed from one step's readings, so the table holds "
            "no truth; the scores compare with the same filter without privacy noise"
        )
    return Truth(None if M is None else table_statistic(study, M, readings), M, notes)


def table_statistic(study: Study, M: Floats, readings: Floats) -> Floats:
    """The mean or sum of M y over the participants with a reading: (steps, names), NaN where none has."""
    shares = _shares(M, readings)
    n, total = np.isfinite(shares).sum(axis=1), np.nansum(shares, axis=1)
    return np.asarray(np.where(n > 0, total / (np.maximum(n, 1) if study.statistic == "mean" else 1), np.nan))


def plain_mean(
    study: Study, M: Floats, sigma: float, readings: Floats, reports: Floats
) -> tuple[Floats, Floats]:
    """The mean of each step's reports alone, and its standard deviation. A sum is n times the mean.

    With k reports of n readings whose variance is s^2, the mean has the variance
    (sigma^2 |M|^2 + (1 - k / n) s^2) / k. The reports' own spread, less the noise, stands for s^2.
    """
    shares, n = _shares(M, reports), np.isfinite(_shares(M, readings)).sum(axis=1)
    k = np.isfinite(shares).sum(axis=1)
    divisor = np.where(k > 0, k, np.nan)
    mean, noise = np.nansum(shares, axis=1) / divisor, sigma**2 * np.square(M).sum(axis=1)
    spread = np.nansum(np.square(shares - mean[:, None]), axis=1) / np.maximum(k - 1, 1)
    variance = (noise + (1 - k / np.maximum(n, 1)) * np.maximum(spread - noise, 0.0)) / divisor
    factor = n if study.statistic == "sum" else 1
    return factor * mean, factor * np.sqrt(variance)


def _shares(M: Floats, readings: Floats) -> Floats:
    """M y for each step and participant: NaN only where a component that it needs is missing."""
    return np.stack([readings[..., row != 0] @ row[row != 0] for row in M], axis=-1)
