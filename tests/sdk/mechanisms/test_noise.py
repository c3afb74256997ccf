"""The exact samplers against SciPy's distributions. A true sampler fails a test once in 1e9 runs."""

import os
import random
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from dpfilter_sdk.mechanisms import noise

DRAWS = 60_000


def p_value(draws, distribution):
    """Pearson's test of integers against the distribution rounded to the nearest one."""
    low, high = (round(distribution.ppf(p)) for p in (2e-3, 1 - 2e-3))
    observed = np.bincount(np.clip(draws, low, high) - low, minlength=high - low + 1)
    expected = np.diff([0, *distribution.cdf(np.arange(low, high) + 0.5), 1]) * len(draws)
    return stats.chisquare(observed, expected).pvalue


@pytest.mark.parametrize("bits", [32, 1])
@pytest.mark.parametrize(
    ("sampler", "family"), [(noise.gaussian, stats.norm), (noise.laplace, stats.laplace)]
)
def test_the_output_is_the_rounded_ideal_mechanism(sampler, family, bits, monkeypatch):
    if bits == 1:  # ties and undecided roundings, which 32-bit digits almost never meet, become the rule
        bit = random.Random(1).getrandbits
        monkeypatch.setattr(noise, "DIGIT_BITS", 1)
        monkeypatch.setattr(noise, "_digits", lambda: lambda: bit(1))
    draws = np.array([sampler(0.7, 5.0, 1) for _ in range(DRAWS)])
    assert p_value(draws, family(0.35, 2.5)) > 1e-9
    assert p_value(draws, family(0.35, 2.5 * 0.94)) < 1e-9
    assert p_value(draws, family(0.0, 2.5)) < 1e-9  # as it would be had the reading been rounded first


def test_the_tails_are_not_cut_short():
    z = np.abs([noise.gaussian(0, 1.0, -10) / 1024 for _ in range(2 * DRAWS)])
    for edge in (2, 3, 3.5):
        assert stats.binomtest(int((z > edge).sum()), len(z), 2 * stats.norm.sf(edge)).pvalue > 1e-9


@pytest.mark.parametrize("value", [1e17, -1e300, 5e-324, Fraction(1, 3)])
def test_no_size_of_reading_absorbs_the_noise(value):
    centre = round(Fraction(value) * 1024)
    spread = np.std([noise.gaussian(value, 1.0, -10) - centre for _ in range(2000)])
    assert spread == pytest.approx(1024, rel=0.11)


def test_the_hosts_generators_neither_steer_nor_feel_the_noise():
    def draws():
        random.seed(0)
        np.random.seed(0)
        return [noise.gaussian(0, 1.0, -40) for _ in range(3)], random.random(), np.random.random()

    first, second = draws(), draws()
    assert first[0] != second[0]
    assert first[1:] == (random.Random(0).random(), np.random.RandomState(0).random())


def test_all_randomness_comes_from_the_operating_system_during_the_call(monkeypatch):
    def draw():
        monkeypatch.setattr(os, "urandom", random.Random(5).randbytes)
        return noise.gaussian(0, 1.0, -40)

    assert draw() == draw()  # so there is no buffer that a fork could copy
