"""Forecasts across a change of the clocks, on holidays, and a season ahead, for made-up fleets."""

import numpy as np
import pandas as pd

from common import finish, target
from dpfilter import replay
from dpfilter.kinds.selftuning.study_text import study_text
from dpfilter.results.estimate import Z95
from dpfilter_sdk import Study

HOMES = 50


def forecasts(times, means, ahead, seeds, **estimate):
    """The errors and the claimed std, each of the shape (seeds, steps)."""
    keys = {
        "name": "homes",
        "period": (times[1] - times[0]).total_seconds(),
        "privacy": {"epsilon": 1, "delta": 1e-5},
        "estimate": estimate,
        "models": {"home": {"readings": ["x"], "bounds": [[0, 20]], "rho": 0.1}},
    }
    table = pd.DataFrame(np.outer(means, np.linspace(0.5, 1.5, HOMES)), times.rename("time")).add_prefix(
        "home"
    )
    runs = [replay(Study.loads(study_text(keys)), table, ahead=ahead, seed=seed) for seed in range(seeds)]
    return np.array([[(run.value - run.truth)[:, 0], run.std[:, 0]] for run in runs]).swapaxes(0, 1)


def check(name, found, at, most):
    error, std = found[:, :, at]
    target(f"{name}, RMSE", float(np.sqrt(np.mean(error**2))), most=most)
    target(f"{name}, coverage", float(np.mean(abs(error) < Z95 * std)), least=0.88)


def report(seeds):
    """Each limit is one or two times the error of a step's plain mean, which is 0.053."""
    seeds = min(seeds, 3)
    times = pd.date_range("2025-10-06", "2025-11-13", freq="30min", tz="UTC")
    local = times.tz_convert("America/Chicago")
    hour, veterans_day = np.asarray(local.hour + local.minute / 60), local.strftime("%m-%d") == "11-11"
    off = (local.day_of_week > 4) | veterans_day | (local.strftime("%m-%d") == "10-13")
    means = 0.4 + np.exp(-((hour - np.where(off, 10, 6.5)) ** 2) / 3) + np.exp(-((hour - 18) ** 2) / 6)
    found = forecasts(times, means, 48, seeds, timezone="America/Chicago", holidays="US")
    week_after = (local >= "2025-11-02") & (local < "2025-11-09")
    check("a day ahead, in the week after the clocks go back", found, week_after, 0.053)
    check("a day ahead, on a holiday", found, veterans_day, 0.053)

    days = pd.date_range("2021-01-01", "2024-12-31", tz="UTC")
    angle = 2 * np.pi * np.arange(len(days)) / 365.25
    means = 3 + np.sin(angle) + 0.3 * np.cos(2 * angle) - 0.4 * (days.day_of_week > 4)
    found = forecasts(days, means, 120, seeds, cycles=[7, 365.25])
    check("120 days ahead, in the third and fourth year", found, days.year > 2022, 0.106)


if __name__ == "__main__":
    report(1)
    finish()
