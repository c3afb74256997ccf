"""The public library."""

import copy
import math
import os
import pickle
import runpy
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dpfilter import events
from dpfilter.events import EventStream, fit_moments
from dpfilter_sdk import InputError, StateError, Study
from dpfilter_sdk.mechanisms import noise
from events.rig import WEEK, incomplete, some_counts, study, truth, values, variances
from support import ROOT, STUDIES

MECHANISMS = ["input", "input-laplace", "zfe", "output", "output-laplace"]


def test_the_public_names():
    assert events.__all__ == ["EventStream", "Moments", "fit_moments"]


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize("kind", [WEEK, "running_count = 30"])
def test_a_stream_follows_the_filter_and_flags_an_uncounted_step(kind, mechanism):
    s, u = study(kind), some_counts(30) * 10_000
    u[10] = math.nan
    stream = EventStream(s, mechanism=mechanism)
    estimates = [stream.step(count) for count in u]
    assert (np.abs(values(estimates) - truth(s, np.nan_to_num(u))) < 20 * np.sqrt(variances(estimates))).all()
    assert incomplete(estimates) == list(range(10, 17 if kind == WEEK else 30))
    if kind != WEEK:
        with pytest.raises(StateError, match="horizon"):
            stream.step(0)


@pytest.mark.parametrize(
    ("mechanism", "sigma"), [("output", 1.756340 * 5), ("output-laplace", 7 * 2**0.5 / math.log(3))]
)
def test_output_noise_is_calibrated_to_the_filters_norm(mechanism, sigma):
    stream = EventStream(study("filter = { b = [3, -4] }", more="rho = 2"), mechanism=mechanism)
    estimates = [stream.step(0) for _ in range(10_000)]
    assert estimates[0].std[0] == pytest.approx(2 * sigma)
    assert values(estimates).std() == pytest.approx(2 * sigma, rel=0.075)


@pytest.mark.parametrize("mechanism", ["zfe", "output"])
def test_a_refused_count_is_not_quoted_and_uses_no_step(mechanism):
    stream = EventStream(study("running_count = 1"), mechanism=mechanism)
    for count in (47.5, -47, "47", [47], None, -(47**400)):
        with pytest.raises(InputError, match="whole number") as refusal:
            stream.step(count)
        assert "47" not in str(refusal.value)
    assert stream.step(np.True_).complete


def test_the_detector_removes_small_noise_altogether():
    s = Study.loads(study(WEEK, "input", "detector = true").text.replace("1.0986122886681098", "1000.0"))
    stream, u = EventStream(s), some_counts(30) % 2
    assert values([stream.step(count) for count in u]) == pytest.approx(truth(s, u), abs=1e-12)


def test_a_stream_cannot_be_duplicated(monkeypatch):
    stream = EventStream(STUDIES / "events.toml")
    for duplicate in (copy.copy, copy.deepcopy, pickle.dumps):
        with pytest.raises(StateError, match="copied"):
            duplicate(stream)
    monkeypatch.setattr(os, "getpid", lambda: -1)
    with pytest.raises(StateError, match="fork"):
        stream.step(1)


def test_fitted_moments_are_those_of_the_chain_and_serve_mmse():
    flips = np.random.default_rng(0).random((20_000, 5)) < 1 / 6
    moments = fit_moments(np.cumsum(flips, 0) % 2)
    assert moments.mean == pytest.approx(0.5, abs=0.01)
    assert moments.autocorrelation == pytest.approx(0.25 + 0.25 * (2 / 3) ** np.arange(33), abs=0.01)
    streams = EventStream(study(), mechanism="mmse", moments=moments), EventStream(study())
    mmse, zfe = (variances([stream.step(0) for _ in range(100)])[-1] for stream in streams)
    assert (mmse, zfe) == pytest.approx((3.2, 6.0), abs=0.1)


@pytest.mark.parametrize(
    ("sample", "lags", "message"),
    [
        ([1], None, "two steps"),
        ([3, 3, math.nan], None, "never vary"),
        ([0.5, 1], None, "whole numbers"),
        ([math.inf, 1], None, "whole numbers"),
        (["a", "b"], None, "whole numbers"),
        ([0, 1, 0], 3, "lags"),
    ],
)
def test_a_bad_sample_is_refused(sample, lags, message):
    with pytest.raises(InputError, match=message):
        fit_moments(sample, lags=lags)


def test_threads_take_turns_so_that_no_count_is_lost_or_released_twice(monkeypatch):
    def slow(z, sigma, exponent):
        time.sleep(0.001)
        seen.append(z)
        return 0

    seen, stream = [], EventStream(study("running_count = 40"))
    monkeypatch.setattr(noise, "gaussian", slow)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(stream.step, [1] * 40))
    assert len(set(seen)) == 40


def test_the_example_prints_errors_near_their_predictions(capsys):
    runpy.run_path(ROOT / "examples" / "event_stream.py")
    rows = [line.rsplit(None, 2) for line in capsys.readouterr().out.splitlines()[1:]]
    predicted = {name: float(mse) for name, _, mse in rows}
    assert sorted(predicted, key=predicted.get)[:2] == ["mmse", "zfe"]
    assert all(0.3 < float(measured) / float(mse) < 2.5 for _, measured, mse in rows)  # its noise has no seed
