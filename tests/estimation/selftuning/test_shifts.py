"""Sudden changes, and fleets whose true mean jitters."""

import numpy as np
import pytest
from scipy.stats import norm

from dpfilter import FleetFilter, replay
from dpfilter.estimation.selftuning import shifts
from dpfilter.results.doubts import Doubt
from dpfilter.results.estimate import Z95
from rigs.tuning import bare, judged, noised

PLAIN = bare().sigma() / 10  # the error of the plain mean of 100
NAMES = list("abcdef")


def fleet_of(means):
    return np.repeat(np.reshape(means, (len(means), -1)), 100, axis=1)


def groups_errors(means, **options):
    """The result, and each group's errors and deviations: (steps, groups)."""
    groups = {str(who): NAMES[who // 100] for who in range(100 * means.shape[1])}
    result = replay(bare(), fleet_of(means), groups=groups, seed=0, **options)
    rows = [[each.groups[name] for name in NAMES[: means.shape[1]]] for each in result.estimates]
    value, std = np.array([[(each.value[0], each.std[0]) for each in row] for row in rows]).transpose(2, 0, 1)
    return result, value - means, std


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("e", [-40.0, -5.0, 0.3, 4.0])
def test_the_first_step_of_a_shift_is_weighed_by_bayes_rule(e):
    """The prior of the size is summed on a grid. A large shift's density is that of the innovation itself."""
    S, sizes = 4.0, np.linspace(-20, 20, 4001)
    z, width = e / S**0.5, shifts.SMALL_VARIANCE**0.5
    prior = norm.pdf(sizes, shifts.SMALL, width) + norm.pdf(sizes, -shifts.SMALL, width)
    small = shifts.SMALL_HAZARD * prior * norm.pdf(z - sizes) * 0.01
    large = shifts.LARGE_HAZARD * 2 * shifts.LARGE / np.pi * z**2 / (z**2 + shifts.LARGE**2) ** 2
    total = small.sum() + large + (1 - 2 * shifts.SMALL_HAZARD - shifts.LARGE_HAZARD) * norm.pdf(z)
    found = shifts.Shifts(1, []).weigh(np.array([e]), np.array([S])).shift
    assert found.probability[0] == pytest.approx((small.sum() + large) / total, rel=1e-6)
    assert found.mean[0] == pytest.approx(S**0.5 * (small @ sizes + large * z) / total, rel=1e-6)


@pytest.mark.parametrize(
    ("count", "options"), [(2, {}), (6, {"loss": 0.2}), (6, {"mechanism": "masked"})], ids=str
)
def test_a_power_cut_is_followed_at_once_and_moves_no_other_group(count, options):
    means = np.full((130, count), 10.0)
    means[60:110, 0] = 0.0  # long enough to become the group's level, so its end is a shift too
    result, errors, std = groups_errors(means, **options)
    plain = result.groups.plain.rmse
    for steps in (slice(60, 66), slice(110, 116)):
        assert rms(errors[steps, 0]) < 1.5 * plain
        assert rms(errors[steps, 1:]) < 0.8 * plain
        assert rms((result.value - result.truth)[steps]) < 1.5 * plain / count**0.5
    assert (abs(errors) < Z95 * std)[60:].mean(axis=0).min() > 0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_a_brief_small_change_is_found_and_leaves_no_trace(sign):
    means, during = np.full((250, 6), 5.0), np.zeros((250, 6), bool)
    for group in range(6):
        during[100 + 20 * group : 110 + 20 * group, group] = True
    result, errors, std = groups_errors(means + sign * 2.5 * PLAIN * during)
    late, after = during & np.roll(during, 4, axis=0), np.roll(during, 14, axis=0)
    assert rms(errors[late]) < 0.9 * PLAIN
    assert (abs(errors) < Z95 * std)[late].mean() > 0.8
    assert rms(errors[after]) < 0.45 * PLAIN
    doubts = np.array([[each.groups[name].doubt for name in NAMES] for each in result.estimates])
    assert (doubts[~during] == Doubt.DISAGREE.sentence).mean() < 0.01


def test_a_change_of_all_groups_is_the_fleets():
    means = np.full((90, 6), 5.0)
    means[80:] += 3 * PLAIN
    assert rms(groups_errors(means)[1][80:]) < 0.5 * PLAIN


def test_reports_that_the_estimate_does_not_follow_put_their_group_in_doubt():
    """No estimate passes the upper bound of 100."""
    fleet, places = FleetFilter(bare(groups=NAMES)), np.arange(600) // 100
    for past, doubt in ((0, None), (3 * PLAIN, Doubt.DISAGREE.sentence), (0, None)):
        for _ in range(12):
            groups = fleet.step(np.where(places == 0, 100 + past, 50.0), groups=places).groups
        assert groups["a"].doubt == doubt
        assert groups["b"].trusted


@pytest.mark.parametrize(("until", "factor"), [(168, 0.0), (10**6, 0.4)], ids=["brief", "lasting"])
def test_a_cycle_survives_a_brief_change_and_takes_up_a_lasting_one(until, factor):
    study, rng, steps = bare(cycles=[8]), np.random.default_rng(1), np.arange(218)
    means = (20 + 10 * np.sin(np.pi * steps / 4) + 8 * (steps % 8 == 3)) * np.where(
        (steps >= 160) & (steps < until), factor, 1
    )
    fleet, end = FleetFilter(study), 172 if until < 200 else 210
    for row in noised(study, fleet_of(means[:end]), rng):
        fleet.step(row)
    rmse, coverage = judged(fleet.forecast(8), means[end : end + 8])
    assert rmse < 1.0  # a tenth of the wave
    assert coverage > 0.8


def test_hindsight_finds_the_start_of_a_change():
    during = (np.arange(400) >= 100) & (np.arange(400) % 50 < 10)
    true = fleet_of(5 + 2.2 * PLAIN * during)
    live, later = (replay(bare(), true, seed=0, lag=lag) for lag in (0, 10))
    errors = [(each.value - each.truth)[during] for each in (live, later)]
    assert rms(errors[1]) < 0.8 * rms(errors[0])
    assert (abs(errors[1]) < Z95 * later.std[during]).mean() > 0.85


def test_the_band_allows_for_jitter_and_for_more_of_it_when_the_fleet_shrinks():
    rng = np.random.default_rng(2)
    true = 5 + 0.6 * bare().sigma() * rng.standard_normal((700, 100))
    true[400:, 8:] = np.nan
    result = replay(bare(), true, seed=0)
    inside = abs(result.value - result.truth) < Z95 * result.std
    assert 0.9 < inside[20:400].mean() < 0.99
    assert 0.9 < inside[420:].mean() < 0.995


def test_a_filter_restored_in_a_shift_continues_bit_for_bit():
    study, places = bare(groups=NAMES[:3], cycles=[4]), np.arange(300) // 100
    means = np.full((70, 3), 10.0)
    means[30:, 0] = 0.0
    means[45:] += 20
    steady, restored = FleetFilter(study), FleetFilter(study)
    for row in noised(study, fleet_of(means), np.random.default_rng(3)):
        restored = FleetFilter.restore(study, restored.state())
        ours, theirs = (each.step(row, groups=places).groups["a"] for each in (restored, steady))
        np.testing.assert_equal((ours.value, ours.std, ours.doubt), (theirs.value, theirs.std, theirs.doubt))
