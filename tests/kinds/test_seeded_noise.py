"""The seeded noise against the SDK's exact noise."""

import math

import numpy as np
import pytest
from scipy import stats

from dpfilter.kinds.fleet.noise import local_reports, masked_sum
from dpfilter_sdk.mechanisms import masking, noise
from dpfilter_sdk.mechanisms.local import LocalNoise
from dpfilter_sdk.mechanisms.masked import Masked
from dpfilter_sdk.study.fixed_point import fixed_point
from simulation.studies import masked, mixed

DRAWS = 30_000


def assert_same_distribution(exact, seeded):
    """Passes by chance with probability below 1e-8. A sigma that is 5% off is 11 standard errors away."""
    assert stats.ks_2samp(exact, seeded, method="asymp").pvalue > 1e-9
    assert abs(np.std(exact) / np.std(seeded) - 1) < 6.2 * math.sqrt(0.5 / len(exact) + 0.5 / len(seeded))


def test_local_reports_have_the_distribution_and_grid_of_the_sdk():
    study, beyond_the_bound = mixed(), 80.0
    device = LocalNoise(study, "small")
    exact = [device.release(0, [beyond_the_bound], b"", 0)[0][0].values[0] for _ in range(DRAWS)]
    readings = np.full((10 * DRAWS, 1), beyond_the_bound)
    seeded = np.ldexp(
        local_reports(study, "small", readings, np.random.default_rng(0))[:, 0], -device.exponent
    )
    assert set(seeded % 2) == {0.0, 1.0}  # whole numbers of the device's grid, and of no coarser one
    assert_same_distribution(exact, seeded)
    with pytest.raises(AssertionError):
        assert_same_distribution(exact, seeded.mean() + 0.9 * (seeded - seeded.mean()))


def test_missing_and_absurd_readings_are_treated_as_the_sdk_treats_them():
    study = mixed(("bounds = [[-50, 50]]", ""))
    device = LocalNoise(study, "small")
    readings = np.array([[np.nan], [np.inf], [1e300]])
    seeded = local_reports(study, "small", readings, np.random.default_rng(0))[:, 0]
    (report,), _ = device.release(0, [1e300], b"", 0)
    assert np.isnan(seeded[:2]).all()
    assert seeded[2] == pytest.approx(math.ldexp(report.values[0], device.exponent), rel=1e-12)


def test_a_masked_sum_has_the_distribution_of_real_devices_and_two_exact_noises():
    study, readings = masked(mixed()), np.array([[0.123456789], [-70.0], [3.0]])
    keys, point = [bytes([i]) * 32 for i in range(3)], fixed_point(study, "small")
    sent = sum(
        Masked(study, "small", key).release(7, y, b"", 0)[0][0].values[0]
        for key, y in zip(keys, readings.tolist(), strict=True)
    )
    masks = int(masking.masks(keys, study.fingerprint("small"), 7, 1).sum())
    total = (sent - masks + 2**63) % 2**64 - 2**63
    noises = np.array([noise.gaussian(0, point.sigma, point.exponent) for _ in range(DRAWS)]).reshape(-1, 2)
    rng = np.random.default_rng(0)
    seeded = np.ldexp([masked_sum(study, "small", readings, rng)[0] for _ in range(4000)], -point.exponent)
    assert set(seeded % 2) == {0.0, 1.0}
    assert_same_distribution(total + noises.sum(axis=1), seeded)
