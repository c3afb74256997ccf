"""Liars, spikes and honest jumps."""

from dataclasses import replace

import numpy as np
import pytest

from dpfilter import FleetFilter
from dpfilter.estimation.sums.filter import SumFilter
from estimation.dense import make_study, noisy_run, random_study, rms, track
from support import example, real_data

HOME = {"A": [[0.9]], "B": [[0.3]], "C": [[1]], "L": [[1]], "x0": [0], "P0": [[0.5]]}
LEVEL = HOME | {"A": [[1]], "B": [[0.1]]}
WEATHER = {"A": [[1]], "B": [[0.1]], "L": [[1]], "x0": [0], "P0": [[1]]}
STEPS = np.arange(80.0)
LIES = {
    "constant": 1e15 + 0 * STEPS,
    "random": 1e15 * np.random.default_rng(0).normal(size=80),
    "ramp": 1e9 * STEPS,
    "stairs": 1e12 * (STEPS // 5),
    "largest": np.finfo(float).max * (-1) ** STEPS,
    "blinking": np.where(STEPS % 9 < 5, 1e30, 0),
}


def run(study, noisy, **arguments):
    fleet = FleetFilter(study)
    return track(fleet.step(rows, **arguments) for rows in noisy)


@pytest.mark.parametrize("bounded", [True, False])
def test_one_of_the_real_meters_sending_1e15_hardly_changes_the_error(bounded):
    readings = np.loadtxt(real_data("meters-week2.csv"), delimiter=",", skiprows=1)[:, 1:]
    study = example("meters") if bounded else example("meters", ("bounds = [[-20, 20]]", ""))
    noisy = readings + study.sigma() * np.random.default_rng(0).normal(size=readings.shape)
    honest = rms(run(study, noisy)[0] - readings.mean(axis=1))
    noisy[:, 7] = 1e15
    assert rms(run(study, noisy)[0] - readings.mean(axis=1)) == pytest.approx(honest, rel=0.05)


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("name", ["traffic", "highway", "meters", "stable"])
def test_one_absurd_device_moves_no_estimate_by_more_than_a_deviation(name, lie):
    study = example(name)
    noisy, _ = noisy_run(study, 200, len(STEPS), np.random.default_rng(0))
    honest, std, _ = run(study, noisy)
    noisy[:, 7, 0] = LIES[lie]
    assert (np.abs(run(study, noisy)[0] - honest) < std).all()


def test_liars_who_have_a_model_to_themselves_cannot_drag_the_shared_state():
    home = HOME | {"H": [[1]]}
    noisy, truth = noisy_run(make_study({"a": home}, WEATHER), 200, 40, np.random.default_rng(0))
    noisy[:, :5] = 1e15
    models = ["b"] * 5 + ["a"] * 195
    value, std, _ = run(make_study({"a": home, "b": home}, WEATHER), noisy, models=models)
    assert (np.abs(value - truth[:, 0]) < 4 * std).all()
    assert std.max() < 0.1


def test_impossible_reports_are_treated_as_lost_and_reported_if_they_are_many():
    study = example("meters")
    noisy, _ = noisy_run(study, 100, 40, np.random.default_rng(0))
    noisy[10:20, :40] = np.nan
    expected = run(study, noisy)[0]
    noisy[10:20, :40] = 1e15
    value, _, trusted = run(study, noisy)
    np.testing.assert_allclose(value, expected, rtol=1e-12)
    assert (trusted == ((STEPS < 10) | (STEPS >= 20))[:40]).all()


def test_without_bounds_whoever_is_left_out_is_judged_by_weight_and_not_by_heads():
    study = make_study({"m": LEVEL})
    noisy, _ = noisy_run(study, 500, 40, np.random.default_rng(0))
    others = run(study, noisy[:, 1:])[0]
    noisy[:, 0] += 1e6
    value, _, trusted = run(study, noisy)
    np.testing.assert_allclose(value, others, atol=1e-9)
    assert not trusted.any()


def test_a_liar_within_the_bounds_has_the_weight_of_one_participant():
    study = example("meters")
    noisy, _ = noisy_run(study, 100, 60, np.random.default_rng(0))
    honest = run(study, noisy)[0]
    noisy[:, 0] = edge = 20 + 7.9 * study.sigma()
    assert (run(study, noisy)[0] - honest)[10:] == pytest.approx(edge / 100, rel=0.05)


def test_an_odd_participant_that_sways_the_estimate_is_counted_and_reported():
    study = make_study({"m": LEVEL})
    noisy, truth = noisy_run(study, 100, 60, np.random.default_rng(0))
    noisy[:, 0] += 500
    value, std, trusted = run(study, noisy)
    assert (np.abs(value - truth[:, 0] - 5) < 4 * std)[4:].all()
    assert not trusted[4:].any()


def test_whatever_the_bounds_allow_is_counted():
    study = make_study({"m": LEVEL | {"bounds": [[-10, 1e7]]}})
    noisy, truth = noisy_run(study, 100, 30, np.random.default_rng(0))
    noisy[:, 0] += 1e6
    value, std, trusted = run(study, noisy)
    assert (np.abs(value - truth[:, 0] - 1e4) < 4 * std).all()
    assert trusted.all()


def test_a_spike_that_the_bounds_allow_is_counted_at_its_step_and_no_longer():
    study = make_study({"m": LEVEL | {"bounds": [[-100, 100]]}})
    noisy, truth = noisy_run(study, 30, 40, np.random.default_rng(0))
    noisy[20, :2] += 40
    truth[20] += 80 / 30
    value, std, _ = run(study, noisy)
    assert (np.abs(value - truth[:, 0]) < 3 * std).all()


def test_a_spike_in_position_is_not_taken_for_speed():
    study = example("highway")
    noisy, _ = noisy_run(study, 30, 40, np.random.default_rng(0))
    expected, std, _ = run(study, noisy)
    noisy[20, 3] = 1e5
    assert (np.abs(run(study, noisy)[0] - expected) < 0.5 * std).all()


@pytest.mark.parametrize("start", [0, 30])
@pytest.mark.parametrize(
    ("movers", "count", "size"), [(1, 1, 30), (1, 1, 1e12), (1, 10, 30), (1, 10, 1000), (50, 50, 1e9)]
)
@pytest.mark.parametrize("shared", [False, True])
def test_an_honest_jump_or_a_far_start_is_tracked_at_once(shared, movers, count, size, start):
    study = make_study({"m": LEVEL | {"H": [[1]]}}, WEATHER) if shared else make_study({"m": LEVEL})
    noisy, truth = noisy_run(study, count, 50, np.random.default_rng(1))
    noisy[start:, :movers] += size
    truth[start:] += size * movers / count
    value, std, _ = run(study, noisy)
    assert (np.abs(value - truth[:, 0]) < 4 * std)[start + 4 * (size < 100) :].all()
    assert std[start + 4 :].max() < 1.5 * study.sigma() / np.sqrt(count)


@pytest.mark.parametrize("name", ["traffic", "highway"])
@pytest.mark.parametrize(
    ("movers", "start", "metres"), [(1, 40, 1e4), (30, 0, 5e6), (100, 0, 5e6), (100, 40, 1e9)]
)
def test_a_jump_in_position_is_not_taken_for_speed(name, movers, start, metres):
    study = example(name)
    noisy, _ = noisy_run(study, 100, 70, np.random.default_rng(0))
    expected, std, _ = run(study, noisy)
    noisy[start:, :movers] += metres
    assert (np.abs(run(study, noisy)[0] - expected) < 2 * std).all()


def test_a_jump_of_the_whole_fleet_moves_the_shared_state_so_newcomers_are_no_surprise():
    study = make_study({"m": LEVEL | {"H": [[1]]}}, WEATHER, forget_after=0)
    noisy, _ = noisy_run(study, 50, 40, np.random.default_rng(0))
    noisy[20:] += 1000
    fleet = FleetFilter(study)
    trusted = [fleet.step(rows, np.arange(50) + 50 * (t // 15)).trusted for t, rows in enumerate(noisy)]
    assert not trusted[20] and all(trusted[27:])


def hostile_study(seed, rng, radius):
    forget_after = int(rng.choice([2, 2**53]))
    if seed % 5 < 2:
        return random_study(rng, 2 * (seed % 5), radius=radius, forget_after=forget_after)
    return replace(example(("traffic", "highway", "meters")[seed % 5 - 2]), forget_after=forget_after)


def hostile_steps(study, rng):
    """(gap, reports, models, sigmas), where some or all participants send the worst numbers there are."""
    values = [0, 1e-300, 1e3, 1e8, 1e15, 1e40, 9e74, 1e76, 1e200, np.finfo(float).max, np.inf, np.nan]
    widths = np.array([len(model.readings) for model in study.models.values()])
    models = rng.integers(len(widths), size=rng.choice([1, 2, 3, 8, 40]))
    shape, liars = (len(models), widths.max()), rng.random(len(models)) < rng.choice([0.1, 0.5, 1])
    for _ in range(30):
        if rng.random() < 0.3 or not _:
            lies = rng.choice(values, shape) * rng.choice([-1, 1], shape)
        noisy = np.where(liars[:, None], lies, rng.normal(size=shape))
        noisy[np.arange(shape[1]) >= widths[models, None]] = np.nan
        sigmas = np.where(liars, rng.choice([0, 1e-300, 1e-100, 1e-9, 1, 1, 1e9, 1e70], len(models)), 1.0)
        yield rng.choice([0, 1000, 10**9, 2**50], p=[0.94, 0.02, 0.02, 0.02]), noisy, models, sigmas


def assert_sound(estimate):
    if estimate.participants:
        assert np.isfinite([*estimate.value, *estimate.covariance.flat, estimate.misfit]).all()
        assert (np.diag(estimate.covariance) >= -1e-12).all()


@pytest.mark.parametrize("seed", range(50))
def test_no_report_or_sigma_can_raise_or_spoil_the_arithmetic(seed):
    rng = np.random.default_rng(seed)
    fleet = FleetFilter(hostile_study(seed, rng, rng.choice([1, 2])))
    for gap, noisy, models, sigmas in hostile_steps(fleet.study, rng):
        fleet.skip(gap)
        assert_sound(fleet.step(noisy, None, models, sigmas))


@pytest.mark.parametrize("seed", range(25))
def test_no_masked_sum_can_raise_or_spoil_the_arithmetic(seed):
    rng = np.random.default_rng(seed)
    fleet = SumFilter(hostile_study(seed, rng, 1))
    for gap, noisy, models, _ in hostile_steps(fleet.study, rng):
        sums, heard = {}, rng.random(len(models)) < 0.8
        for index, (name, model) in enumerate(fleet.study.models.items()):
            if len(ids := np.flatnonzero(heard & (models == index))):
                sums[name] = ids, noisy[ids[0], : len(model.readings)]
        fleet.skip(gap)
        assert_sound(fleet.step(sums))


@pytest.mark.parametrize("lie", LIES)
def test_the_shared_state_recovers_from_a_fleet_of_nothing_but_liars(lie):
    study = example("highway")
    fleet = FleetFilter(study)
    for value in LIES[lie][:30]:
        fleet.step([value] * 5, range(-5, 0))
    noisy, truth = noisy_run(study, 50, 150, np.random.default_rng(0))
    value, std, trusted = track(fleet.step(rows) for rows in noisy)
    assert abs(value[-1] - truth[-1, 0]) < 4 * std[-1] < 10
    assert (np.abs(value - truth[:, 0]) < 5 * std)[trusted].all()
