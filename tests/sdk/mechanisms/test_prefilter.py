"""The device: what it releases, and what it remembers."""

import math

import numpy as np
import pytest
from scipy import stats

from dpfilter_sdk import InputError, StateError
from dpfilter_sdk.mechanisms import noise, prefilter
from dpfilter_sdk.mechanisms.prefilter import MAX_FILLED, EventNoise, design_prefilter
from dpfilter_sdk.mechanisms.prefilter_buffers import Buffers
from dpfilter_sdk.mechanisms.prefilter_taps import Taps, square_root_taps
from dpfilter_sdk.study.calibration import grid_exponent
from events.rig import COUNT, PAPER, WEEK, prefilter_response, study

KINDS = [PAPER, WEEK, COUNT]


@pytest.fixture
def exact(monkeypatch):
    """Collects what the prefilter hands to the noise."""
    seen = []
    monkeypatch.setattr(noise, "gaussian", lambda z, sigma, exponent: seen.append(z) or 0)
    return seen


def release_all(mechanism, counts, memory=b""):
    reports = []
    for step, count in counts.items():
        new, memory = mechanism.release(step, [count], memory, -(2**62))
        reports += new
    return reports, memory


@pytest.mark.parametrize("horizon", [1, 2, 1024, 10**6])
def test_the_buffers_norm_bounds_the_sum_over_the_horizon(horizon):
    s = study(f"running_count = {horizon}")
    summed = np.linalg.norm(prefilter_response(s, horizon))
    assert summed < design_prefilter(s.events).norm() < min(1, summed * (1 + 1e-9))


def test_the_buffers_hold_the_largest_counts_for_the_longest_horizon():
    buffers = Buffers.for_horizon(10**9)
    full = b"".join((10**18 << 96).to_bytes(20) for _ in buffers.poles)
    assert len(buffers.run([10**9], full)[1]) == len(full) < 400
    assert buffers.norm() <= 1
    assert len(Buffers.for_horizon(10).run([1], b"")[1]) == len(full)


@pytest.mark.parametrize("kind", [*KINDS, "filter = { b = [1, -2.5, 1] }", "filter = { b = [0, 0, 1, -1] }"])
def test_the_prefilter_is_minimum_phase_with_one_sigma_on_every_machine(kind):
    s = study(kind)
    assert EventNoise(s).sigma == s.multiplier
    if not s.events.horizon:
        assert np.abs(np.roots(design_prefilter(s.events).taps)).max() < 0.999


def test_rounding_errors_in_the_design_do_not_move_the_taps():
    g = study("moving_average = 48").events.g
    shaken = g * (1 + 1e-15 * np.random.default_rng(0).standard_normal(48))
    ours, theirs = (Taps.like(square_root_taps(x, 512)).taps for x in (g, shaken))
    assert np.abs(ours - theirs).max() <= 1


@pytest.mark.parametrize(("mechanism", "law"), [("zfe", stats.norm), ("input-laplace", stats.laplace)])
def test_the_noise_has_its_stated_law(mechanism, law):
    s = study(WEEK, mechanism)
    device = EventNoise(s, rho=3)
    scale = 3 / s.epsilon if device.laplace else 3 * 1.756340
    assert (device.sensitivity, device.sigma) == pytest.approx((3, law(0, scale).std()))
    assert device.exponent == grid_exponent(device.sigma)
    reports, _ = release_all(device, dict.fromkeys(range(0, 20_001, 1000), 0))
    w = np.ldexp([report.values[0] for report in reports], device.exponent)
    assert stats.kstest(w, law(0, scale).cdf).pvalue > 1e-9
    assert w.std() == pytest.approx(device.sigma, rel=0.055)


@pytest.mark.parametrize("kind", KINDS)
def test_skipped_steps_and_nan_are_released_as_zero_counts(kind, exact):
    device = EventNoise(study(kind))
    reports, memory = release_all(device, {10: 5, 13: math.nan, 14: 7.0})
    assert [(r.step, r.origin, r.filled) for r in reports] == [(t, 10, 10 < t < 14) for t in range(10, 15)]
    assert release_all(device, {10: 5, 11: 0, 12: 0, 13: 0, 14: 7})[1] == memory
    assert exact[:5] == exact[5:]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("step", "free_since"), [(102 + MAX_FILLED, 101), (2**40, 101), (105, 103), (50, 0)])
def test_a_gap_that_cannot_be_filled_starts_a_run_that_earlier_events_do_not_enter(
    kind, step, free_since, exact
):
    device = EventNoise(study(kind))
    _, memory = release_all(device, {100: 999})
    (report,), _ = device.release(step, [0], memory, free_since)
    assert (report.step, report.origin, report.filled, exact[-1]) == (step, step, False, 0)


def test_other_taps_or_other_noise_start_a_new_run(exact, monkeypatch):
    s = study()
    _, memory = release_all(EventNoise(s), {0: 999})
    assert release_all(EventNoise(s), {1: 0}, memory)[0][0].origin == 0
    assert release_all(EventNoise(s, rho=2), {1: 0}, memory)[0][0].origin == 1
    taps = design_prefilter(s.events).taps.copy()
    taps[3] += 1
    monkeypatch.setattr(prefilter, "design_prefilter", lambda events: Taps(taps))
    assert EventNoise(s).sigma == s.multiplier
    assert release_all(EventNoise(s), {1: 0}, memory)[0][0].origin == 1
    assert exact[-2:] == [0, 0]


def test_the_sensitivity_follows_the_taps_that_run(monkeypatch):
    monkeypatch.setattr(prefilter, "design_prefilter", lambda events: Taps(np.full(4, 2**30)))
    assert EventNoise(study()).sensitivity == 2


def test_the_horizon_counts_every_released_step_across_runs():
    s = study("running_count = 5")
    reports, memory = release_all(EventNoise(s), {0: 1, 2: 1, 5: 1})
    assert [(r.step, r.origin) for r in reports] == [(0, 0), (1, 0), (2, 0), (5, 5)]
    _, memory = release_all(EventNoise(s, rho=2), {6: 1}, memory)
    with pytest.raises(StateError, match="horizon of 5"):
        release_all(EventNoise(s), {10**6: 1}, memory)


@pytest.mark.parametrize("count", [4.25, -47, math.inf, -math.inf])
def test_a_bad_count_is_refused_without_being_quoted(count):
    with pytest.raises(InputError, match="whole number") as refusal:
        release_all(EventNoise(study()), {0: count})
    assert not set("47") & set(str(refusal.value))


@pytest.mark.parametrize(("more", "count", "most"), [("detector = true", 50, 1), ("", 4e300, 10**9)])
def test_a_count_that_is_too_large_is_clipped_and_leaves_no_visible_gap(more, count, most):
    device = EventNoise(study(PAPER, "input", more))
    (report,), _ = release_all(device, {0: count})
    assert not report.filled
    assert math.ldexp(report.values[0], device.exponent) == pytest.approx(most, abs=7 * device.sigma)


@pytest.mark.parametrize("kind", KINDS)
def test_memory_is_small_and_checked(kind):
    device = EventNoise(study(kind))
    _, memory = release_all(device, dict(enumerate(np.random.default_rng(0).poisson(3, 300).tolist())))
    assert len(memory) < 500
    for damaged, message in [
        (memory[:-1], "corrupt"),
        (memory[:9], "corrupt"),
        (b"\2" + memory[1:], "newer"),
    ]:
        with pytest.raises(StateError, match=message):
            release_all(device, {300: 1}, damaged)
