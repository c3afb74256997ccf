"""What `replay` says that the reports reveal of single participants."""

import json
import math

import numpy as np
import pandas as pd
import pytest

from dpfilter import replay
from dpfilter.cli.main import main
from dpfilter.estimation.selftuning.filter import SelfTuningFleet
from dpfilter.simulation.exposure import exposure
from dpfilter.simulation.live import LiveResult
from dpfilter.tables import read_readings
from rigs.tuning import HOME, bare, noised
from support import example, real_data

SIGMA = 3.730632
LASTING = {"home": HOME | {"lasting": 1.0, "lasting_cycle": 24}}


def habits(days, count, seed=0):
    """Hourly readings: a shape that all share, and for each a mean of spread 1 and a routine of spread 2."""
    rng = np.random.default_rng(seed)
    routine = 2 * rng.standard_normal((24, count, 1))
    day = 9 * np.sin(np.arange(24))[:, None, None] + rng.standard_normal((count, 1))
    return np.tile(day + routine - routine.mean(axis=0), (days, 1, 1))


@pytest.mark.parametrize(("models", "tau"), [(None, 0), (LASTING, SIGMA)])
def test_the_figures_are_those_that_the_noise_implies(models, tau):
    (found,) = replay(bare(models=models), habits(3, 3000), seed=1).exposure
    hourly = math.sqrt(SIGMA**2 / 3 + tau**2)
    assert found.mean.error == pytest.approx(hourly / math.sqrt(24), rel=0.05)
    assert found.routine.error == pytest.approx(hourly * math.sqrt(23 / 24), rel=0.02)
    assert found.routine.spread == pytest.approx(2 * math.sqrt(23 / 24), rel=0.02)
    assert found.mean.correlation == pytest.approx(1 / math.sqrt(1 + hourly**2 / 24), abs=0.03)
    assert found.routine.correlation == pytest.approx(2 / math.hypot(2, hourly), abs=0.02)


def test_gaps_and_the_hour_of_day_are_treated_as_pandas_treats_them():
    rng, first = np.random.default_rng(0), 1_900_000_003
    readings = rng.gamma(2, 1, (300, 8, 1))
    reports = np.where(rng.random(readings.shape) < 0.2, np.nan, noised(bare(), readings, rng))
    hours, traits = pd.to_datetime((first + np.arange(300)) * 900, unit="s").hour, []
    for each in (readings, reports):
        hourly = (table := pd.DataFrame(each[..., 0])).groupby(hours).mean()
        own = hourly - hourly.mean()
        traits.append((table.mean(), own.sub(own.mean(axis=1), axis=0).stack()))
    (found,) = exposure(bare(900), "home", readings, reports, first)
    for recovery, true, recovered in zip((found.mean, found.routine), *traits, strict=True):
        assert recovery.correlation == pytest.approx(true.corr(recovered))
        assert recovery.error == pytest.approx(((true - recovered) ** 2).mean() ** 0.5)


def test_they_come_from_the_very_reports_that_the_filter_took(monkeypatch):
    taken, take = [], SelfTuningFleet.take
    monkeypatch.setattr(
        SelfTuningFleet,
        "take",
        lambda self, step, reports: taken.append(reports.values) or take(self, step, reports),
    )
    study, readings = bare(models=LASTING), habits(2, 10)
    result = replay(study, readings, loss=0.1, skip=20, seed=3)
    assert result.exposure == exposure(study, "home", readings, np.array(taken))


def test_a_live_run_is_judged_on_the_reports_that_were_stored():
    readings = habits(2, 10)
    estimates = replay(bare(), readings).estimates
    (found,) = replay(bare(), readings, live=lambda *_, **__: LiveResult(estimates, -readings, 480)).exposure
    assert (found.mean.correlation, found.routine.correlation) == pytest.approx((-1, -1))


@pytest.mark.parametrize(
    ("period", "steps", "days", "slots"),
    [(60, 2880, 1, 24), (3600, 47, 0, None), (21_600, 8, 1, 4), (86_400, 14, 7, 7), (604_800, 50, 0, None)],
)
def test_a_routine_takes_two_cycles_of_two_steps_or_more(period, steps, days, slots):
    readings = np.random.default_rng(0).random((steps, 5, 1))
    (found,) = exposure(bare(period), "home", readings, readings)
    assert (found.cycle, found.slots, found.routine is None) == (days * 86_400 or None, slots, not days)
    assert (found.mean.correlation, found.mean.error) == pytest.approx((1, 0))


def test_no_correlation_is_made_up():
    readings = np.full((48, 4, 1), 0.1) + np.sin(np.arange(48))[:, None, None]
    reports = noised(bare(), readings, np.random.default_rng(0))
    (alike,) = exposure(bare(), "home", readings, reports)
    assert math.isnan(alike.mean.correlation) and math.isnan(alike.routine.correlation)
    reports[:, 2:] = np.nan
    (two,) = exposure(bare(), "home", readings, reports)
    assert two.mean is None and two.routine is None


def test_nothing_is_said_where_the_operator_gets_no_noisy_readings():
    readings = np.random.default_rng(0).poisson(3, (10, 5))
    for mechanism in ("none", "masked", "output"):
        assert (
            replay(
                example("traffic", ("rho =", "bounds = [[0, 99]]\nrho =")), readings, mechanism=mechanism
            ).exposure
            == ()
        )
    assert replay(example("weekly-cases"), readings, mechanism="input").exposure == ()
    (found,) = replay(example("traffic"), readings).exposure
    assert (found.reading, found.unit) == ("position", "")


def test_the_command_prints_them(tmp_path, capsys):
    (study := tmp_path / "study.toml").write_text(bare(unit="kWh").text)
    pd.DataFrame(habits(2, 6)[..., 0]).add_prefix("home").to_csv(
        table := tmp_path / "t.csv", index_label="step"
    )
    assert main(command := ["replay", str(study), str(table), "--seed", "1"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert main([*command, "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["exposure"]
    assert "The reports of 2 days reveal at least this" in text
    assert f"its mean {found['mean']['correlation']:.2f}" in text
    assert f"by hour of day {found['routine']['correlation']:.2f} {found['routine']['error']:.3g}" in text


def test_a_week_gives_a_real_homes_mean_away():
    readings = read_readings([real_data("meters-week2.csv")], period=900).values
    (found,) = exposure(bare(900), "home", readings, noised(bare(), readings, np.random.default_rng(0)))
    assert (found.mean.correlation, found.mean.error) == pytest.approx((0.94, 0.15), abs=0.015)
