"""Whether the reports keep to one side of the estimate, as they do before a small change is recognised."""

import math

import numpy as np

from dpfilter_sdk.aliases import Flags, Floats

from ..summary import Means

SMOOTHING = 0.6
LIMIT = 2.6  # standard deviations


def disagree(record: Floats, means: Means, estimates: Floats | float, rounding: float) -> Flags:
    """Add a step to `record`, a moving average of report less estimate, in units of its noise."""
    noise = means.fresh + means.lasting + rounding + 1e-18 * means.y**2
    z = np.nan_to_num((means.y - estimates) / np.sqrt(noise))
    record[:] = SMOOTHING * record + math.sqrt(1 - SMOOTHING**2) * np.clip(z, -2 * LIMIT, 2 * LIMIT)
    return np.asarray(np.abs(record) > LIMIT)
