"""What a participant really sends."""

import hashlib
import math
import struct

import numpy as np
import pytest
from scipy import stats

from dpfilter_sdk import DpfilterError
from dpfilter_sdk.mechanisms import noise
from rigs.site import level
from support import example

WIDTH, STEPS = 16, 2500
SIGMA = 3.730632 * 2 * 4 * 0.25  # the multiplier, sigma_max of a column of sixteen 2s, and rho


def wide():
    names = [f"r{i}" for i in range(WIDTH)]
    return level(
        ('readings = ["depth"]', f'readings = {names}\nprotect = ["level"]'),
        ("bounds = [[-100, 100]]", ""),
        ("C = [[1]]", f"C = {[[2]] * WIDTH}"),
        ("D = [[0, 0.1]]", ""),
    )


def captured_noise(wire, participant):
    readings = np.random.default_rng(0).normal(500, 300, (STEPS, WIDTH))
    for step, reading in enumerate(readings):
        participant.report(reading, at=step)
    assert participant.flush(60)
    assert wire.steps == list(range(STEPS))
    (exponent,) = {batch.exponent for batch in wire.batches}
    assert SIGMA / 2048 < 2.0**exponent <= SIGMA / 1024
    return np.ldexp(np.reshape(wire.values, readings.shape), exponent) - readings, readings


def assert_white_gaussian(drawn, readings, sigma):
    """Each bound is over six standard errors wide, and a sigma 5% low is seven beyond the first."""
    assert drawn.std() == pytest.approx(sigma, rel=0.024), "sigma"
    assert stats.kstest(drawn.ravel() / sigma, "norm").pvalue > 1e-10
    for a, b in ((drawn[1:], drawn[:-1]), (drawn[:, 1:], drawn[:, :-1]), (drawn, readings)):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.034


def test_the_noise_on_the_wire_has_the_calibrated_distribution(wire, join):
    assert_white_gaussian(*captured_noise(wire, join(wide())), SIGMA)
    assert [batch.sigma for batch in wire.batches] == pytest.approx([SIGMA] * len(wire.raw))


def test_that_check_fails_if_sigma_is_five_percent_low(wire, join, monkeypatch):
    honest = noise.gaussian
    monkeypatch.setattr(noise, "gaussian", lambda y, sigma, *rest: honest(y, 0.95 * sigma, *rest))
    captured = captured_noise(wire, join(wide()))
    with pytest.raises(AssertionError, match="sigma"):
        assert_white_gaussian(*captured, SIGMA)


def test_sigma_follows_the_protected_columns_and_a_participants_own_rho(wire, join):
    assert example("traffic").sigma() == pytest.approx(175.6340, abs=1e-4)
    me = join(rho=25.0)
    for step in range(1000):
        me.report([0.0], at=step)
    assert me.flush(60)
    batch = wire.batches[0]
    assert batch.sigma == me.sigma == pytest.approx(25 * 3.730632)
    assert np.ldexp(wire.values, batch.exponent).std() == pytest.approx(me.sigma, rel=0.15)


def test_readings_are_clipped_and_odd_ones_are_missing(wire, join):
    me = join()
    for step, reading in enumerate([1e300, -1e17, math.nan, math.inf, None]):
        me.report([reading], at=step)
    assert me.flush(30)
    assert np.ldexp(wire.values[:2], wire.batches[0].exponent) == pytest.approx([100, -100], abs=7)
    assert wire.values[2:] == [-(2**63)] * 3


@pytest.mark.parametrize("reading", [0.0, 1.0, 1e17, -1.7e308])
def test_without_bounds_every_reading_is_still_noisy(wire, join, reading):
    me = join(level(("bounds = [[-100, 100]]", "")))
    for step in range(20):
        me.report([reading], at=step)
    assert me.flush(30)
    assert len(set(wire.values)) > 10


def test_a_true_reading_is_in_no_file_message_or_error(wire, join, tmp_path):
    me, reading = join(), 73.1234567
    me.report([reading], at=5)
    texts = []
    for args in (
        ([reading], 5),
        ([reading, reading], 6),
        ([f"{reading}"], 6),
        ([1.0], [reading]),
        (1.0, -reading),
    ):
        with pytest.raises(DpfilterError) as caught:
            me.report(*args)
        assert caught.value.__context__ is None
        texts.append(str(caught.value).encode())
    assert me.flush(30)
    files = [path.read_bytes() for path in (tmp_path / "state").iterdir()]
    for data in (*texts, *files, *wire.raw, repr(me.status).encode()):
        assert not any(
            form in data for form in (b"73.12", struct.pack("<d", reading), struct.pack(">d", reading))
        )


def test_the_fingerprint_is_laid_out_as_the_protocol_says():

    def numbers(*values):
        return struct.pack(f">{len(values)}d", *values)

    parts = [b"dpfilter study 1", b"level", b"tank", b"analytic", b"local"]
    parts += [numbers(1, 1, 1e-5), numbers(1, 0.25), numbers(1), numbers(-100, 100)]
    expected = hashlib.sha256(b"".join(struct.pack(">I", len(part)) + part for part in parts)).digest()
    assert level().fingerprint() == expected
