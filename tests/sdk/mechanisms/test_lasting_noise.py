"""Lasting noise as a mechanism: its law, its arithmetic, and the accounting of its grid."""

import math
import pickle
import runpy
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import stats

from dpfilter_sdk import Study, noise_multiplier
from dpfilter_sdk.mechanisms import mechanism_for, noise
from dpfilter_sdk.mechanisms.lasting import pack, unpack
from dpfilter_sdk.mechanisms.report import LARGEST, LAST_STEP, MISSING
from dpfilter_sdk.study.parsing import MAX_READINGS
from rigs.tuning import HOME, bare
from support import ROOT

PAIR = {"readings": ["a", "b"], "bounds": [[-100, 100]] * 2}


def study_with(**keys):
    return bare(models={"home": HOME | {"lasting": 2.0, "lasting_cycle": 3} | keys})


def test_reports_have_the_covariance_that_the_guarantee_assumes():
    device, draws = mechanism_for(study_with(**PAIR), "home"), []
    for _ in range(4000):
        (first,), memory = device.release(0, [1.0, 1.0], b"", 0)
        (second,), kept = device.release(3, [1.0, 1.0], memory, 0)
        assert kept == memory
        draws.append(first.values + second.values)
    covariance = 3.7306**2 * (np.eye(4) + 2.0**2 * np.kron(np.ones((2, 2)), np.eye(2)))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (np.ldexp(draws, device.exponent) - 1.0).T)
    assert np.abs(np.cov(white) - np.eye(4)).max() < 0.15  # over six standard errors
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-9


def test_an_own_rho_raises_the_fresh_noise_alone():
    study, plain = study_with(), bare()
    for rho in None, 50.0:
        device, without = mechanism_for(study, "home", rho), mechanism_for(plain, "home", rho)
        assert (device.sigma, device.exponent) == (without.sigma, without.exponent)
        assert (device.tau, device.fine_exponent) == (2 * noise_multiplier(1.0, 1e-5), -96)


@pytest.mark.parametrize(("reading", "clipped"), [(0.0, 0), (100.0, 100), (1e300, 100), (-101.0, -100)])
def test_the_clip_comes_first_and_the_last_bit_of_the_lasting_noise_counts(reading, clipped, monkeypatch):
    """With next to no fresh noise, the sum lies just either side of halfway between two grid points."""
    device = mechanism_for(study_with(), "home")
    monkeypatch.setattr(noise, "_half_normal", lambda _: (0, [0] * 5))
    halfway = (2 * 10**6 + 1) << (device.exponent - device.fine_exponent - 1)
    results = [device.release(0, [reading], pack([halfway + bit]), 0)[0][0].values[0] for bit in (-1, 1)]
    assert results == [(clipped << -device.exponent) + 10**6 + up for up in (0, 1)]


@pytest.mark.parametrize("rho", [1e-50, 1.0, 1e50])
def test_the_largest_tau_fits_beside_an_absurd_reading(rho):
    device = mechanism_for(study_with(rho=rho, lasting=1e6 * rho, bounds=[[-1e99, 1e99]]), "home")
    for sign in 1, -1:
        values = [sign * device.release(0, [sign * 1e300], b"", 0)[0][0].values[0] for _ in range(200)]
        offsets = np.ldexp([value - 2**62 for value in values], device.exponent) / device.sigma
        assert max(values) < LARGEST and 0.5e6 < offsets.std() < 1.5e6


def test_a_missing_component_is_drawn_with_the_others():
    device = mechanism_for(study_with(lasting=1e6, **PAIR), "home")
    (first,), memory = device.release(0, [math.nan, 0.0], b"", 0)
    (second,), _ = device.release(3, [0.0, math.inf], memory, 0)
    assert first.values[0] == second.values[1] == MISSING
    sent = np.ldexp([second.values[0], first.values[1]], device.exponent)
    stored = [math.ldexp(each, device.fine_exponent) for each in unpack(memory, 2)]
    assert all(stored) and np.abs(sent - stored).max() < 10 * device.sigma


def test_the_mechanism_keeps_nothing_of_what_it_draws():
    device = mechanism_for(study_with(), "home")
    before = pickle.dumps(device)
    device.release(0, [1.0], b"", 0)
    assert pickle.dumps(device) == before


@pytest.mark.parametrize("numbers", [[0], [127, -128], [128, -129, 1], [-(2**200), 2**200 - 1, 0]])
def test_packing_loses_nothing(numbers):
    assert unpack(pack(numbers), len(numbers)) == numbers


@pytest.mark.parametrize("calibration", ["analytic", "kappa"])
@pytest.mark.parametrize(
    ("epsilon", "delta"), [(1.0, 1e-5), (1e-12, 1e-300), (1e-12, 0.5), (1e6, 1e-300), (0.1, 1e-12)]
)
def test_the_calibration_pays_for_what_a_habit_leaves_over_on_the_longest_stream(epsilon, delta, calibration):
    terms = f'epsilon = {epsilon}\ndelta = {delta}\ncalibration = "{calibration}"'
    model = 'readings = ["x"]\nbounds = [[0, 1]]\nrho = 0.3\nlasting = 7e4'
    study = Study.loads(f'format = 2\nname = "s"\nperiod = 1\n[privacy]\n{terms}\n[models.home]\n{model}')
    device = mechanism_for(study, "home")
    with mpmath.workdps(400):
        left_over = mpmath.sqrt((LAST_STEP + 1) * MAX_READINGS) * Fraction(2) ** device.fine_exponent
        mu = max(mpmath.mpf(0.3) / device.sigma, mpmath.mpf(7e4) / device.tau) + left_over / device.sigma
        tails = [mpmath.ncdf(sign * mu / 2 - epsilon / mu) for sign in (1, -1)]
        assert tails[0] - mpmath.exp(epsilon) * tails[1] <= delta


def test_an_audit_finds_no_more_than_epsilon_unless_the_lasting_noise_is_off_or_redrawn(monkeypatch):
    """The benchmark's audit, in small. Each bound is wrong less than once in a billion runs."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    module = runpy.run_path(str(ROOT / "benchmarks" / "audit.py"))

    def found(devices, cycles, lasting=True, forget=()):
        findings = module["audit"](module["study_of"](0.1, 16, lasting), devices, cycles, 1e-9, forget)
        return {name: each.epsilon for name, each in findings.items()}

    assert max(found(2, 6).values()) <= 1
    assert found(1, 4, lasting=False)["habit"] > 1
    assert found(2, 12, forget=range(1, 12))["habit"] > 1
