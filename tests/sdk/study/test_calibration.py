import math

import mpmath
import pytest

from dpfilter_sdk import InputError, noise_multiplier
from dpfilter_sdk.study.calibration import epsilon_for


def exact_delta(epsilon, sigma):
    """Balle and Wang's curve, in 400 digits."""
    with mpmath.workdps(400):
        e, s = mpmath.mpf(epsilon), mpmath.mpf(sigma)
        return mpmath.ncdf(0.5 / s - e * s) - mpmath.exp(e) * mpmath.ncdf(-0.5 / s - e * s)


@pytest.mark.parametrize(
    ("epsilon", "delta", "kappa", "analytic"),
    [
        (math.log(2), 0.05, 2.645674, 1.672789),
        (math.log(3), 0.05, 1.756340, 1.255924),
        (1, 1e-5, 4.379070, 3.730632),
        (0.1, 1e-6, 47.639199, 36.304690),
        (5, 1e-9, 1.277820, 1.211712),
    ],
)
def test_multipliers_computed_with_scipy(epsilon, delta, kappa, analytic):
    assert noise_multiplier(epsilon, delta, "kappa") == pytest.approx(kappa, abs=6e-7)
    assert noise_multiplier(epsilon, delta) == pytest.approx(analytic, abs=6e-7)


@pytest.mark.parametrize("epsilon", [1e-12, 1e-9, 1e-3, 1, 10, 710, 1e6])
@pytest.mark.parametrize("delta", [1e-300, 1e-12, 1e-5, 0.3, 0.99])
def test_every_multiplier_is_safe_and_the_analytic_one_tight(epsilon, delta):
    sigma = noise_multiplier(epsilon, delta)
    assert (
        exact_delta(epsilon, sigma)
        <= delta
        < exact_delta(epsilon, sigma * (0.9999 if epsilon > 1e-9 else 0.5))
    )
    assert exact_delta(epsilon, noise_multiplier(epsilon, delta, "kappa")) <= delta


@pytest.mark.parametrize("multiplier", [0.01, 0.3, 3.7, 100])
def test_the_epsilon_of_a_given_noise_is_safe_and_tight(multiplier):
    epsilon = epsilon_for(multiplier, 1e-5)
    assert exact_delta(epsilon, multiplier) <= 1e-5 < exact_delta(epsilon * 0.9999, multiplier)


@pytest.mark.parametrize(
    "args",
    [
        (0, 0.1),
        (-1, 0.1),
        (math.inf, 0.1),
        (math.nan, 0.1),
        (1, 0),
        (1, 1),
        (1, math.nan),
        (1, 0.1, "x"),
        ("1", 0.1),
    ],
)
def test_bad_parameters_are_refused(args):
    with pytest.raises(InputError):
        noise_multiplier(*args)
