"""Steady-state errors against independent figures, SciPy's Riccati solver and the filters themselves."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from dpfilter.estimation import FleetFilter
from dpfilter.estimation.steady import fleet_errors
from dpfilter.estimation.sums.filter import SumFilter
from dpfilter_sdk import InputError
from estimation.dense import make_study, random_study
from support import example

LEVEL = {"A": [[1]], "B": [[0]], "C": [[1]], "L": [[1]], "x0": [0], "P0": [[4]]}


def traffic(calibration):
    return example("traffic", ('"kappa"', f'"{calibration}"'))


@pytest.mark.parametrize(
    ("mechanism", "calibration", "kmh"),
    [
        ("none", "kappa", 0.2546),
        ("input-naive", "kappa", 25.814),
        ("input-naive", "analytic", 18.460),
        ("input", "kappa", 1.0874),
        ("input", "analytic", 0.9976),
        ("masked", "analytic", 0.5427),
    ],
)
def test_the_errors_of_200_cars(mechanism, calibration, kmh):
    steady = fleet_errors(traffic(calibration), {"car": 200}, mechanism)
    assert 3.6 * np.sqrt(steady.covariance[0, 0]) == pytest.approx(kmh, rel=3e-4)


@pytest.mark.parametrize(
    ("mechanism", "calibration", "steps"),
    [("input", "kappa", 39), ("input", "analytic", 33), ("masked", "analytic", 10)],
)
def test_the_settling_of_200_cars(mechanism, calibration, steps):
    assert fleet_errors(traffic(calibration), {"car": 200}, mechanism).settling_steps == steps


@pytest.mark.parametrize(("mechanism", "mse"), [("none", 0.095407), ("input", 5.139481)])
def test_the_errors_of_a_total(mechanism, mse):
    steady = fleet_errors(example("stable"), {"unit": 10}, mechanism)
    assert steady.covariance[0, 0] == pytest.approx(mse, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_it_solves_the_riccati_equation_with_correlated_noises(seed):
    study = random_study(np.random.default_rng(seed), radius=1.3)
    m = study.models["a"]
    R = m.D @ m.D.T + study.sigma("a") ** 2 * np.eye(len(m.C))
    P = solve_discrete_are(m.A.T, m.C.T, m.B @ m.B.T, R, s=m.B @ m.D.T)
    P -= P @ m.C.T @ np.linalg.solve(m.C @ P @ m.C.T + R, m.C @ P)
    np.testing.assert_allclose(
        fleet_errors(study, {"a": 7}, "input").covariance, m.L @ P @ m.L.T / 7, rtol=1e-6
    )


@pytest.mark.parametrize("seed", range(4))
def test_it_is_where_the_filters_settle_with_several_models_and_a_shared_state(seed):
    study = random_study(np.random.default_rng(seed), 2, radius=0.9, statistic=("mean", "sum")[seed % 2])
    counts, widths = {"a": 2, "b": 3}, np.array([len(model.C) for model in study.models.values()])
    models = np.repeat([0, 1], [2, 3])
    zeros = np.where(np.arange(widths.max()) < widths[models, None], 0.0, np.nan)
    sums = {name: (np.flatnonzero(models == i), np.zeros(widths[i])) for i, name in enumerate(counts)}
    local, masked = FleetFilter(study), SumFilter(study)
    for _ in range(100):
        last = {"input": local.step(zeros, models=models), "masked": masked.step(sums)}
    for mechanism, estimate in last.items():
        np.testing.assert_allclose(
            fleet_errors(study, counts, mechanism).covariance, estimate.covariance, rtol=1e-6
        )


def test_it_is_where_the_filter_settles_although_the_flows_position_is_unobservable():
    fleet = FleetFilter(study := example("highway"))
    for _ in range(1000):
        estimate = fleet.step(np.zeros(100))
    np.testing.assert_allclose(
        fleet_errors(study, {"car": 100}, "input").covariance, estimate.covariance, rtol=1e-4
    )


def test_a_constant_is_learnt_in_the_end_so_only_the_swings_remain():
    study = example("meters")
    r = np.array([[study.sigma() ** 2 + 0.01**2]])
    P = solve_discrete_are([[0.8]], [[1.0]], [[0.35**2]], r)
    steady = fleet_errors(study, {"home": 537}, "input")
    np.testing.assert_allclose(steady.covariance, P * r / (P + r) / 537, rtol=1e-4)
    assert fleet_errors(make_study({"m": LEVEL}), {"m": 5}, "input").covariance[0, 0] == 0


@pytest.mark.parametrize("growth", [1, 2])
def test_what_no_reading_sees_has_an_unbounded_error(growth):
    blind = {"A": np.diag([0.5, growth]), "B": np.eye(2), "C": [[1, 0]], "L": np.eye(2), "x0": [0, 0]}
    steady = fleet_errors(make_study({"m": blind | {"P0": np.eye(2)}}), {"m": 5}, "input")
    assert np.isfinite(np.diag(steady.covariance)).tolist() == [True, False]
    assert steady.settling_steps is None


@pytest.mark.parametrize(
    ("counts", "mechanism", "message"),
    [
        ({"car": 5}, "output", "mechanism must be"),
        ({"bus": 5}, "input", "one of 'car'"),
        ({"car": 0}, "input", "at least one"),
        ({"car": -1}, "input", "between 0 and"),
    ],
)
def test_a_bad_request_is_named(counts, mechanism, message):
    with pytest.raises(InputError, match=message):
        fleet_errors(example("traffic"), counts, mechanism)


def walk(B, *, D=0.0, P0=1.0, epsilon=1.0, delta=1e-5):
    """A random walk seen directly."""
    return example(
        "stable",
        ("[[0.9]]", "[[1]]"),
        ("[[0.4472135954999579, 0]]", f"[[{B}, 0]]"),
        ("[[0, 0.1]]", f"[[0, {D}]]"),
        ("P0 = [[1]]", f"P0 = [[{P0}]]"),
        ("1.0986122886681098", f"{epsilon}"),
        ("delta = 0.05", f"delta = {delta}"),
        ('"kappa"', '"analytic"'),
        ('"sum"', '"mean"'),
    )


@pytest.mark.parametrize("P0", [0.0, 1e-12, 1.0, 1e8])
@pytest.mark.parametrize(
    ("B", "epsilon", "delta"),
    [
        (1e-9, 1, 1e-5),
        (1e-7, 1, 1e-5),
        (1e-6, 1, 1e-5),
        (0.1, 1e-6, 1e-12),
        (1e-3, 1e-6, 1e-12),
        (1e9, 1, 1e-5),
    ],
)
def test_a_random_walk_far_slower_or_faster_than_its_noise(B, epsilon, delta, P0):
    study = walk(B, P0=P0, epsilon=epsilon, delta=delta)
    q, r = B**2, study.sigma() ** 2
    predicted = (q + np.sqrt(q * q + 4 * q * r)) / 2
    steady = fleet_errors(study, {"unit": 100}, "input")
    np.testing.assert_allclose(steady.covariance, predicted * r / (predicted + r) / 100, rtol=1e-3)


@pytest.mark.parametrize("study", [walk(1e-13), walk(1e-30), walk(1e-6, epsilon=1e-6, delta=1e-12)])
def test_a_filter_too_slow_to_follow_is_not_called_exact_or_blind(study):
    with pytest.raises(InputError, match="numerical range"):
        fleet_errors(study, {"unit": 100}, "input")


def test_a_slow_walk_under_fast_swings():
    parts = {"A": np.diag([0.5, 1]), "B": np.diag([1, 1e-8]), "C": [[1, 1]], "L": [[0, 1]], "x0": [0, 0]}
    study = make_study({"m": parts | {"P0": np.eye(2)}})
    slow_noise = study.sigma() ** 2 + 1 / (1 - 0.5) ** 2  # the spectrum of all else, at frequency zero
    steady = fleet_errors(study, {"m": 1}, "input")
    np.testing.assert_allclose(steady.covariance, 1e-8 * np.sqrt(slow_noise), rtol=1e-3)


@pytest.mark.parametrize("D", [0.0, 1e-8, 1e-3])
def test_a_sensor_that_is_perfect_or_nearly_so(D):
    steady = fleet_errors(walk(1.0, D=D), {"unit": 100}, "none")
    np.testing.assert_allclose(steady.covariance, D**2 / 100, rtol=1e-3)


@pytest.mark.parametrize("cars", [100, 215, 2154])
def test_a_position_that_nothing_sees_does_not_drown_the_rest(cars):
    """With perfect fixes, the reports give the sum of the flow's position and the mean offset."""
    study = example("highway", ("D = [[0, 1]]", "D = [[0, 0]]"))
    A = np.array([[1, 1, 1], [0, 1, 0], [0, 0, 0.98]])  # that sum, the flow's speed, the mean relative speed
    B = np.array([[0.15, 0.5 / cars**0.5], [0.3, 0], [0, 1 / cars**0.5]])
    P = np.eye(3)
    for _ in range(30_000):
        P = A @ P @ A.T + B @ B.T
        P -= np.outer(P[0], P[0]) / P[0, 0]
    steady = fleet_errors(study, {"car": cars}, "none")
    np.testing.assert_allclose(steady.covariance, P[1:, 1:].sum(), rtol=1e-3)
