"""Fitted studies are judged on readings that the fit has not seen."""

import json

import numpy as np
import pandas as pd
import pytest

from dpfilter import fit, plan, replay
from dpfilter.tables import Columns, read_readings
from dpfilter_sdk import InputError, Study, noise_multiplier
from fitting.fleets import cars, homes, with_churn
from support import dpfilter, real_data

TERMS = {"epsilon": 1, "delta": 1e-5, "rho": 1}
OPTIONS = ["--epsilon", 1, "--delta", 1e-5, "--rho", 2]
SMALL = cars(0, 40, 12)


def scores(study, values, seeds=2, **options):
    """The RMSE, the coverage and the plain mean's RMSE, over some seeds."""
    runs = [replay(study, values, seed=seed, **options) for seed in range(seeds)]
    rmse, plain = np.sqrt(np.mean([(run.rmse**2, run.plain.rmse**2) for run in runs], axis=0))
    return rmse, np.mean([run.coverage for run in runs]), plain


@pytest.fixture(scope="module")
def town():
    """Two weeks of 100 homes, and the study of the first. The second starts at another time of day."""
    values = homes(0, 500, 100)
    return values[:168], values[173:], fit(values[:168], period=3600, **TERMS)


def test_a_daily_cycle_is_found_unasked_and_helps(town):
    sample, later, study = town
    rmse, coverage, plain = scores(study, later, skip=24)
    assert rmse < 0.3 * plain and 0.9 <= coverage <= 0.99
    assert rmse < 0.8 * scores(fit(sample, period=3600, season=0, **TERMS), later, skip=24)[0]


@pytest.mark.parametrize("loss", [0, 0.2])
def test_a_fitted_study_works_with_masked_sums(town, loss):
    _, later, study = town
    rmse, coverage, plain = scores(study, later, skip=24, mechanism="masked", loss=loss)
    assert rmse < 0.15 * plain and 0.9 <= coverage <= 0.99


def test_plan_predicts_the_band_of_a_replay(town):
    _, later, study = town
    predicted = plan(study, participants=100).mechanisms["input"].rmse
    assert replay(study, later, skip=300, seed=0).predicted_rmse == pytest.approx(predicted, rel=0.1)


def test_a_fleet_that_comes_and_goes():
    values = cars(0, 450, 200)
    study = fit(with_churn(values[:150], 1), **TERMS | {"rho": 2})
    rmse, coverage, plain = scores(study, with_churn(values[150:], 2), skip=20)
    assert rmse < 0.7 * plain and 0.9 <= coverage <= 0.99


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_the_unit_and_its_zero_do_not_matter(scale, offset):
    expected = replay(fit(SMALL, **TERMS), SMALL, seed=0, skip=5)
    values = SMALL * scale + offset
    found = replay(fit(values, **TERMS | {"rho": scale}), values, seed=0, skip=5)
    assert found.rmse / scale == pytest.approx(expected.rmse, rel=0.01)
    assert found.predicted_rmse / scale == pytest.approx(expected.predicted_rmse, rel=0.01)


def test_the_noise_depends_on_the_terms_and_not_on_the_sample():
    for values in (SMALL, 1e3 * np.stack([SMALL, SMALL], axis=2)):
        study = fit(values, epsilon=0.5, delta=1e-7, rho=3)
        assert study.sigma() == pytest.approx(3 * noise_multiplier(0.5, 1e-7), rel=1e-9)


def test_a_faulty_device_in_the_sample_does_not_shape_the_study():
    faulty = np.column_stack([SMALL, np.full(40, 1e15)])
    found, expected = (replay(fit(values, **TERMS), SMALL, seed=0) for values in (faulty, SMALL))
    np.testing.assert_allclose(found.value, expected.value, rtol=1e-4)


@pytest.mark.parametrize(
    "values",
    [0 * SMALL, SMALL[:, :1] * np.ones(12), SMALL[:1] * np.ones((40, 1)), SMALL > 12, SMALL.cumsum(axis=0)],
    ids=["zeros", "lockstep", "frozen", "binary", "totals"],
)
def test_odd_samples_give_a_working_study(values):
    rmse, coverage, plain = scores(fit(values, **TERMS), values, seeds=4)
    assert rmse < 1.05 * plain and coverage > 0.88


def test_a_reading_of_two_numbers():
    index = pd.MultiIndex.from_product([range(40), range(12)], names=["step", "car"])
    frame = pd.DataFrame({"speed": SMALL.ravel(), "fuel": 50 - SMALL.ravel() / 4}, index)
    study = fit(frame, value=["fuel", "speed"], **TERMS)
    result = replay(study, frame, seed=0)
    assert study.names == ("fuel", "speed")
    np.testing.assert_allclose(result.value.mean(axis=0), frame[["fuel", "speed"]].mean(), atol=0.5)


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (SMALL, {"epsilon": 0}, "epsilon"),
        (SMALL, {"rho": float("nan")}, "rho"),
        (SMALL, {"season": 1}, "season"),
        (SMALL, {"period": 0}, "period"),
        (SMALL, {"unit": "a\nb"}, "unit"),
        (SMALL[:7], {}, "at least 8"),
        (SMALL[:, :1], {}, "two participants"),
    ],
)
def test_a_bad_request_names_its_cause(values, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(values, **TERMS | options)


def test_the_command_writes_a_commented_study_and_warns_that_it_is_public(tmp_path):
    sample, out = tmp_path / "sample.csv", tmp_path / "road.toml"
    times = pd.date_range("2024-01-05", periods=40, freq="2min", name="time")
    pd.DataFrame(SMALL, times).add_prefix("car").to_csv(sample)
    done = dpfilter("fit", sample, *OPTIONS, "--unit", 'µm "a"', "--out", out)
    study = Study.load(out)
    assert (study.name, study.period, study.unit) == ("road", 120, 'µm "a"')
    assert "must be public" in done.stdout and "must be public" in study.text
    assert "40 rows became 40 steps of 12 participants" in done.stderr

    printed = json.loads(dpfilter("fit", sample, *OPTIONS, "--out", out, "--json").stdout)
    assert printed["trial"]["plain_rmse"] == pytest.approx([study.sigma() / np.sqrt(12)])

    before = sample.read_bytes()
    assert "the sample itself" in dpfilter("fit", sample, *OPTIONS, "--out", sample, status=2).stderr
    assert sample.read_bytes() == before


def test_real_meters_of_the_next_week():
    study = fit(real_data("meters-week1.csv"), period=900, season=96, **TERMS)
    week = read_readings(real_data("meters-week2.csv")).values
    rmse, coverage, _ = scores(study, week, skip=96)
    assert rmse <= 0.068 and 0.9 <= coverage <= 0.99
    rmse, coverage, _ = scores(study, week, seeds=1, skip=96, mechanism="masked")
    assert rmse <= 0.012 and 0.9 <= coverage <= 0.99
    assert 0.9 <= scores(study, week, seeds=1, skip=96, mechanism="masked", loss=0.2)[1] <= 0.99


def test_real_buses_of_the_next_hours():
    values = read_readings(real_data("buses-austin.csv"), period=120, columns=Columns(value="speed")).values
    rmse, coverage, plain = scores(fit(values[:69], period=120, **TERMS | {"rho": 2}), values[69:], seeds=5)
    assert rmse < 0.7 * plain and 0.9 <= coverage <= 0.99
