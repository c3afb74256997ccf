"""The plain estimate: its value against numpy's, and its band against the truth."""

import numpy as np
import pytest

from dpfilter import FleetFilter
from dpfilter.simulation import replay
from rigs.tuning import HOME, bare, noised
from simulation.studies import mixed
from support import example

GROUPS = [f"g{i}" for i in range(8)]


def z_scores(estimates, truth):
    return np.array(
        [(each.plain[0] - x) / each.plain_std[0] for each, x in zip(estimates, truth, strict=True)]
    )


@pytest.mark.parametrize("statistic", ["mean", "sum"])
def test_with_everybody_it_is_the_mean_of_the_reports_with_their_exact_noise(statistic):
    home = HOME | {"lasting": 2.0, "lasting_cycle": 4}
    study = bare(models={"home": home}, statistic=statistic, groups=["a", "b", "empty"])
    fleet, rng, groups = FleetFilter(study), np.random.default_rng(0), np.arange(30) // 20
    for reports in rng.normal(5, 4, (3, 30, 1)):
        estimate = fleet.step(reports, groups=groups)
        for found, own in (estimate, reports), (estimate.groups["b"], reports[20:]):
            factor = len(own) if statistic == "sum" else 1
            assert found.plain == pytest.approx(factor * own.mean(axis=0))
            assert found.plain_std == pytest.approx([factor * study.sigma() * np.sqrt(5 / len(own))])
    silent, ahead = fleet.step(np.full((30, 1), np.nan)), fleet.forecast(1)[0]
    assert np.isfinite([silent.value, ahead.value]).all()
    for each in estimate.groups["empty"], silent, silent.groups["a"], ahead, ahead.groups["a"]:
        assert np.isnan([each.plain, each.plain_std]).all()


# A masked sum hides the spread, and the filter's guess of it errs on the wide side.
@pytest.mark.parametrize(("mechanism", "loss", "least"), [("input", 0.8, 0.8), ("masked", 0.3, 0.55)])
def test_the_band_holds_the_sampling_error_of_the_fleet_and_of_each_group(mechanism, loss, least):
    """Here the readings spread far more widely than the noise, so a band of noise alone would fail."""
    rng, places = np.random.default_rng(1), np.arange(320) % 8
    readings = 40 + 4.0 * places + rng.normal(0, 8, 320) + rng.normal(0, 5, (180, 320))
    study, groups = bare(forget_after=1000), {str(i): GROUPS[place] for i, place in enumerate(places)}
    estimates = replay(study, readings, mechanism=mechanism, loss=loss, groups=groups, seed=2).estimates[60:]
    fleet = z_scores(estimates, readings[60:].mean(axis=1))
    each = [
        z_scores([step.groups[name] for step in estimates], readings[60:, places == place].mean(axis=1))
        for place, name in enumerate(GROUPS)
    ]
    assert least < np.std(fleet) < 1.2 and least < np.nanstd(each) < 1.15


def test_the_band_holds_at_a_sudden_change():
    study, rng = bare(), np.random.default_rng(3)
    fleet, levels = FleetFilter(study), np.repeat(rng.choice([2.0, 3.0, 30.0], 100), 4)
    estimates = [fleet.step(noised(study, np.full((25, 1), level), rng)) for level in levels]
    assert 0.9 < np.std(z_scores(estimates, levels)) < 1.1


def test_the_band_widens_when_light_and_heavy_users_take_turns():
    study, rng, heavy = bare(), np.random.default_rng(6), np.arange(200) % 2
    fleet, readings = FleetFilter(study), (5.0 + 20 * heavy)[:, None]
    turns = [np.where(heavy == step % 2, 1.0, np.nan)[:, None] for step in range(60)]
    estimates = [fleet.step(noised(study, readings, rng) * turn) for turn in turns][30:]
    assert np.abs(z_scores(estimates, [15.0] * 30)).max() < 1.96


def test_a_study_with_matrices_has_it_for_a_reading_of_several_models():
    study, rng = (
        mixed(('names = ["level"]', 'names = ["level"]\nstatistic = "sum"')),
        np.random.default_rng(4),
    )
    fleet, reports, models = FleetFilter(study), rng.normal(2, 9, (30, 2)), ["small"] * 10 + ["wide"] * 20
    reports[:10, 1] = np.nan
    noise = 10 * study.sigma("small") ** 2 + 20 * study.sigma("wide") ** 2
    estimate = fleet.step(reports, models=models)
    assert [*estimate.plain, *estimate.plain_std] == pytest.approx([reports[:, 0].sum(), np.sqrt(noise)])

    reports[0, 0], reports[1:10] = 1e6, np.nan  # one is impossible, and nine are lost
    estimate, heard, sigma = fleet.step(reports, models=models), reports[10:, 0], study.sigma("wide")
    variance = sigma**2 / 20 + (heard.var(ddof=1) - sigma**2) * (1 / 20 - 1 / 30)
    assert [*estimate.plain, *estimate.plain_std] == pytest.approx(
        [30 * heard.mean(), 30 * np.sqrt(variance)]
    )


def test_a_masked_study_with_matrices_takes_the_sampling_error_from_the_bounds():
    readings = np.tile(np.repeat([-20.0, 20.0], 50), (130, 1))  # as wide as the bounds allow
    for loss in 0.0, 0.05:
        result = replay(example("meters"), readings, mechanism="masked", loss=loss, seed=5)
        assert 0.8 < np.std((result.plain_value / result.plain_std)[10:]) < 1.2


def test_a_speed_from_positions_has_none():
    estimate = FleetFilter(example("traffic")).step(np.zeros((5, 1)))
    assert np.isfinite(estimate.value).all() and np.isnan([estimate.plain, estimate.plain_std]).all()
