"""The edges of the 95% band, cut to what the study's bounds allow.

Cutting loses no coverage, since the statistic of clipped readings cannot lie in the part that is cut.
The page's `numbers.js` does the same, with the `limits` that `/study.json` gives it.
"""

import numpy as np
from numpy.typing import ArrayLike

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats

from ..estimation.readout import partial_readout
from ..results.estimate import Z95

UNBOUNDED = -np.inf, np.inf


class Bands:
    def __init__(self, study: Study) -> None:
        self._summed = study.statistic == "sum"
        # (names, 2): the least and the most that one participant can contribute to each name.
        self.limits = np.array([_limits(study, output) for output in range(len(study.names))])

    def edges(self, value: Floats, std: Floats, participants: ArrayLike | None) -> tuple[Floats, Floats]:
        """For arrays (..., names), and participants (...). A sum of an unknown number keeps only its sign."""
        low, high = self.limits.T
        if self._summed and participants is None:
            low, high = np.where(low < 0, -np.inf, 0.0), np.where(high > 0, np.inf, 0.0)
        elif self._summed:
            count = np.maximum(np.asarray(participants), 1)[..., None]
            low, high = count * low, count * high
        return np.clip(value - Z95 * std, low, high), np.clip(value + Z95 * std, low, high)


def _limits(study: Study, output: int) -> tuple[float, float]:
    """Without matrices, a mean is over only those models that have the name. Others add 0 to a sum."""
    each = [
        _model_limits(study, name, output)
        for name, model in study.models.items()
        if model.states or output in model.outputs or study.statistic == "sum"
    ]
    return (min(low for low, _ in each), max(high for _, high in each)) if each else UNBOUNDED


def _model_limits(study: Study, name: str, output: int) -> tuple[float, float]:
    """Bounds hold for a weighted sum of one step's readings, but not for a speed from positions."""
    model, weights = study.models[name], partial_readout(study, name)
    if model.bounds is None or np.isnan(weights[output]).any():
        return UNBOUNDED
    low, high = np.sort(weights[output, :, None] * model.bounds).sum(axis=0).tolist()
    return low, high
