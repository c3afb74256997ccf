"""Trying a fitted study on its own sample, with simulated noise and the real filter."""

from dataclasses import dataclass, replace

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats

from ..kinds.fleet_filter import FleetFilter
from ..results.estimate import Z95

FORGET_AFTER = 10  # steps; even with half of all reports lost, few participants are silent for longer

_SHORTER = (3, 1, 0)
_TOLERANCE = 0.015  # in the log score: about 1.5% of the error
_MOST_RUNS = 4
_MOST_STEPS = 1_000
_MOST_CELLS = 500_000
_MOST_PARTICIPANTS = 5_000


@dataclass(frozen=True, eq=False)
class Trial:
    """Errors against the mean of each step's true readings, after a warm-up. One number per name."""

    steps: int
    participants: int
    rmse: Floats
    coverage: Floats  # of the 95% band
    plain_rmse: Floats  # of the plain mean of the reports
    score: float  # the mean of -log density of the truth under the estimate: lower is better


def choose_forget_after(study: Study, values: Floats) -> tuple[int, Trial]:
    """The longest `forget_after` that costs no accuracy or honesty on the sample, and its trial.

    A long one bridges lost reports. But where participants come and go, it keeps those who have left
    in the mean, and the band does not allow for that.
    """
    values = _excerpt(values)
    present = np.asarray(~np.isnan(values).all(axis=2))
    choices = (FORGET_AFTER, *_SHORTER) if (present[:-1] & ~present[1:]).any() else (FORGET_AFTER,)
    trials = {steps: _try(replace(study, forget_after=steps), values) for steps in choices}
    best = min(trial.score for trial in trials.values())
    return next((steps, trial) for steps, trial in trials.items() if not trial.score > best + _TOLERANCE)


def _excerpt(values: Floats) -> Floats:
    """The fullest stretch of the sample that a bounded effort can filter."""
    counts = (~np.isnan(values).all(axis=2)).sum(axis=1)
    steps = min(len(values), _MOST_STEPS, _MOST_CELLS // min(counts.max(), _MOST_PARTICIPANTS))
    running = np.cumsum([0, *(counts > 0)])
    start = int(np.argmax(running[steps:] - running[:-steps]))
    values = values[start : start + steps]
    seen = np.flatnonzero(~np.isnan(values).all(axis=(0, 2)))
    return values[:, seen[:: -(-counts.max() // _MOST_PARTICIPANTS)]]


def _try(study: Study, values: Floats) -> Trial:
    """A short sample is run several times. The seeds are fixed, so two studies meet the same noise."""
    runs = int(np.clip(min(_MOST_STEPS // 2 // len(values), _MOST_CELLS // values.size), 1, _MOST_RUNS))
    scored = np.ma.masked_invalid([row for seed in range(runs) for row in _run(study, values, seed)])
    error, std, plain = scored[:, 0], np.maximum(scored[:, 1], 1e-9 * study.sigma()), scored[:, 2]
    return Trial(
        steps=len(values),
        participants=values.shape[1],
        rmse=np.sqrt((error**2).mean(axis=0).filled(np.nan)),
        coverage=(np.abs(error) <= Z95 * std).mean(axis=0).filled(np.nan),
        plain_rmse=np.sqrt(plain.mean(axis=0).filled(np.nan)),
        score=float((np.log(std) + (error / std) ** 2 / 2).mean()),
    )


def _run(study: Study, values: Floats, seed: int) -> list[tuple[Floats, Floats, Floats]]:
    """The error, its claimed deviation and the plain mean's variance, for each step after the warm-up."""
    rng, sigma, fleet = np.random.default_rng(seed), study.sigma(), FleetFilter(study)
    rows = []
    for readings in values:
        ids = np.flatnonzero(~np.isnan(readings).all(axis=1))
        true = readings[ids]
        estimate = fleet.step(true + sigma * rng.standard_normal(true.shape), ids=ids)
        if len(ids):
            seen = (~np.isnan(true)).sum(axis=0)
            n = np.where(seen > 0, seen, np.nan)
            rows.append((estimate.value - np.nansum(true, axis=0) / n, estimate.std, sigma**2 / n))
    return rows[len(rows) // 10 :]
