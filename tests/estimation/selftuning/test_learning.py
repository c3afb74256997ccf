"""What a filter with no matrices learns from the noisy reports, beside their plain mean."""

import numpy as np
import pytest

from dpfilter import FleetFilter, replay
from dpfilter_sdk import Study
from rigs.tuning import HOME, bare, homes, judged, noised, swings

PLAIN = bare().sigma() / 10  # the error of the plain mean of 100


def run(study, reports, **options):
    fleet = FleetFilter(study)
    return fleet, [fleet.step(row, **options) for row in reports]


def test_before_it_has_learned_anything_it_is_the_plain_mean_with_the_plain_band():
    study, errors = bare(), []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        true = homes(rng, 8, 100, 5 + 3 * swings(rng, 8, 1, 0.5)[:, 0])
        reports = noised(study, true, rng)
        estimates = run(study, reports)[1]
        assert estimates[0].value == pytest.approx(reports[0].mean())
        assert estimates[0].std == pytest.approx(PLAIN, rel=0.01)
        errors.append(
            (*judged(estimates, true.mean(axis=1)), np.std(reports.mean(axis=1) - true.mean(axis=1)))
        )
    assert np.sqrt(np.mean(np.square(errors)[:, 0])) < 1.1 * PLAIN
    assert np.mean(errors, axis=0)[1] > 0.91


def test_it_learns_a_daily_cycle_and_forecasts_it():
    study, rng, hour = bare(cycles=[24]), np.random.default_rng(0), np.arange(424)
    true = homes(rng, 424, 100, 5 + 2 * (hour % 24 > 17) + np.sin(2 * np.pi * hour / 24))
    fleet, estimates = run(study, noised(study, true[:400], rng))
    rmse, coverage = judged(estimates[200:], true[200:400].mean(axis=1))
    assert rmse < 0.55 * PLAIN
    assert coverage > 0.9
    rmse, coverage = judged(fleet.forecast(24), true[400:].mean(axis=1))
    assert rmse < 0.6 * PLAIN
    assert coverage > 0.85


def test_it_learns_a_week_at_a_period_of_a_day():
    study, rng = bare(86_400, cycles=None), np.random.default_rng(1)
    true = homes(rng, 207, 100, 5.0 - 3 * (np.arange(207) % 7 > 4))
    fleet, _ = run(study, noised(study, true[:200], rng))
    assert judged(fleet.forecast(7), true[200:].mean(axis=1))[0] < 0.6 * PLAIN


@pytest.mark.parametrize("period", [1, 7.5, 7 * 86_400])
def test_any_period_works_with_its_usual_cycles(period):
    study, rng = bare(period, cycles=None), np.random.default_rng(2)
    true = homes(rng, 150, 100)
    rmse, coverage = judged(run(study, noised(study, true, rng))[1][50:], true[50:].mean(axis=1))
    assert rmse < 0.75 * PLAIN
    assert coverage > 0.85


def test_it_follows_a_jump_and_a_calm_fleet_that_turns_wild():
    study, rng = bare(), np.random.default_rng(3)
    shared = np.concatenate([np.full(400, 5.0), np.full(100, 12.0), 12 + 4 * swings(rng, 200, 1, 0.5)[:, 0]])
    true = homes(rng, 700, 100, shared)
    estimates, truth = run(study, noised(study, true, rng))[1], true.mean(axis=1)
    assert judged(estimates[200:400], truth[200:400])[0] < 0.35 * PLAIN
    assert judged(estimates[400:410], truth[400:410])[0] < 1.5 * PLAIN
    rmse, coverage = judged(estimates[500:], truth[500:])
    assert rmse < 1.2 * PLAIN
    assert coverage > 0.88


def test_the_unit_of_the_readings_makes_no_difference():
    rng = np.random.default_rng(4)
    reports = noised(bare(), homes(rng, 60, 30), rng)
    reports[rng.random(reports.shape) < 0.2] = np.nan
    found = []
    for unit in (1, 2.0**-40, 2.0**60):
        study = bare(cycles=[6], models={"home": HOME | {"bounds": [[-100 * unit, 100 * unit]], "rho": unit}})
        last = run(study, reports * unit)[1][-1]
        found.append([last.value[0] / unit, last.std[0] / unit])
    assert found[1:] == [pytest.approx(found[0], rel=1e-6)] * 2


def test_after_a_long_gap_it_knows_little_and_recovers_at_once():
    study, rng = bare(cycles=[24], forget_after=2**40), np.random.default_rng(5)
    fleet, estimates = run(study, noised(study, homes(rng, 100, 100), rng))
    fleet.skip(10**9)
    assert fleet.step(np.empty((0, 1))).std > 5 * PLAIN > 5 * estimates[-1].std
    assert fleet.step(noised(study, np.full(100, -40.0), rng)).value == pytest.approx(-40, abs=4 * PLAIN)


def test_hindsight_beats_the_live_estimate_and_both_bands_hold():
    study, true = bare(), homes(np.random.default_rng(6), 600, 100)
    live, later, ahead = (
        replay(study, true, skip=100, seed=0, **k) for k in ({}, {"lag": 12}, {"ahead": 12})
    )
    assert later.rmse < 0.88 * live.rmse < 0.88 * ahead.rmse
    assert all(0.88 < each.coverage < 0.995 for each in (live, later, ahead))
    assert later.value[-1] == pytest.approx(live.value[-1])
    assert np.isnan(ahead.value[:12]).all()
    assert np.isfinite(ahead.value[12:]).all()


SHARED = """
format = 1
name = "bare"
period = 3600
privacy = {epsilon = 1.0, delta = 1e-5}
estimate = {names = ["load"]}
shared = {states = ["c"], A = [[0.97]], B = [[0.15]], L = [[1]], x0 = [0], P0 = [[0.38]]}
[models.home]
states = ["x"]
readings = ["load"]
bounds = [[-100, 100]]
rho = 1.0
A = [[0.8]]
B = [[0.6]]
C = [[1]]
H = [[1]]
L = [[1]]
x0 = [0]
P0 = [[1]]
"""


def test_it_comes_close_to_the_filter_that_knows_the_true_model():
    rng, known = np.random.default_rng(7), Study.loads(SHARED)
    true = 0.38**0.5 * swings(rng, 1200, 1, 0.97) + swings(rng, 1200, 100, 0.8)
    best, ours = (replay(study, true, skip=300, seed=0) for study in (known, bare()))
    assert ours.rmse < 1.1 * best.rmse
    assert ours.coverage == pytest.approx(0.95, abs=0.035)


def test_a_fitted_study_hands_over_its_participants():
    rng, known = np.random.default_rng(8), Study.loads(SHARED)
    fleet, _ = run(known, noised(known, homes(rng, 3, 50), rng))
    fleet.retune(bare())
    assert fleet.step(np.full(10, 4.0)).participants == 50
    assert fleet.forecast(1)[0].value == pytest.approx(4.0)
