"""Hourly studies with a calendar, and homes that follow it."""

import numpy as np

from dpfilter.kinds.selftuning.study_text import study_text
from dpfilter_sdk import Study


def study_with(period=3600, **estimate):
    model = {"readings": ["x"], "bounds": [[0, 20]], "rho": 0.01}
    keys = {"name": "homes", "period": period, "privacy": {"epsilon": 1, "delta": 1e-5}}
    return Study.loads(study_text(keys | {"estimate": estimate, "models": {"home": model}}))


def use(local, holidays=()):
    """At these local times: a peak in the morning, which comes later on a day off."""
    off = (local.day_of_week > 4) | local.strftime("%Y-%m-%d").isin([str(day) for day in holidays])
    return 1 + np.exp(2 * np.cos((np.asarray(local.hour) - np.where(off, 12, 7)) * np.pi / 12) - 2)
