"""The plain estimate: the mean of one step's reports, which assumes nothing of how readings move in time.

Its error is the privacy noise, whose variance is exact, and a sampling error if only n of the N present have
reported. If they are a random sample, that has the variance s^2 (1/n - 1/N) (Cochran, Sampling Techniques,
theorem 2.2). The variance of the readings, s^2, is the spread of the reports less their noise.

Where the silent are known to differ from the rest by more than chance explains, as when light and heavy users
take turns, that difference counts as error too.
"""

import numpy as np

from dpfilter_sdk.aliases import Floats

from .summary import Means, ReadingSummary, Tally

BORROWED = 4  # degrees of freedom that the spread within all groups lends to each group's own
CHANCE = 3.0  # standard deviations


def plain_means(reading: ReadingSummary, bounds: tuple[float, float]) -> tuple[Floats, Floats]:
    """The means and their variances: the fleet's, and then each group's. NaN without a report."""
    widest = (bounds[1] - bounds[0]) ** 2 / 4
    fleet, groups = reading.tally.fleet, reading.tally
    whole = _variance(fleet, reading.fleet, widest)
    each = _variance(groups, reading.groups or reading.fleet, widest) if len(groups.weight) > 1 else whole
    if np.isnan(fleet.squares[0]) and fleet.weight[0]:  # masked sums do show the spread between groups
        between = np.nansum(groups.weight * (groups.mean - fleet.mean) ** 2) / fleet.weight
        whole = whole + _unsampled(fleet, reading.fleet) * np.minimum(between, widest)
    return np.concatenate([fleet.mean, groups.mean[1:]]), np.concatenate([whole, each[1:]])


def _unsampled(tally: Tally, means: Means) -> Floats:
    """1/n - 1/N, or 0 without a report."""
    return np.maximum(
        1 / np.where(tally.weight > 0, tally.weight, np.inf) - 1 / np.maximum(means.present, 1), 0.0
    )


def _variance(tally: Tally, means: Means, widest: float) -> Floats:
    if not (unsampled := _unsampled(tally, means)).any():
        return tally.variance
    if np.isnan(tally.squares).any():  # a masked sum hides the spread, which is learned over many steps
        variance = np.maximum(tally.variance, (unsampled > 0) * (means.fresh + means.lasting))
    else:
        variance = tally.variance + unsampled * _spread(tally, widest)
    bias = (unsampled > 0) * (tally.mean - means.y) ** 2
    return variance + np.where(bias > CHANCE**2 * variance, bias, 0.0)


def _spread(tally: Tally, widest: float) -> Floats:
    """s^2 in each group. One report shows none, and then the bounds stand in."""
    freedom = np.maximum(tally.weight - 1, 0.0)
    if not freedom.any():
        return np.full(len(freedom), widest)
    excess = np.where(freedom > 0, tally.weight * (tally.spread - freedom * tally.variance), 0.0)
    pooled = float(excess.sum() / freedom.sum())
    return np.asarray(np.clip((excess + BORROWED * pooled) / (freedom + BORROWED), 0.0, widest))
