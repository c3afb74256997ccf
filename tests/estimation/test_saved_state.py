"""Checkpoints and retuning, for both filters."""

import io
from dataclasses import replace

import numpy as np
import pytest

from dpfilter.estimation import FleetFilter
from dpfilter.estimation.sums.filter import SumFilter
from dpfilter_sdk import InputError, StateError
from estimation.dense import DenseFilter, fleet_run, noisy_run, random_study, track
from support import example

BOTH = pytest.mark.parametrize("kind", [FleetFilter, SumFilter])


def through_a_file(fleet):
    np.savez(file := io.BytesIO(), **fleet.state())
    with np.load(io.BytesIO(file.getvalue())) as arrays:
        return type(fleet).restore(fleet.study, arrays)


def feed(fleet, noisy):
    """Row i is participant i, and the study's models take turns."""
    study, ids = fleet.study, np.arange(len(noisy))
    models, sums, noisy = ids % len(study.models), {}, noisy.copy()
    for index, (name, model) in enumerate(study.models.items()):
        noisy[models == index, len(model.readings) :] = np.nan
        heard = (models == index) & np.isfinite(noisy[:, 0])
        sums[name] = ids[heard], noisy[heard, : len(model.readings)].sum(axis=0)
    return fleet.step(sums) if isinstance(fleet, SumFilter) else fleet.step(noisy, ids, models)


@BOTH
@pytest.mark.parametrize("seed", range(6))
def test_a_filter_restored_at_every_step_continues_bit_for_bit(kind, seed):
    rng = np.random.default_rng(seed)
    study = random_study(rng, seed % 3, radius=1, forget_after=2)
    width = max(len(model.readings) for model in study.models.values())
    steady, restored = kind(study), kind(study)
    for step in range(25):
        noisy = rng.normal(size=(40, width))
        noisy[rng.random(40) < 0.4] = np.nan
        noisy[:2] += [[1e3], [1e15 * rng.normal()]] if 8 < step < 16 else 0
        noisy += 100 * (step > 20)
        leaving, gap = rng.integers(2, 40, 2), int(step % 7 == 6)
        restored = through_a_file(restored)
        for each in (steady, restored):
            each.leave(leaving)
            each.skip(gap)
        np.testing.assert_equal(vars(feed(restored, noisy)), vars(feed(steady, noisy)))
    np.testing.assert_equal(restored.state(), steady.state())


@BOTH
def test_a_state_is_a_copy(kind):
    fleet = kind(example("highway"))
    feed(fleet, np.ones((3, 1)))
    state = fleet.state()
    copy = {name: array.copy() for name, array in state.items()}
    for each in (fleet, kind.restore(fleet.study, state)):
        feed(each, np.ones((3, 1)))
    np.testing.assert_equal(state, copy)


@BOTH
def test_a_state_of_another_format_or_study_is_refused(kind):
    study = example("traffic")
    state = kind(study).state()
    with pytest.raises(StateError, match="has format 2"):
        kind.restore(study, state | {"format": np.array(2)})
    with pytest.raises(StateError, match="does not fit this study"):
        kind.restore(example("highway"), state)
    with pytest.raises(StateError, match="'format' is missing"):
        kind.restore(study, {})


@BOTH
def test_retuning_to_the_same_study_changes_no_estimate(kind):
    study = example("highway")
    plain, retuned = kind(study), kind(study)
    for rows in noisy_run(study, 30, 20, np.random.default_rng(0), loss=0.3)[0]:
        retuned.retune(study)
        one, other = feed(retuned, rows), feed(plain, rows)
        np.testing.assert_equal([one.value, one.std], [other.value, other.std])


def test_retuned_dynamics_apply_from_the_next_step_to_what_is_known():
    old = example("highway")
    new = example("highway", ("0.98", "0.9"), ("[[0.15], [0.3]]", "[[0.5], [1]]"))
    fleet, dense = FleetFilter(old), DenseFilter(old)
    for step, rows in enumerate(noisy_run(old, 5, 20, np.random.default_rng(0))[0]):
        if step == 9:  # the dense filter predicts at the end of a step
            dense.study, dense.models = new, dict.fromkeys(dense.models, new.models["car"])
        if step == 10:
            fleet.retune(new)
        value, covariance, _ = dense.step({i: ("car", y, old.sigma()) for i, y in enumerate(rows)})
        estimate = fleet.step(rows)
        np.testing.assert_allclose([estimate.value, *estimate.covariance], [value, *covariance], rtol=1e-9)


@BOTH
@pytest.mark.parametrize("steps", [0, 30])
@pytest.mark.parametrize("change", ["names", "noise", "start", "no shared state", "a shared state"])
def test_the_fleet_stays_present_and_is_tracked_after_any_retuning(kind, steps, change):
    highway = example("highway")
    alone = replace(example("traffic", ('calibration = "kappa"', "")), name=highway.name)
    old, new = {
        "names": (example("highway", ("relative_speed", "other")), highway),
        "noise": (example("highway", ("D = [[0, 1]]", "D = [[1, 1]]")), highway),
        "start": (example("highway", ("[[1, 0], [0, 64]]", "[[0, 0], [0, 64]]")), highway),
        "no shared state": (highway, alone),
        "a shared state": (alone, highway),
    }[change]
    readings, truth = fleet_run(highway, 40, steps + 60, np.random.default_rng(0))
    fleet = kind(old)
    for rows in readings[:steps]:
        feed(fleet, rows)
    fleet.retune(new)
    assert fleet.participants == (40 if steps else 0)
    fleet = through_a_file(fleet)
    value, std, _ = track(feed(fleet, rows) for rows in readings[steps:])
    assert abs(value[-1] - truth[-1, 0]) < 5
    assert std[-1] < 2


@BOTH
def test_retuning_cannot_change_what_devices_use(kind):
    fleet = kind(study := example("traffic"))
    with pytest.raises(InputError, match="devices of model 'car'"):
        fleet.retune(example("traffic", ("rho = 100.0", "rho = 1.0")))
    assert fleet.study is study
