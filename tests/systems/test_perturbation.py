import copy
import math
import pickle
import traceback
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal, stats

from dpfilter.systems import CuratorInputNoise, CuratorOutputNoise, Fir, System
from dpfilter.systems.dyadic import Dyadic
from dpfilter.systems.exact import ExactFilter
from dpfilter_sdk import InputError, StateError
from dpfilter_sdk.mechanisms import noise
from dpfilter_sdk.study.calibration import grid_exponent
from systems.curated import assert_mean_square

MECHANISMS = [CuratorInputNoise, CuratorOutputNoise]
PRIVACY = {"epsilon": math.log(3), "delta": 0.05, "calibration": "kappa"}
KAPPA = 1.756340
SMOOTH, IDENTITY = ([1, 0.5], [1, -0.6]), Fir([1])


def fractions(dyadic):
    return [integer * Fraction(2) ** dyadic.exponent for integer in dyadic.integers]


@pytest.mark.parametrize("n", [1, 7, 8, 9, 100])
def test_output_noise_wins_on_a_moving_average_exactly_when_n_exceeds_the_window(n):
    window = 8
    before, after = (kind([Fir([1 / window] * window)] * n, 3, **PRIVACY).mse for kind in MECHANISMS)
    assert before == pytest.approx(KAPPA**2 * 9 * n / window, rel=1e-5)
    assert after == pytest.approx(KAPPA**2 * 9, rel=1e-5)
    assert (after < before) == (n > window)


@pytest.mark.parametrize("kind", MECHANISMS)
@pytest.mark.parametrize("distribution", ["gaussian", "laplace"])
def test_monte_carlo_agrees_with_the_predicted_error(kind, distribution):
    filters, rng = [SMOOTH, ([0.5, -1, 0.5], [1]), SMOOTH], np.random.default_rng(1)
    running = kind(filters, [1, 4, 2], noise=distribution, simulation=rng, **PRIVACY)
    u = 100 * rng.normal(size=(4000, 3))
    truth = sum(signal.lfilter(*each, column) for each, column in zip(filters, u.T, strict=True))
    assert_mean_square(np.ravel([running.step(row) for row in u]) - truth, running.mse, within=0.25)


@pytest.mark.parametrize("kind", MECHANISMS)
@pytest.mark.parametrize(("distribution", "law"), [("gaussian", stats.norm), ("laplace", stats.laplace)])
def test_real_releases_are_exact_noise_on_a_public_grid(kind, distribution, law):
    running = kind([IDENTITY], 2.0, noise=distribution, **PRIVACY)
    scale = 2 * (KAPPA if distribution == "gaussian" else 1 / math.log(3))
    released = np.ravel([running.step([0.1]) for _ in range(4000)])
    assert not (released % 2.0 ** grid_exponent(scale)).any()
    assert stats.kstest(released, law(0.1, scale).cdf).pvalue > 1e-7
    assert np.mean(np.abs(released - 0.1)) == pytest.approx(scale * law.expect(abs), rel=0.09)


def test_a_system_with_several_inputs_and_outputs_matches_scipy():
    rng = np.random.default_rng(2)
    matrices = rng.normal(size=(3, 3)) / 4, *(rng.normal(size=s) for s in [(3, 2), (4, 3), (4, 2)])
    taps, u = rng.normal(size=(5, 4, 1)), rng.normal(size=(30, 2, 2))
    running = CuratorOutputNoise([matrices, Fir(taps)], 1e-12, **PRIVACY)
    expected = signal.dlsim((*matrices, 1), u[:, 0])[1]
    expected += np.transpose([signal.lfilter(b, 1, u[:, 1, 0]) for b in taps[:, :, 0].T])
    assert np.array([running.step(row) for row in u]) == pytest.approx(expected, abs=1e-8)


def test_huge_readings_do_not_move_adjacent_outputs_further_apart():
    """In floats they do: at 1e17 the filter's own rounding is many times the change being hidden."""
    b, a = [0.01], [1, -0.99]
    others = 1e17 * np.random.default_rng(3).uniform(1, 1.4, 300)
    change = np.random.default_rng(4).choice([-16.0, 16.0], 300)
    in_floats = signal.lfilter(b, a, others + change) - signal.lfilter(b, a, others)
    assert np.abs(in_floats - signal.lfilter(b, a, change)).max() > 10

    def run(own):
        running = ExactFilter(System(0.99, 0.01, 0.99, 0.01))
        return [fractions(running.step(Dyadic.column_sums(row[:, None])))[0] for row in np.c_[others, own]]

    moved = [float(x - y) for x, y in zip(run(change), run(0 * change), strict=True)]
    assert moved == pytest.approx(signal.lfilter(b, a, change), abs=1e-12)


def test_the_noise_is_added_to_the_unrounded_sum(monkeypatch):
    seen = []
    monkeypatch.setattr(noise, "gaussian", lambda value, sigma, exponent: seen.append(value) or 0)
    CuratorOutputNoise([Fir([0.1])] * 3, 1, **PRIVACY).step([1e17, 0.3, 5e-324])
    assert seen == [Fraction(0.1) * (10**17 + Fraction(0.3) + Fraction(5e-324))]


@given(arrays(float, st.tuples(st.integers(0, 6), st.just(2)), elements=st.floats(-1.7e308, 1.7e308)))
def test_sums_are_exact(rows):
    assert fractions(Dyadic.column_sums(rows)) == [sum(map(Fraction, column)) for column in rows.T]


@pytest.mark.parametrize("kind", MECHANISMS)
def test_a_gap_counts_as_zero_and_no_reading_raises(kind):
    running = kind([IDENTITY] * 3, 1e-9, **PRIVACY)
    assert running.step([np.nan, 2, -np.inf]) == pytest.approx([2], abs=1e-6)
    assert running.step([1.7e308] * 3)[0] > 1e100
    assert running.step([1, 2, 3]) == pytest.approx([6], abs=1e-6)


@pytest.mark.parametrize("kind", MECHANISMS)
def test_true_readings_stay_out_of_errors_and_pickles(kind):
    running, readings = kind([SMOOTH], 1, **PRIVACY), np.array(["4711x"], object)
    with pytest.raises(InputError, match="real numbers") as caught:
        running.step(readings)
    assert "4711" not in "".join(traceback.format_exception(caught.value))
    assert caught.value.__context__ is None
    for clone in (pickle.dumps, copy.deepcopy):
        with pytest.raises(StateError, match="true readings"):
            clone(running)


@pytest.mark.parametrize("kind", MECHANISMS)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"filters": []}, "list of 1 to"),
        ({"filters": [([1], [1, -1])]}, "unstable"),
        ({"filters": [SMOOTH, Fir(np.ones((1, 2, 1)))]}, "same number of outputs"),
        ({"rho": 0}, "every rho"),
        ({"rho": np.nan}, "every rho"),
        ({"rho": [1, 2]}, "one for each"),
        ({"delta": 0}, "delta"),
        ({"epsilon": "1"}, "must be numbers"),
        ({"epsilon": 0, "noise": "laplace"}, "epsilon"),
        ({"noise": "uniform"}, "'gaussian' or 'laplace'"),
        ({"simulation": 1}, "Generator"),
    ],
)
def test_refusals(kind, arguments, message):
    with pytest.raises(InputError, match=message):
        kind(**{"filters": [SMOOTH], "rho": 1, **PRIVACY, **arguments})


def test_readings_of_the_wrong_shape():
    with pytest.raises(InputError, match=r"shape \(2, 1\), not \(3,\)"):
        CuratorOutputNoise([SMOOTH] * 2, 1, **PRIVACY).step([1, 2, 3])
