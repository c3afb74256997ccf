"""FleetFilter where Kalman filters tend to break: missing components, long gaps and stiff models."""

import os
from dataclasses import replace

import numpy as np
import pytest

from dpfilter import FleetFilter
from estimation.dense import DenseFilter, make_study, noisy_run
from support import example

NOBODY = np.empty((0, 1))
LONG_RUN = int(os.environ.get("DPFILTER_LONG_RUN", 5000))
LEVEL = {"A": [[1]], "B": [[0]], "C": [[1]], "L": [[1]], "x0": [0], "P0": [[4]]}
CAR = {"A": [[1, 1], [0, 1]], "B": [[0.5], [1]], "C": [[1, 0]], "L": np.eye(2), "x0": [0, 0], "P0": np.eye(2)}


def assert_same(one, other):
    np.testing.assert_allclose(one.value, other.value, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(one.covariance, other.covariance, rtol=1e-9, atol=1e-12)


def test_a_missing_component_with_a_dense_r_equals_the_filter_of_one_sensor():
    B, C, D = [[0.5, 0, 0], [1, 0, 0]], [[1, 0], [1, 1]], [[0, 1, 0.5], [0, 0.8, 2]]
    both = FleetFilter(make_study({"m": CAR | {"B": B, "C": C, "D": D}}))
    one = FleetFilter(make_study({"m": CAR | {"B": B, "C": C[:1], "D": D[:1]}}))
    for y in (1.0, 2.5, 2.0, 4.0):
        assert_same(both.step([[y, np.nan]]), one.step([[y]]))


@pytest.mark.parametrize("name", ["traffic", "highway"])
def test_a_skipped_gap_equals_explicit_prediction(name):
    study = replace(example(name), forget_after=1000)
    noisy, _ = noisy_run(study, 3, 101, np.random.default_rng(0))
    fleet, dense = FleetFilter(study), DenseFilter(study)
    for step, rows in enumerate(noisy):
        reported = step in (0, 1, 100)
        expected = dense.step({i: ("car", y, study.sigma()) for i, y in enumerate(rows) if reported})
        if step == 2:
            fleet.skip(98)
        if reported:
            estimate = fleet.step(rows)
            np.testing.assert_allclose(estimate.value, expected[0], rtol=1e-9)
            np.testing.assert_allclose(estimate.covariance, expected[1], rtol=1e-9)


def test_a_gap_of_a_billion_steps_equals_the_closed_form():
    fleet, t = FleetFilter(make_study({"m": CAR}, forget_after=2**40)), 1e9
    before = fleet.step([[1.0]])
    fleet.skip(10**9 - 1)
    after, F = fleet.step(NOBODY), np.array([[1, t], [0, 1]])
    W = np.array([[t**3 / 3 - t / 12, t**2 / 2], [t**2 / 2, t]])
    np.testing.assert_allclose(after.value, F @ before.value, rtol=1e-12)
    np.testing.assert_allclose(after.covariance, F @ before.covariance @ F.T + W, rtol=1e-12)


@pytest.mark.parametrize("gap", [10**4, 10**9, 2**50])
@pytest.mark.parametrize("growth", [0.5, 1, 2])
@pytest.mark.parametrize("shared", [False, True])
def test_the_filter_finds_the_fleet_again_after_any_gap(gap, growth, shared):
    moving = {"A": [[growth]], "B": [[1]], "L": [[1]], "x0": [0], "P0": [[1]]}
    own = LEVEL | {"H": [[1]]} if shared else LEVEL | moving
    fleet = FleetFilter(make_study({"m": own}, moving if shared else None, forget_after=2**52))
    fleet.step([1.0, 2.0, 3.0])
    fleet.skip(gap)
    estimate = fleet.step([1.0, 2.0, 3.0])
    assert estimate.participants == 3
    assert 0.1 < estimate.std[0] <= 1.001 * fleet.study.sigma() / np.sqrt(3)
    assert abs(estimate.value[0] - 2) < (2 if growth < 1 else 0.01)


def test_newcomers_find_the_flow_after_a_billion_steps_of_an_empty_road():
    study, rng = example("highway"), np.random.default_rng(0)
    fleet = FleetFilter(study)
    fleet.step([0.0] * 5)
    fleet.skip(10**9)
    assert fleet.participants == 0
    noisy, truth = noisy_run(study, 50, 40, rng)
    for rows in noisy:
        estimate = fleet.step(rows)
    assert estimate.std[0] < 2
    assert abs(estimate.value[0] - truth[-1, 0]) < 3 * estimate.std[0]


@pytest.mark.timeout(0 if LONG_RUN > 10**5 else 240)
def test_a_vague_start_and_a_precise_sensor_keep_the_covariance_positive():
    """With no process noise the filter is a straight-line fit, whose covariance only ever shrinks."""
    line = CAR | {"B": [[0], [0]], "P0": 1e12 * np.eye(2), "rho": 1e-3}
    fleet, n = FleetFilter(make_study({"m": line})), LONG_RUN
    r = fleet.study.sigma() ** 2
    assert 1e-6 < r < 2e-6
    covariances = np.array([fleet.step([[3.0 * t]]).covariance for t in range(n)])
    assert (covariances == covariances.transpose(0, 2, 1)).all()
    assert (covariances[:, 0, 0] > 0).all()
    assert (np.linalg.det(covariances) > 0).all()
    fitted = np.array([[4 * n - 2, 6], [6, 12 / (n - 1)]]) * r / (n * (n + 1))
    np.testing.assert_allclose(covariances[-1], fitted, rtol=10 / n)


def test_a_constant_without_sensor_noise_is_averaged():
    """A = 1, B = 0 and D = 0."""
    fleet = FleetFilter(make_study({"m": LEVEL}))
    r, reports = fleet.study.sigma() ** 2, np.random.default_rng(0).normal(size=500)
    for y in reports:
        estimate = fleet.step([y])
    variance = 1 / (1 / 4 + len(reports) / r)
    assert estimate.covariance[0, 0] == pytest.approx(variance, rel=1e-12)
    assert estimate.value[0] == pytest.approx(variance * reports.sum() / r, rel=1e-9)


def test_a_noise_that_drives_both_state_and_reading_is_learnt_from_the_reading():
    """With x' = 0.5 x + w and y = x + w, true readings reveal x; a filter blind to B D' stays unsure."""
    fleet = FleetFilter(make_study({"m": LEVEL | {"A": [[0.5]], "B": [[1]], "D": [[1]]}}))
    x = 1.0
    for w in np.random.default_rng(0).normal(size=60):
        estimate, truth, x = fleet.step([x + w], sigmas=0), x, 0.5 * x + w
    assert estimate.value[0] == pytest.approx(truth, abs=1e-9)
    assert estimate.std[0] < 1e-6
