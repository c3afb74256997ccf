"""The flag `trusted`, on fleets that follow their study and on fleets that do not."""

import numpy as np
import pytest

from dpfilter import FleetFilter
from estimation.dense import make_study, noisy_run, rms, track
from support import example, real_data

HOME = {"A": [[0.8]], "B": [[0.3]], "C": [[1]], "L": [[1]], "x0": [0], "P0": [[0.25]]}
WEATHER = {"A": [[0.98]], "B": [[0.04]], "L": [[1]], "x0": [0], "P0": [[0.04]]}


def estimates(study, noisy):
    fleet = FleetFilter(study)
    return [fleet.step(rows) for rows in noisy]


@pytest.mark.parametrize(
    ("name", "count"), [("traffic", 1), ("traffic", 200), ("highway", 60), ("meters", 537)]
)
def test_a_fleet_that_follows_its_study_is_trusted_at_every_step(name, count):
    study = example(name)
    run = estimates(study, noisy_run(study, count, 1000, np.random.default_rng(0), loss=0.2 * (count > 1))[0])
    assert all(estimate.trusted for estimate in run)
    assert 0.9 < np.mean([estimate.misfit for estimate in run]) < 1.3


def test_a_common_swing_is_flagged_unless_the_study_has_it():
    together = make_study({"m": HOME | {"H": [[1]]}}, WEATHER)
    noisy, truth = noisy_run(together, 500, 600, np.random.default_rng(0))
    value, std, trusted = track(estimates(together, noisy))
    assert trusted.all()
    assert rms((value - truth[:, 0]) / std) == pytest.approx(1, abs=0.2)
    value, std, trusted = track(estimates(make_study({"m": HOME}), noisy))
    assert rms((value - truth[:, 0]) / std) > 3
    assert not trusted[100:].any()


def test_more_noise_than_the_study_says_is_measured_and_flagged():
    study, rng = make_study({"m": HOME | {"B": [[0]], "P0": [[0]]}}), np.random.default_rng(0)
    last = estimates(study, 1.6 * study.sigma() * rng.normal(size=(100, 2000)))[-1]
    assert last.misfit == pytest.approx(1.6**2, rel=0.15)
    assert not last.trusted


def test_trust_returns_after_a_shock():
    study = make_study({"m": HOME})
    noisy, _ = noisy_run(study, 500, 100, np.random.default_rng(0))
    noisy[50] += study.sigma()
    trusted = track(estimates(study, noisy))[2]
    assert trusted[:50].all()
    assert not trusted[50]
    assert trusted[70:].all()


def test_independent_filters_on_the_real_meters_are_flagged():
    readings = np.loadtxt(real_data("meters-week2.csv"), delimiter=",", skiprows=1)[:, 1:]
    study = example("meters")
    noisy = readings + study.sigma() * np.random.default_rng(0).normal(size=readings.shape)
    value, std, trusted = (x[96:] for x in track(estimates(study, noisy)))
    error = value - readings.mean(axis=1)[96:]
    assert rms(error) == pytest.approx(0.103, abs=0.005)
    assert np.mean(np.abs(error) < 1.96 * std) == pytest.approx(0.29, abs=0.05)
    assert not trusted.any()
