"""Made-up fleets in which those who report are no random sample: they take turns, or upload once a day."""

import numpy as np

from common import finish, target
from dpfilter import replay
from dpfilter.estimation.interface import LateReports, Reports
from dpfilter.estimation.selftuning.filter import SelfTuningFleet
from dpfilter.kinds.selftuning.study_text import study_text
from dpfilter.results.estimate import Z95
from dpfilter_sdk import Study

DAY = 48  # steps


def study(**estimate):
    model = {"readings": ["load"], "bounds": [[0, 40]], "rho": 1}
    top = {"name": "silent", "period": 86_400 // DAY, "privacy": {"epsilon": 1, "delta": 1e-5}}
    return Study.loads(study_text(top | {"estimate": estimate, "models": {"home": model}}))


def readings(levels, steps, swing, rng):
    """Each home's daily swing is in proportion to its level."""
    day = 1 + swing * np.sin(2 * np.pi * np.arange(steps)[:, None] / DAY)
    return levels * day * (1 + 0.05 * rng.standard_normal((steps, len(levels))))


def scored(name, runs, most):
    error, std = np.concatenate(runs, axis=1)
    target(f"{name}, RMSE", float(np.sqrt(np.mean(error**2))), most=most)
    target(f"{name}, coverage", float(np.mean(abs(error) <= Z95 * std)), least=0.9)


def turns(seeds, count, mechanism, swing=0.0, loss=0.0):
    """The target is the noise in the plain mean of one whole round, or of half of one with a daily swing."""
    turn, steps, runs = np.arange(120) * count // 120, np.arange(4 * DAY)[:, None], []
    for seed in range(seeds):
        true = readings(np.linspace(2, 12, count)[turn], len(steps), swing, np.random.default_rng(seed))
        sent = np.where(steps % count == turn, true, np.nan)
        result = replay(study(), sent, mechanism=mechanism, loss=loss, seed=seed)
        runs.append(np.stack([result.value[:, 0] - true.mean(axis=1), result.std[:, 0]])[:, DAY:])
    name = f"{count} turns, {mechanism}, a swing of {swing:.0%}, {loss:.0%} lost"
    scored(name, runs, study().sigma() / np.sqrt(60 if swing else 120))


def daily_uploads(seeds, swing):
    """100 light users are punctual. 200 heavy ones upload once a day, each at its own time."""
    terms, runs = study(statistic="sum"), []
    for rng in map(np.random.default_rng, range(seeds)):
        true = readings(np.repeat([1.0, 4.0], [100, 200]) * rng.uniform(0.5, 1.5, 300), 5 * DAY, swing, rng)
        sent, chosen = true + terms.sigma() * rng.standard_normal(true.shape), SelfTuningFleet(terms)
        for step, row in enumerate(sent):
            if step >= DAY:
                due = 100 + np.flatnonzero(np.arange(200) % DAY == step % DAY)
                ids, ago = np.repeat(due, DAY), np.tile(np.arange(DAY), len(due))
                values, sigmas = sent[step - 1 - ago, ids, None], np.full(len(ids), terms.sigma())
                chosen.hear_late(LateReports(ids, ago, values, 0 * ids, sigmas, 0 * ids - 1))
            estimate = chosen.take(step, Reports(row[:100]))
            if step >= 3 * DAY:
                runs.append([estimate.value - true[step].sum(), estimate.std])
    scored(f"daily uploads, a sum of 900, a swing of {swing:.0%}", runs, 70 + 100 * swing)


def report(seeds):
    for mechanism in ("input", "masked"):
        turns(seeds, 4, mechanism)
        turns(seeds, 3, mechanism, loss=0.3)
        turns(seeds, 2, mechanism, swing=0.4)
    for swing in (0.0, 0.3):
        daily_uploads(seeds, swing)


if __name__ == "__main__":
    report(1)
    finish()
