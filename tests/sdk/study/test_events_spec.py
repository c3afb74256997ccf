import hashlib
import struct

import numpy as np
import pytest
from scipy import signal

from dpfilter_sdk import StudyError
from events.rig import BURSTY, COUNT, PAPER, WEEK, study


@pytest.mark.parametrize(
    ("kind", "mechanism", "more", "message"),
    [
        ("", "zfe", "", "exactly one of"),
        (WEEK, "zfe", COUNT, "exactly one of"),
        (WEEK, "output", "", "events.mechanism"),
        (WEEK, "zfe", "window = 3", "unknown key"),
        (WEEK, "zfe", "rho = 0.5", "events.rho"),
        ("moving_average = 7.5", "zfe", "", "whole number"),
        ("moving_average = 10001", "zfe", "", "whole number"),
        ("running_count = 0", "zfe", "", "whole number"),
        ("filter = { b = [1], a = [1, -1] }", "zfe", "", "use running_count"),
        ("filter = { b = [1], a = [1, -2] }", "zfe", "", "stable"),
        ("filter = { b = [1], a = [0, 1] }", "zfe", "", "must not be zero"),
        ("filter = { b = [0, 0] }", "zfe", "", "events.filter.b"),
        ("filter = { b = [nan] }", "zfe", "", "finite"),
        ("filter = { b = [1], c = [1] }", "zfe", "", "events.filter.c"),
        (WEEK, "mmse", "", "events.mean"),
        (WEEK, "mmse", "mean = 1", "events.autocorrelation: missing"),
        (WEEK, "mmse", "mean = 1\nautocorrelation = [1]", "positive definite"),
        (WEEK, "mmse", "mean = 0\nautocorrelation = [1, 0.9, 0]", "positive definite"),
        (COUNT, "mmse", BURSTY, "stable filter"),
        (WEEK, "zfe", "detector = true", "events.detector"),
        (COUNT, "input", "detector = true", "bias"),
    ],
)
def test_a_bad_table_is_refused_with_its_key(kind, mechanism, more, message):
    with pytest.raises(StudyError, match=message):
        study(kind, mechanism, more)


@pytest.mark.parametrize(
    ("b", "a"), [signal.butter(5, 0.1), ([0, 0, 1, 0, 0, 0, -2], [4]), ([1], [1, 0, 0, 0.5])]
)
def test_the_impulse_response_is_scipys(b, a):
    g = study(f"filter = {{ b = {list(map(float, b))}, a = {list(map(float, a))} }}").events.g
    expected = signal.lfilter(b, a, np.eye(1, 2000)[0])
    assert np.pad(g, (0, 2000 - len(g))) == pytest.approx(expected, abs=1e-11)


def test_the_fingerprint_covers_what_a_device_does_and_nothing_else():
    assert study().fingerprint() == study(PAPER, "mmse", BURSTY, forget_after=3).fingerprint()
    different = [
        study(),
        study(WEEK),
        study(COUNT),
        study("running_count = 5"),
        study(more="rho = 2"),
        study(PAPER, "input"),
        study(PAPER, "input-laplace"),
        study(PAPER, "input", "detector = true"),
    ]
    assert len({s.fingerprint() for s in different}) == len(different)


def test_the_fingerprint_is_as_documented():
    s = study("moving_average = 2", "mmse", BURSTY)
    parts = [b"dpfilter study 1", b"events", b"events", b"kappa", b"local", [1, s.epsilon, s.delta]]
    parts += [b"zfe", [1, 10**9, 0, 128], [1, 1], [2]]
    raw = [part if isinstance(part, bytes) else struct.pack(f">{len(part)}d", *part) for part in parts]
    assert s.fingerprint() == hashlib.sha256(b"".join(len(x).to_bytes(4) + x for x in raw)).digest()
