"""The pieces of the fit, against closed forms and dense references."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

from dpfilter.fitting import parts
from dpfilter.fitting.extremes import absurd, bounds
from dpfilter.fitting.likelihood import deviance, windows
from dpfilter.fitting.own import Own, fit_own
from dpfilter.fitting.shared import ALLOWANCE, fit_shared
from fitting.fleets import autoregression

LAGS = np.arange(30)


def autocovariance(part):
    return np.array([(np.linalg.matrix_power(part.A, k) @ part.P0)[0, 0] for k in LAGS])


@pytest.mark.parametrize(
    ("part", "expected"),
    [
        (parts.first_order("a", 2.0, 0.8), 2 * 0.8**LAGS),
        (parts.second_order("a", 2.0, 0.9, -0.5), 2 * parts.second_order_correlation(0.9, -0.5, 30)),
        (parts.cycle("a", 2.0, 7.5, 0.99, 2.0), 2 * 0.99**LAGS * np.cos(2 * np.pi * LAGS / 7.5)),
    ],
)
def test_a_written_part_is_the_stationary_process_that_was_fitted(part, expected):
    np.testing.assert_allclose(part.A @ part.P0 @ part.A.T + part.B @ part.B.T, part.P0, atol=1e-12)
    np.testing.assert_allclose(autocovariance(part), expected, atol=1e-12)


def test_the_likelihood_under_gaps_is_that_of_the_dense_model():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((12, 4)) < 0.3, np.nan, rng.normal(size=(12, 4)))
    values[5] = np.nan
    own, shared = Own(0.3, 0.5, 0.9, 0.7, 0.2), 1.5 * 0.7 ** np.arange(12)

    lags = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    joint = np.kron(shared[lags], np.ones((4, 4))) + np.kron(own.autocovariance(lags), np.eye(4))
    seen = ~np.isnan(values)
    means = np.array([np.kron(np.eye(12)[t], row / row.sum()) for t, row in enumerate(seen) if row.any()])
    dense = multivariate_normal(cov=means @ joint @ means.T).logpdf(means @ np.nan_to_num(values).ravel())

    data = windows(values, own, 0.0, 1.0)
    value, gradient = deviance(data, shared)
    assert value + len(means) * np.log(2 * np.pi) / 2 == pytest.approx(-dense, rel=1e-5)
    np.testing.assert_allclose(gradient, approx_fprime(shared, lambda s: deviance(data, s)[0]), atol=1e-4)


@pytest.mark.parametrize("loss", [0, 0.5])
def test_own_parts_are_recovered_whatever_the_fleet_shares(loss):
    rng = np.random.default_rng(1)
    shape = (300, 800)
    values = (
        rng.normal(0, 2, shape[1])
        + autoregression(rng, shape, 0.95, 1.5)
        + autoregression(rng, shape, 0.3, 1)
    )
    values += 50 * np.sin(np.arange(300))[:, None]
    own = fit_own(np.where(rng.random(shape) < loss, np.nan, values), least=1e-9)
    expected = 4 + 2.25 * 0.95**LAGS + 0.3**LAGS
    assert own.variance == pytest.approx(expected[0], rel=0.1)
    np.testing.assert_allclose(own.variance - own.autocovariance(LAGS), expected[0] - expected, rtol=0.1)


def test_the_harmonics_of_the_sample_are_found_with_their_size():
    rng = np.random.default_rng(2)
    angle = 2 * np.pi * np.arange(360)[:, None] / 24
    values = 5 + 2 * np.cos(angle + 1) + np.sin(5 * angle) + rng.normal(size=(360, 40))
    fitted = fit_shared(values, fit_own(values, least=1e-9), 24, 12)
    std = {part.states[0]: np.sqrt(part.P0[0, 0]) / ALLOWANCE for part in fitted[1:]}
    assert fitted[0].x0 == pytest.approx(5, abs=0.05)
    assert std.pop("season1") == pytest.approx(2 / np.sqrt(2), rel=0.05)
    assert std.pop("season5") == pytest.approx(1 / np.sqrt(2), rel=0.05)
    assert max(std.values()) < 0.1


def test_a_faulty_device_is_absurd_and_a_long_tail_is_not():
    values = np.random.default_rng(3).lognormal(0, 2, (200, 30))
    assert not absurd(values).any()
    values[:, 4], values[7, 9] = 1e15, -1e308
    np.testing.assert_array_equal(absurd(values), np.abs(values) >= 1e15)


def test_bounds_leave_room_and_do_not_give_the_extremes_away():
    assert bounds(np.array([0.0, 0.4, 17.53]), 1) == bounds(np.array([0.0, 0.4, 17.21]), 1) == (-40, 60)
