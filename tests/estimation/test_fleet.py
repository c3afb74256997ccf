"""FleetFilter against a dense filter, and at the edges of its arithmetic and its arguments."""

import io

import numpy as np
import pytest

from dpfilter import FleetFilter
from dpfilter.estimation import bank
from dpfilter_sdk import InputError
from estimation.dense import DenseFilter, World, fleet_run, make_study, random_study
from support import example

NOBODY = np.empty((0, 1))


def churning(study, rng, count, steps, loss, turnover, fleet, vary=False):
    """Yield the estimates of `fleet` and of the dense filter, on data that follow the study."""
    dense, world, names = DenseFilter(study), World(study, rng), list(study.models)
    width = max(len(model.readings) for model in study.models.values())
    members = {}
    for step in range(steps):
        leaving = [who for who in members if rng.random() < turnover]
        for each in (fleet, dense):
            each.leave(leaving[::2])  # the others just fall silent
        members = {who: name for who, name in members.items() if who not in leaving}
        while len(members) < count:
            members[int(rng.integers(2**63))] = names[rng.integers(len(names))]
        world.keep(dense.models)
        wanted = {who: name for who, name in members.items() if rng.random() > loss or not step}
        reports, noisy = {}, np.full((len(wanted), width), np.nan)
        for row, (who, y) in enumerate(world.step(wanted)[0].items()):
            sigma = study.sigma(wanted[who]) * (rng.choice([1, 3, 1e9]) if vary else 1)
            y = y + sigma * rng.normal(size=len(y))
            y[1:][rng.random(len(y) - 1) < loss] = np.nan
            reports[who], noisy[row, : len(y)] = (wanted[who], y, sigma), y
        models, sigmas = ([report[i] for report in reports.values()] for i in (0, 2))
        yield fleet.step(noisy, list(reports), models, sigmas if vary else None), dense.step(reports)


@pytest.mark.parametrize("shared", [0, 2])
@pytest.mark.parametrize("seed", range(10))
def test_agrees_with_a_textbook_filter_on_random_models(seed, shared):
    rng = np.random.default_rng(seed)
    study = random_study(rng, shared, forget_after=2, statistic=("mean", "sum")[seed % 2])
    for estimate, expected in churning(study, rng, 4, 30, 0.3, 0.05, FleetFilter(study), vary=seed > 5):
        value, covariance, present = expected
        assert estimate.participants == present
        np.testing.assert_allclose(estimate.value, value, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(estimate.covariance, covariance, rtol=1e-9, atol=1e-9)


def test_a_hundred_cars_with_loss_and_churn_stay_near_the_joint_filter():
    study, rng = example("highway"), np.random.default_rng(1)
    pairs = list(churning(study, rng, 100, 150, 0.3, 0.01, FleetFilter(study)))
    errors = [(e.value[0] - value[0]) / np.sqrt(P[0, 0]) for e, (value, P, _) in pairs]
    widths = [e.std[0] / np.sqrt(P[0, 0]) - 1 for e, (_, P, _) in pairs]
    print(np.sqrt(np.mean(np.square(errors))), np.abs(widths).max())
    assert np.sqrt(np.mean(np.square(errors))) < 0.02
    assert np.abs(widths).max() < 0.02
