"""Fitted studies are judged on readings that the fit has not seen."""

import json

import numpy as np
import pandas as pd
import pytest

from dpfilter import fit, plan, replay
from dpfilter.kinds.fleet.noise import local_reports
from dpfilter.tables import Columns, read_readings
from dpfilter_sdk import InputError, Study, noise_multiplier
from fitting.fleets import cars, homes, with_churn
from support import dpfilter, example, real_data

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
    [SMALL[:, :1] * np.ones(12), SMALL[:1] * np.ones((40, 1)), SMALL > 12, SMALL.cumsum(axis=0)],
    ids=["lockstep", "frozen", "binary", "totals"],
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
        (SMALL, {"bounds": (1, 0)}, "the lower first"),
        (SMALL, {"bounds": [(0, 1), (0, 1)]}, "give bounds once"),
        (0 * SMALL, {}, "give --bounds"),
        (0 * SMALL + 7, {}, "give --bounds"),
        (SMALL[:7], {}, "at least 8"),
        (SMALL[:, :1], {}, "two participants"),
    ],
)
def test_a_bad_request_names_its_cause(values, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(values, **TERMS | options)


def test_options_for_a_table_must_be_columns():
    with pytest.raises(InputError, match="columns must be"):
        fit(pd.DataFrame({"a": [1.0]}), epsilon=1, delta=1e-5, rho=1, columns={"id": "a"})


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
    assert "would overwrite" in dpfilter("fit", sample, *OPTIONS, "--out", sample, status=2).stderr
    assert sample.read_bytes() == before


def test_a_sample_of_zeros_gives_a_working_study_once_it_has_bounds():
    study = fit(0 * SMALL, bounds=(0, 50), **TERMS)
    assert study.models["participant"].bounds.tolist() == [[0, 50]]
    rmse, coverage, plain = scores(study, 0 * SMALL, seeds=4)
    assert rmse < plain and coverage > 0.88


@pytest.mark.parametrize("rho", [1e-3, 1, 1e6])
def test_exported_reports_are_refused_and_true_readings_under_such_ids_are_not(rho):
    rng = np.random.default_rng(0)
    ids, study = rng.integers(2**63, size=12), fit(SMALL * rho, **TERMS | {"rho": rho})

    def table(values):
        return pd.DataFrame(values, columns=ids).rename_axis(index="step")

    words = rng.integers(-(2**63), 2**63, SMALL.shape)
    for reports in (local_reports(study, "participant", rho * SMALL[:, :, None], rng)[:, :, 0], words):
        with pytest.raises(InputError, match="export --reports"):
            fit(table(reports), **TERMS)
    for true in (SMALL, SMALL.round(), SMALL.round(2), SMALL.astype(np.float32)):
        assert fit(table(true), **TERMS).names == ("value",)


@pytest.mark.parametrize("masked", [False, True])
def test_a_study_fitted_like_a_running_one_can_replace_it(tmp_path, masked):
    helper = f'[helper]\naddress = "localhost:1"\npublic_key = "{"ab" * 32}"\nhorizon = 999\n'
    old = example(
        "meters",
        ("[estimate]", 'trust = "masked"\n' + helper + "[estimate]" if masked else "[estimate]"),
        ("[[-20, 20]]", "[[-0.1, 20.123456789012345]]"),
        ('"mean"', '"sum"'),
    )
    (tmp_path / "old.toml").write_text(old.text)
    pd.DataFrame(SMALL / 10).rename_axis(index="step").add_prefix("home").to_csv(tmp_path / "sample.csv")
    command = ["fit", "sample.csv", "--like", "old.toml", "--out", "new.toml"]
    dpfilter(*command, cwd=tmp_path)
    new = Study.load(tmp_path / "new.toml")
    assert new.shared and new.fingerprint() == old.fingerprint()
    assert (new.names, new.statistic, new.helper) == (old.names, "sum", old.helper)
    assert "leave out --rho" in dpfilter(*command, "--rho", 2, cwd=tmp_path, status=2).stderr


def heavy_tailed(kind, rng):
    """400 steps of a fleet in which a few participants, or a few readings, hold much of the total."""
    if kind == "two giants":
        return rng.exponential([5] * 198 + [500] * 2, (400, 200)), 5
    if kind == "spikes":
        return 1 + 45.0 * (rng.random((400, 200)) < 0.01), 1
    return rng.poisson(rng.lognormal(0, 2, 200) * np.exp(np.arange(400) / 300)[:, None]), 3


@pytest.mark.parametrize("kind", ["two giants", "spikes", "growing"])
def test_heavy_tailed_fleets_are_estimated_as_well_as_by_the_plain_mean(kind):
    values, rho = heavy_tailed(kind, np.random.default_rng(1))
    rmse, coverage, plain = scores(fit(values[:200], **TERMS | {"rho": rho}), values[200:])
    assert rmse < 1.15 * plain and coverage > 0.88


def test_real_counties_of_which_six_hold_a_third_of_the_cases():
    path = real_data("counties.csv.gz")
    study = fit(path, columns=Columns(since="2020-04-01", before="2020-06-16"), **TERMS | {"rho": 2.7})
    rmse, coverage, plain = scores(study, path, columns=Columns(since="2020-06-16", before="2020-09-01"))
    assert rmse < 1.15 * plain and coverage > 0.88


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
