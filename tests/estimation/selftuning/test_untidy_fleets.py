"""Losses, churn, several models, participants' own rho and bad reports, in a study without matrices."""

import io

import numpy as np
import pytest

from dpfilter import FleetFilter, replay, simulate
from dpfilter.kinds import kind_of
from dpfilter.kinds.base import Conditions
from dpfilter.results.estimate import group_table
from dpfilter_sdk import InputError, StateError
from rigs.tuning import HOME, bare, homes, judged, noised
from support import example

SHOP = {"readings": ["load", "heat"], "bounds": [[0, 200], [-50, 50]], "rho": 2.0}


@pytest.mark.parametrize("statistic", ["mean", "sum"])
@pytest.mark.parametrize("mechanism", ["input", "masked"])
def test_the_band_holds_with_losses_churn_and_two_models(mechanism, statistic):
    study = bare(models={"home": HOME, "shop": SHOP}, statistic=statistic, forget_after=3)
    result = simulate(
        study, {"home": 80, "shop": 30}, 250, mechanism=mechanism, loss=0.2, churn=0.005, seed=1
    )
    assert 0.89 < result.coverage < 0.995
    assert result.trusted.all()


@pytest.mark.parametrize("mechanism", ["input", "masked"])
def test_the_band_allows_for_the_silent_when_participants_differ_far_more_than_the_noise(mechanism):
    rng = np.random.default_rng(0)
    true = homes(rng, 300, 200) + 15 * rng.standard_normal(200)
    result = replay(bare(), true, mechanism=mechanism, loss=0.3, skip=50, seed=0)
    assert result.coverage > 0.89
    assert result.rmse < (0.5 if mechanism == "input" else 0.8) * result.plain.rmse


def test_those_who_fall_silent_still_count_until_they_are_forgotten():
    study, rng = bare(forget_after=5), np.random.default_rng(1)
    fleet, true = FleetFilter(study), np.repeat([0.0, 40.0], 200)
    for _ in range(60):
        fleet.step(noised(study, true, rng))
    estimates = [fleet.step(noised(study, true[:200], rng)) for _ in range(8)]
    assert [each.participants for each in estimates] == [400] * 5 + [200] * 3
    assert [each.value[0] for each in estimates] == pytest.approx([20] * 5 + [0] * 3, abs=1.2)


def test_a_participant_with_a_vast_rho_does_not_drown_the_rest():
    study, rng = bare(), np.random.default_rng(2)
    true, sigmas = homes(rng, 300, 100), study.sigma() * np.array([1e6, 1e3, 30, *[1] * 97])
    fleet = FleetFilter(study)
    estimates = [fleet.step(row + sigmas * rng.standard_normal(100), sigmas=sigmas) for row in true]
    rmse, coverage = judged(estimates[50:], true[50:].mean(axis=1))
    assert rmse < 0.65 * study.sigma() / 10
    assert coverage > 0.88
    assert estimates[-1].reports == 100


def test_an_impossible_report_counts_as_lost_and_a_large_one_within_the_bounds_is_used():
    study, rng = bare(), np.random.default_rng(3)
    reports = noised(study, homes(rng, 40, 50), rng)
    last = {}
    for sent in (1e15, np.nan, 100.0):
        reports[20:, 0], fleet = sent, FleetFilter(study)
        last[sent] = [fleet.step(row) for row in reports][25]
    assert last[1e15].value == pytest.approx(last[np.nan].value, abs=1e-3)
    assert (last[1e15].reports, last[100.0].reports) == (49, 50)
    assert last[100.0].value - last[np.nan].value == pytest.approx(95 / 50, abs=0.8)


def test_many_impossible_reports_make_the_estimate_untrusted():
    assert not FleetFilter(bare()).step([1e9] * 5 + [0.0] * 5).trusted


def test_the_estimate_stays_within_the_bounds():
    study = bare(models={"home": HOME | {"bounds": [[0, 1]]}})
    result = replay(study, np.zeros((100, 5)), seed=0)
    assert (result.value.min(), result.value.max() <= 1) == (0, True)


@pytest.mark.parametrize("mechanism", ["input", "masked"])
def test_a_filter_restored_at_every_step_continues_bit_for_bit_and_does_not_grow(mechanism):
    home = HOME | ({"lasting": 1.0, "lasting_cycle": 5} if mechanism == "input" else {})
    study = bare(models={"home": home, "shop": SHOP}, cycles=[4], groups=["a", "b"], forget_after=2)
    kind, counts, sizes = kind_of(study), {"home": 12, "shop": 6}, []
    steady, restored = (
        kind.mechanism(mechanism).start(study, counts, np.random.default_rng(0)) for _ in "12"
    )
    fleet = kind.synthetic(counts, np.random.default_rng(1), Conditions(0.3, 0.05))
    for step, (batch, _) in zip(range(40), fleet, strict=False):
        np.savez(file := io.BytesIO(), **restored.filter.state())
        with np.load(io.BytesIO(file.getvalue())) as arrays:
            restored.filter = type(restored.filter).restore(study, dict(arrays))
        for run in (steady, restored):
            run.filter.skip(int(step % 7 == 6))
        ours, theirs = restored(batch), steady(batch)
        np.testing.assert_equal(group_table(ours)[1:], group_table(theirs)[1:])
        np.testing.assert_equal((ours.value, ours.std), (theirs.value, theirs.std))
        sizes.append(len(file.getvalue()))
    assert max(sizes) < 1.15 * min(sizes)  # such small groups take turns by chance, which needs a little
    with pytest.raises(StateError, match="does not fit"):
        type(steady.filter).restore(bare(models={"home": HOME, "shop": SHOP}), steady.filter.state())


def test_a_study_with_matrices_refuses_forecasts_hindsight_and_groups_with_the_reason():
    study, table = example("meters"), np.zeros((3, 2))
    for refused in (
        lambda: FleetFilter(study).forecast(3),
        lambda: FleetFilter(study).step([1.0], groups=["a"]),
        lambda: replay(study, table, lag=1),
        lambda: replay(study, table, ahead=1, mechanism="input-naive"),
        lambda: replay(study, table, groups={"0": "a"}),
    ):
        with pytest.raises(InputError, match="without matrices"):
            refused()


@pytest.mark.parametrize("steps", [0, -1, 10_001, 2.5, True])
def test_a_forecast_has_a_limited_length(steps):
    with pytest.raises(InputError, match="1 to 10,000 steps"):
        FleetFilter(bare()).forecast(steps)
