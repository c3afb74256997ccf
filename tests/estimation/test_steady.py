"""Steady-state errors against independent figures, SciPy's Riccati solver and the filters themselves."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from dpfilter.estimation import FleetFilter
from dpfilter.estimation.steady import fleet_errors
from dpfilter.estimation.sums import SumFilter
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
