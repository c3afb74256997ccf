import csv
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from dpfilter import FleetFilter, replay
from dpfilter.estimation.readout import readout
from dpfilter.kinds.fleet.synthetic import synthetic_table
from dpfilter.kinds.fleet.truth import plain_mean
from dpfilter.results.estimate import Estimate
from dpfilter.tables import Columns
from dpfilter_sdk import InputError
from simulation.studies import events, masked, mixed
from support import example, real_data


@pytest.fixture(scope="module")
def homes():
    return synthetic_table(example("meters"), 40, 60, seed=0)[0]


def test_real_meters_give_the_reference_error_and_a_warning():
    result = replay(example("meters"), real_data("meters-week2.csv"), skip=96, seed=0)
    assert result.reports == 360_864
    assert result.rmse == pytest.approx(0.103, abs=0.004)
    assert result.coverage == pytest.approx(0.29, abs=0.06)
    assert 0.15 < result.plain.rmse < 0.175
    assert result.plain.coverage == pytest.approx(0.95, abs=0.03)
    assert "band should not be trusted" in result.warnings[0]


def test_the_truth_is_the_mean_of_all_unclipped_readings_whatever_is_lost(homes):
    table = homes.copy()
    table[3, :10], table[5], table[7, 0] = np.nan, np.nan, 500.0
    result = replay(example("meters"), table, loss=0.3, skip=4, seed=0)
    expected = pd.DataFrame(table[:, :, 0]).mean(axis=1).to_numpy()
    np.testing.assert_allclose(result.truth[:, 0], expected)
    assert result.rmse == pytest.approx(np.sqrt(np.nanmean((result.value[:, 0] - expected)[4:] ** 2)))
    assert (result.readings, result.score.steps) == (2400 - 50, 60 - 4 - 1)
    assert result.reports == result.sent == sum(estimate.reports for estimate in result.estimates)
    assert result.sent == pytest.approx(0.7 * result.readings, rel=0.06)
    assert any("outside the study's bounds: 1;" in note for note in result.notes)


def test_a_band_that_misses_is_flagged_even_if_the_reports_fit():
    """The devices clip every reading to just what the model expects."""
    study = example("meters", ("[[-20, 20]]", "[[0, 0.45]]"))
    result = replay(study, np.full((120, 50), 5.0), seed=0)
    assert result.trusted.all()
    assert "held only 0% of the true values" in result.warnings[0]


def test_an_exact_estimate_is_inside_its_band_of_no_width(homes):
    result = replay(example("meters", ("[[0, 0.01]]", "[[0, 0]]")), homes, mechanism="none")
    assert (result.rmse, result.coverage) == (pytest.approx(0, abs=1e-12), 1)


def test_a_sum_is_scored_as_a_sum():
    table = np.array([[1.0, 2.0], [3.0, np.nan]])
    result = replay(example("stable"), table)
    assert result.truth[:, 0] == pytest.approx([3, 3])
    assert any("gaps count as errors" in note for note in result.notes)


def test_the_readout_covers_the_shared_state_and_ignores_units():
    np.testing.assert_allclose(readout(mixed(), "wide"), [[1, 0]])
    assert readout(mixed(("H = [[1]]", "H = [[2]]")), "small") is None
    assert readout(example("traffic"), "car") is None
    assert readout(example("meters", ("L = [[1, 1]]", "L = [[1e-15, 2e-15]]")), "home") is None
    assert readout(example("meters", ("C = [[1, 1]]", "C = [[1e6, 1e6]]")), "home") == pytest.approx(1e-6)


def test_a_component_that_the_statistic_does_not_need_may_be_missing():
    table = np.array([[[1.0, np.nan], [5.0, 0.0], [np.nan, 9.0]]])
    assert replay(mixed(), table, model="wide").truth[0, 0] == pytest.approx(3)
    assert replay(mixed(), table, model="wide").reports == 3
    assert replay(mixed(), table, model="wide", mechanism="masked").reports == 1


@pytest.mark.parametrize("name", ["meters", "stable"])
def test_the_plain_means_band_allows_for_lost_reports(name):
    rng, study = np.random.default_rng(0), example(name)
    readings = rng.normal(5, 3, (4000, 50, 1))
    reports = np.where(rng.random(readings.shape) < 0.5, np.nan, rng.normal(readings, 1))
    mean, std = plain_mean(study, np.eye(1), 1.0, readings, reports)
    truth = getattr(readings, study.statistic)(axis=1)
    assert np.mean((mean - truth) ** 2) == pytest.approx(np.mean(std**2), rel=0.08)


def test_the_plain_mean_is_of_the_very_reports_that_the_filter_used(homes):
    """With no memory and a flat prior, the filter is the plain mean."""
    study = example("meters", ("[[0.8, 0], [0, 1]]", "[[0, 0], [0, 1]]"), ("0.35", "1e4"))
    result = replay(study, homes, skip=1, seed=3)
    assert result.rmse == pytest.approx(result.plain.rmse, rel=1e-5)


def test_positions_are_scored_against_the_filter_without_noise():
    study, said = example("traffic"), []
    positions, _ = synthetic_table(study, 5, 20, seed=0)
    result, exact = replay(study, positions, loss=0.2, note=said.append), FleetFilter(study)
    np.testing.assert_allclose(result.truth, [exact.step(row, sigmas=0).value for row in positions])
    assert (result.reference, result.plain) == ("noise-free filter", None)
    assert "without privacy noise" in said[-1]


@pytest.mark.parametrize("mechanism", ["none", "input-naive", "input", "output", "masked"])
def test_replay_is_repeatable_under_each_mechanism(mechanism):
    study = example("stable", ("rho = 1.0", "rho = 1.0\nbounds = [[-9, 9]]"))
    table, _ = synthetic_table(study, 10, 20, seed=0)
    first = replay(study, table, mechanism=mechanism, loss=0.1)
    again = replay(study, table, mechanism=mechanism, loss=0.1, seed=first.seed)
    assert first.score.steps == 20
    np.testing.assert_array_equal(first.value, again.value)


@pytest.mark.parametrize("mechanism", ["zfe", "input-laplace", "output"])
def test_event_truth_is_the_exact_filter_of_the_summed_counts(mechanism):
    counts = np.random.default_rng(0).poisson(1000, (40, 3)).astype(float)
    result = replay(events("moving_average = 7"), counts, mechanism=mechanism, seed=0)
    np.testing.assert_allclose(result.truth[:, 0], np.convolve(counts.sum(axis=1), np.ones(7) / 7)[:40])
    assert result.rmse < 2 * result.predicted_rmse < 10
    assert not result.warnings
    counts[20, 1] = np.nan
    gappy = replay(events("moving_average = 7"), counts, mechanism=mechanism, seed=0)
    assert gappy.complete[:20].all()
    assert not gappy.complete[20:27].any()
    assert "incomplete" in gappy.warnings[-1]


def test_an_event_source_joins_at_its_first_count():
    result = replay(events("running_count = 10"), [[1, np.nan], [2, np.nan], [3, 4]], seed=0)
    assert [estimate.participants for estimate in result.estimates] == [1, 1, 2]
    assert result.truth[:, 0] == pytest.approx([1, 3, 10])
    assert result.complete.all()


def test_the_csv_has_a_row_for_every_step(tmp_path):
    rows = [("2024-01-01T00:00Z", "a", 1.0), ("2024-01-01T00:45Z", "a", 2.0), ("2024-01-01T00:50Z", "b", 3.0)]
    table = pd.DataFrame(rows, columns=["when", "who", "kWh"])
    study = example("meters", ('statistic = "mean"', "forget_after = 1"))
    result = replay(study, table, columns=Columns(id="who"))
    result.write_csv(tmp_path / "out.csv")
    header, *lines = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header == ["step", "time", "participants", "energy", "energy_std"]
    assert [line[2] for line in lines] == ["1", "1", "0", "2"]
    assert lines[2] == ["1893410", "2024-01-01T00:30:00Z", "0", "", ""]
    assert [float(cell) for cell in lines[3][3:]] == [result.value[3, 0], result.std[3, 0]]


def test_a_live_hook_gets_what_was_not_lost_and_a_study_for_the_mechanism(homes):
    def live(study, values, **options):
        calls.append(SimpleNamespace(study=study, sent=np.isfinite(values).sum(), **options))
        estimates = [Estimate(np.zeros(1), np.ones((1, 1)), 1)] * len(values)
        return SimpleNamespace(estimates=estimates, noisy=values, reports=7)

    calls, study = [], masked(example("meters"))
    local = replay(study, homes, mechanism="input", loss=0.5, seed=0, live=live)
    assert (calls[0].study.trust, calls[0].masked, calls[0].sent) == ("local", False, local.sent)
    assert local.sent == replay(study, homes, loss=0.5, seed=0).sent
    assert local.reports == 7
    assert replay(study, homes, mechanism="input", live=live).plain.rmse == pytest.approx(0)
    assert replay(study, homes, live=live).plain.rmse > 0.3
    assert calls[-1].masked
    replay(events("moving_average = 2"), [[1], [2]], mechanism="input", live=live)
    assert calls[-1].study.events.mechanism == "input"


@pytest.mark.parametrize(
    ("study", "arguments", "message"),
    [
        (mixed(), {}, "model must be one of"),
        (mixed(), {"model": "wide"}, "the study has"),
        (mixed(), {"model": "small", "skip": 2}, "skip must be a whole number from 0 to 1"),
        (mixed(), {"model": "small", "mechanism": "output", "live": print}, "cannot run live"),
        (mixed(), {"model": "small", "mechanism": "none", "live": print}, "cannot run live"),
        (mixed(), {"model": "small", "live": True}, "dpfilter replay --live"),
        (mixed(), {"model": "small", "columns": {"id": "a"}}, "columns must be"),
        (events("moving_average = 2"), {}, "whole number"),
        (events("moving_average = 2"), {"mechanism": "masked"}, "one of input, input-laplace"),
        (events("running_count = 1"), {}, "horizon of 1"),
    ],
)
def test_bad_arguments_are_refused_without_quoting_a_reading(study, arguments, message):
    with pytest.raises(InputError, match=message) as refusal:
        replay(study, [[4711, 1], [-4711, 2]], **arguments)
    assert "4711" not in str(refusal.value)


def test_a_short_replay_that_loses_to_the_plain_mean_says_so_whatever_is_flagged():
    readings = np.full((30, 100), 1.2)  # above the bounds, so every estimate is too low
    result = replay(example("meters", ("bounds = [[-20, 20]]", "bounds = [[-20, 0.2]]")), readings, seed=0)
    trusted = np.arange(30) > 2
    for each in (replace(result, trusted=trusted | True), replace(result, trusted=trusted)):
        assert any("the band held only 0%" in warning for warning in each.warnings)
    slow = replay(example("meters"), 3 * (np.arange(30) % 2)[:, None] + 0 * readings, seed=0)
    assert "the plain mean of the reports does better" in slow.warnings[-1]
