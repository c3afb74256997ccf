"""Studies without matrices, and made-up fleets for them."""

import numpy as np

from dpfilter.kinds.selftuning.study_text import study_text
from dpfilter.results.estimate import Z95
from dpfilter_sdk import Study

HOME = {"readings": ["load"], "bounds": [[-100, 100]], "rho": 1.0}


def bare(period=3600, models=None, **estimate):
    """Its sigma is 3.73 x rho. It looks for no cycle unless told to, which is four times as quick."""
    keys = {"name": "bare", "period": period, "privacy": {"epsilon": 1.0, "delta": 1e-5}}
    estimate = {key: value for key, value in ({"cycles": []} | estimate).items() if value is not None}
    return Study.loads(study_text(keys | {"estimate": estimate, "models": models or {"home": HOME}}))


def swings(rng, steps, count, memory=0.95):
    """Independent first-order autoregressions of unit variance: (steps, count)."""
    x = rng.standard_normal((steps, count))
    for step in range(1, steps):
        x[step] = memory * x[step - 1] + np.sqrt(1 - memory**2) * x[step]
    return x


def homes(rng, steps, count, shared=None):
    """True readings (steps, count): what all share, and each one's own offset and swing."""
    shared = 5 + 0.5 * swings(rng, steps, 1, 0.98)[:, 0] if shared is None else shared
    return shared[:, None] + rng.standard_normal(count) + 0.5 * swings(rng, steps, count, 0.8)


def noised(study, readings, rng):
    return readings + study.sigma() * rng.standard_normal(readings.shape)


def judged(estimates, truth, name=0):
    """The RMSE, and the share of steps inside the 95% band."""
    error = np.array([estimate.value[name] for estimate in estimates]) - truth
    inside = np.abs(error) <= Z95 * np.array([estimate.std[name] for estimate in estimates])
    return np.sqrt(np.mean(error**2)), inside.mean()
