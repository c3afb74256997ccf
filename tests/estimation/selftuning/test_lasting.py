"""The filter under lasting noise, which is drawn here with NumPy and repeated."""

import numpy as np
import pytest

from dpfilter import FleetFilter, plan, replay, simulate
from dpfilter.kinds.fleet.noise import LastingDraws
from dpfilter_sdk import InputError
from rigs.tuning import HOME, bare, homes, judged, noised

CYCLE, SIZE = 24, 100


def lasting(size=1.0, cycle=CYCLE, **estimate):
    return bare(models={"home": HOME | {"lasting": size, "lasting_cycle": cycle}}, **estimate)


def repeated(study, steps, rng):
    model = study.models["home"]
    u = rng.standard_normal((model.lasting_cycle, SIZE))
    return study.multiplier * model.lasting * u[np.arange(steps) % model.lasting_cycle]


def test_the_fleets_mean_of_a_constant_noise_stays_in_the_band_for_ever():
    study, rng = lasting(cycle=1), np.random.default_rng(0)
    fleet = FleetFilter(study)
    for row in noised(study, repeated(study, 200, rng), rng):
        estimate = fleet.step(row)
    floor = study.multiplier / SIZE**0.5
    assert floor < estimate.std <= fleet.forecast(5)[-1].std < 1.2 * floor


@pytest.mark.parametrize("loss", [0, 0.3])
def test_most_of_a_repeating_noise_is_removed_and_the_band_covers_the_rest(loss):
    study, found = lasting(3.0, cycles=[CYCLE]), []
    for seed in range(3):
        rng, fleet = np.random.default_rng(seed), FleetFilter(study)
        true = homes(rng, 288, SIZE, 5 + np.sin(2 * np.pi * np.arange(288) / CYCLE))
        reports = noised(study, true + repeated(study, 288, rng), rng)
        reports[rng.random(reports.shape) < loss] = np.nan
        found.append(judged([fleet.step(row) for row in reports][144:], true[144:].mean(axis=1)))
    rmse, coverage = np.mean(found, axis=0)
    assert rmse < 0.55 * 3 * study.multiplier / SIZE**0.5
    assert coverage > 0.88


def test_a_report_is_judged_by_both_its_noises():
    study, rng = lasting(100.0), np.random.default_rng(1)
    assert FleetFilter(study).step(noised(study, repeated(study, 1, rng)[0], rng)).reports == SIZE


@pytest.mark.parametrize("churn", [0.002, 0.1])
def test_the_band_holds_when_newcomers_bring_new_noise(churn):
    assert simulate(lasting(2.0, 12, forget_after=0), SIZE, 200, runs=4, churn=churn, seed=0).coverage > 0.89


def test_groups_bands_hold():
    true, groups = homes(np.random.default_rng(2), 300, 200), {str(who): f"g{who % 20}" for who in range(200)}
    for cycle in (1, 6):
        result = replay(lasting(2.0, cycle, cycles=[6]), true, groups=groups, skip=150, seed=cycle)
        assert result.groups.overall.coverage > 0.89


def test_simulated_draws_repeat_and_are_independent_normals():
    study = lasting(2.0)
    u = LastingDraws(study, np.random.default_rng(0)).at("home", np.arange(2 * CYCLE), np.arange(4000))[
        ..., 0
    ]
    assert np.array_equal(u[:CYCLE], u[CYCLE:])
    z = u[:CYCLE] / (2 * study.multiplier)
    assert np.cov(z) == pytest.approx(np.eye(CYCLE), abs=0.08)
    assert (z.std(), np.mean(z**4), np.mean(z[:, 1:] * z[:, :-1])) == pytest.approx(
        (1, 3, 0), abs=0.01, rel=0.02
    )


def test_a_plan_counts_both_noises_and_masked_sums_refuse():
    study = lasting(2.0)
    outcomes = plan(study, SIZE).mechanisms
    assert outcomes["input"].rmse == pytest.approx(study.multiplier * (5 / SIZE) ** 0.5)
    assert "lasting noise" in outcomes["masked"].reason
    with pytest.raises(InputError, match="lasting noise"):
        simulate(study, SIZE, 5, mechanism="masked")
