"""Predicted errors against closed forms and simulation."""

from itertools import islice

import numpy as np
import pytest
from scipy import integrate, linalg, signal

from dpfilter.events.aggregate import EventFilter
from dpfilter.events.errors import event_errors, with_mechanism
from dpfilter.events.response import response
from dpfilter.events.synthetic import SimulatedSources, TrueOutput, synthetic_counts
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.mechanisms.prefilter import EventNoise
from events.rig import BURSTY, COUNT, PAPER, WEEK, study, truth, values, variances
from support import example


def simulate(s, counts, seed=0):
    """The errors and estimates on counts of shape (steps, sources)."""
    ids, sigma = np.arange(counts.shape[1]), EventNoise(s).sigma
    sources, event_filter = SimulatedSources(s, len(ids), np.random.default_rng(seed)), EventFilter(s)
    estimates = []
    for step, u in enumerate(counts):
        event_filter.receive(ids, step, sources.step(u), sigma, 0, False)
        estimates.append(event_filter.close(step))
    return values(estimates) - truth(s, counts.sum(1)), estimates


def counts_of(s, steps, sources=1):
    return np.array(list(islice(synthetic_counts(s, sources, np.random.default_rng(5)), steps)))


def test_the_papers_example():
    errors = event_errors(example("events"), 1)
    assert errors["input"].rmse ** 2 == pytest.approx(30.0949, abs=1e-4)
    assert errors["output"].rmse ** 2 == pytest.approx(30.0949, abs=1e-4)
    assert errors["input-laplace"].rmse ** 2 == pytest.approx(16.1665, abs=1e-4)
    assert errors["output-laplace"].rmse ** 2 == pytest.approx(2 * (20 / np.log(3)) ** 2)
    assert 6.0049 < errors["zfe"].rmse ** 2 < 6.0049 * 1.0002
    assert "events.mean" in errors["mmse"]
    four = event_errors(example("events"), 4)
    assert (four["zfe"].rmse, four["output"]) == (pytest.approx(2 * errors["zfe"].rmse), errors["output"])


@pytest.mark.parametrize("window", [2, 7, 48, 168])
def test_zero_forcing_nears_its_bound_with_zeros_on_the_circle(window):
    s = study(f"moving_average = {window}")
    w = np.linspace(1e-9, np.pi, 200_001)
    mean_gain = integrate.trapezoid(np.abs(np.sin(window * w / 2) / np.sin(w / 2)), w) / (window * np.pi)
    assert 1 < (event_errors(s, 1)["zfe"].rmse / (s.multiplier * mean_gain)) ** 2 < 1.004


@pytest.mark.parametrize(("horizon", "tree"), [(1024, 10.49), (10**6, 19.49)])
def test_the_running_count_matches_the_square_root_factorisation(horizon, tree):
    s = study(f"running_count = {horizon}")
    square_root = np.sum(np.cumprod(np.r_[1, 1 - 0.5 / np.arange(1, horizon)]) ** 2)
    errors = event_errors(s, 1)
    assert errors["zfe"].rmse / s.multiplier == pytest.approx(square_root, rel=0.002)
    assert 3 * errors["zfe"].rmse / s.multiplier < tree
    assert errors["input"].rmse / s.multiplier == pytest.approx(np.sqrt(horizon))


def test_a_running_count_is_exact_at_a_million_steps():
    s, T = study("running_count = 1000000"), 10**6
    u = np.random.default_rng(0).poisson(100, T).astype(float)
    prefilter = EventNoise(s)._prefilter
    modes = zip(prefilter.poles, prefilter.weights, strict=True)
    z = sum(signal.lfilter([w / 2**64], [1, -p / 2**52], u) for p, w in modes)
    event_filter = EventFilter(s)
    event_filter.receive(np.zeros(T), np.arange(T), z, s.multiplier, 0, False)
    estimate = event_filter.close(T - 1)
    assert estimate.value[0] == pytest.approx(u.sum(), abs=0.1)
    assert estimate.std[0] == pytest.approx(event_errors(s, 1)["zfe"].rmse)
    assert sum(array.nbytes for array in event_filter.state().values()) < 1000


def test_mmse_is_the_papers_yule_walker_filter():
    s, N = study(PAPER, "mmse", BURSTY), 600
    filters = response(s.events, s.multiplier)
    f, g = np.pad(filters.f, (0, 2 * N))[: 2 * N], truth(s, np.eye(1, 2 * N)[0])
    F, R = linalg.toeplitz(np.eye(1, N)[0] * f[0], f), linalg.toeplitz(0.25 * (2 / 3) ** np.arange(2 * N))
    h = np.linalg.solve(F @ R @ F.T + s.multiplier**2 * np.eye(N), F @ R @ g)
    assert filters.g2[:N] == pytest.approx(h, abs=1e-6)
    assert event_errors(s, 1)["mmse"].rmse ** 2 == pytest.approx(g @ R @ g - h @ F @ R @ g)


def test_simulation_agrees_and_knowledge_of_a_bursty_stream_helps():
    counts, measured = counts_of(study(), 2000), {}
    for name in ["input", "zfe", "mmse", "input+"]:
        mechanism = name.rstrip("+")
        s = study(PAPER, mechanism, BURSTY + "\ndetector = true" * name.endswith("+"))
        errors, estimates = simulate(s, counts)
        measured[name], predicted = np.mean(errors**2), event_errors(s, 1)[mechanism].rmse ** 2
        assert measured[name] == pytest.approx(predicted, rel=0.3)
        assert variances(estimates)[-1] == pytest.approx(predicted)
        assert all(estimate.trusted and estimate.complete for estimate in estimates)
    assert measured["mmse"] < 0.7 * measured["zfe"]
    assert measured["input+"] < 0.5 * measured["input"]


def test_without_moments_the_detectors_band_allows_for_its_worst_bias():
    errors, estimates = simulate(study(PAPER, "input", "detector = true"), np.zeros((300, 50)))
    assert errors[100:] ** 2 == pytest.approx(variances(estimates)[100:], rel=0.2)


def test_mmse_distrusts_moments_that_do_not_fit():
    _, estimates = simulate(study(PAPER, "mmse", BURSTY), np.full((200, 1), 5.0))
    assert not estimates[-1].trusted


@pytest.mark.parametrize("kind", [PAPER, WEEK, COUNT])
def test_the_simulated_twin_runs_the_devices_prefilter(kind):
    s = Study.loads(study(kind).text.replace("1.0986122886681098", "1e6"))
    device, twin, exact = EventNoise(s), SimulatedSources(s, 1, np.random.default_rng(0)), TrueOutput(s)
    u, memory = np.array([5, 0, np.nan, 70, 3]), b""
    for step, count in enumerate(u):
        (report,), memory = device.release(step, [count], memory, step)
        assert twin.step([count]) == pytest.approx(report.values[0] * 2.0**device.exponent, abs=0.01)
    assert [exact.step(count) for count in u] == pytest.approx(truth(s, np.nan_to_num(u)))


@pytest.mark.parametrize(("mean", "R"), [(0.2, [0.2, 0.168]), (100, [10_100, 10_050, 10_040])])
def test_synthetic_counts_have_the_studys_moments(mean, R):
    u = counts_of(study(more=f"mean = {mean}\nautocorrelation = {R}"), 200, 1000)
    assert u.mean() == pytest.approx(mean, abs=0.03 * u.std())
    for k, R_k in enumerate(R):
        assert np.mean((u[k:] - mean) * (u[: 200 - k] - mean)) == pytest.approx(R_k - mean**2, rel=0.05)


def test_changing_the_mechanism():
    detecting = study(PAPER, "input", "detector = true")
    changed = with_mechanism(detecting, "zfe")
    assert changed.events == Study.loads(changed.text).events == study().events
    assert with_mechanism(detecting, "input-laplace").events.detector
    for name, message in [("output", "curator"), ("masked", "one of"), ("mmse", "events.mean")]:
        with pytest.raises(InputError, match=message):
            with_mechanism(detecting, name)
    with pytest.raises(InputError, match=r"no \[events\]"):
        event_errors(example("traffic"), 1)
