"""Made-up fleets that change suddenly, jitter or shrink. Errors are in deviations of the plain mean."""

import numpy as np

from common import finish, target
from dpfilter import replay
from dpfilter.kinds.selftuning.study_text import study_text
from dpfilter.results.estimate import Z95
from dpfilter_sdk import Study

DAY, HOMES, GROUPS = 24, 30, 8  # steps, the homes in a group, and the groups
MODEL = {"readings": ["load"], "bounds": [[-50, 200]], "rho": 1}
TOP = {"name": "shifts", "period": 3600, "privacy": {"epsilon": 1, "delta": 1e-5}}
STUDY = Study.loads(study_text(TOP | {"estimate": {"cycles": [DAY]}, "models": {"home": MODEL}}))
PLAIN = STUDY.sigma() / HOMES**0.5


def usual(days):
    angle = 2 * np.pi * np.arange(days * DAY) / DAY
    return 20 + 5 * np.sin(angle) + 2 * np.cos(2 * angle)


def of_fleet(readings, seed, **options):
    """The errors and the deviations: (2, steps)."""
    result = replay(STUDY, readings, seed=seed, **options)
    return np.array([result.value - result.truth, result.std])[:, :, 0]


def of_groups(means, seed):
    """Likewise: (2, steps, groups)."""
    groups = {str(who): f"g{who // HOMES}" for who in range(HOMES * GROUPS)}
    estimates = replay(STUDY, np.repeat(means, HOMES, axis=1), groups=groups, seed=seed).estimates
    rows = [[each.groups[f"g{place}"] for place in range(GROUPS)] for each in estimates]
    value, std = np.array([[(each.value[0], each.std[0]) for each in row] for row in rows]).transpose(2, 0, 1)
    return np.array([value - means, std])


def scored(name, runs, most, least=0.9, plain=PLAIN):
    error, std = np.concatenate([run.reshape(2, -1) for run in runs], axis=1)
    target(f"{name}, RMSE", float(np.sqrt(np.mean(error**2)) / plain), most=most)
    target(f"{name}, coverage", float(np.mean(abs(error) <= Z95 * std)), least=least)


def brief_changes(seeds, size):
    """Each group in turn rises or falls for 10 steps."""
    since = np.arange(16 * DAY)[:, None] - 6 * DAY - 29 * np.arange(GROUPS)
    during, name = (since >= 0) & (since < 10), f"a group changes by {size} deviations"
    means = usual(16)[:, None] + size * PLAIN * during * (-1) ** np.arange(GROUPS)
    runs = [of_groups(means, seed) for seed in range(seeds)]
    scored(f"{name}, from its fifth step", [run[:, during & (since >= 4)] for run in runs], 1.0, 0.8)
    scored(f"{name}, the others", [run[:, during.any(axis=1, keepdims=True) & ~during] for run in runs], 0.4)


def day_ahead(seeds):
    steps = np.arange(20 * DAY)
    for name, factor, last, first_scored in (
        ("a blackout of 6 steps", 0.0, 12 * DAY + 6, 13 * DAY + 12),
        ("a lasting rise by 80%", 1.8, np.inf, 16 * DAY),
    ):
        means = usual(20) * np.where((steps >= 12 * DAY) & (steps < last), factor, 1)
        runs = [of_fleet(np.tile(means[:, None], HOMES), seed, ahead=DAY) for seed in range(seeds)]
        scored(f"a day ahead, after {name}", [run[:, first_scored:] for run in runs], 0.8)


def shrinking(seeds):
    """Readings are independent, and vary by 0.7 of the noise. The best possible RMSE is 0.57."""
    runs = []
    for seed in range(seeds):
        readings = 20 + 0.7 * STUDY.sigma() * np.random.default_rng(100 + seed).standard_normal((500, HOMES))
        readings[300:, 5:] = np.nan
        runs.append(of_fleet(readings, seed))
    scored(f"{HOMES} jittering homes", [run[:, 20:300] for run in runs], 0.67)
    scored("the 5 that stay", [run[:, 320:] for run in runs], 0.67, plain=STUDY.sigma() / 5**0.5)


def report(seeds):
    for size in (2, 20):
        brief_changes(seeds, size)
    day_ahead(seeds)
    shrinking(seeds)


if __name__ == "__main__":
    report(3)
    finish()
