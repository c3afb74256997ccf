"""FleetFilter against a dense filter, and its rules for presence and arguments."""

import numpy as np
import pytest

from dpfilter import FleetFilter
from dpfilter.estimation.fleet import bank, shared
from dpfilter_sdk import InputError
from estimation.dense import DenseFilter, World, make_study, noisy_run, random_study
from support import example

NOBODY = np.empty((0, 1))


def churning(study, rng, count, steps, loss, turnover, fleet, vary=False):
    """Yield the estimates of `fleet` and of the dense filter, on data that follow the study."""
    dense, world, names = DenseFilter(study), World(study, rng), list(study.models)
    width = max(len(model.readings) for model in study.models.values())
    members = {}
    for step in range(steps):
        leaving = [who for who in members if rng.random() < turnover]
        for each in (fleet, dense):
            each.leave(leaving[::2])  # the others just fall silent
        members = {who: name for who, name in members.items() if who not in leaving}
        while len(members) < count:
            members[int(rng.integers(2**63))] = names[rng.integers(len(names))]
        world.keep(dense.models)
        wanted = {who: name for who, name in members.items() if rng.random() > loss or not step}
        reports, noisy = {}, np.full((len(wanted), width), np.nan)
        for row, (who, y) in enumerate(world.step(wanted)[0].items()):
            sigma = study.sigma(wanted[who]) * (rng.choice([1, 3, 1e9]) if vary else 1)
            y = y + sigma * rng.normal(size=len(y))
            y[1:][rng.random(len(y) - 1) < loss] = np.nan
            reports[who], noisy[row, : len(y)] = (wanted[who], y, sigma), y
        models, sigmas = ([report[i] for report in reports.values()] for i in (0, 2))
        yield fleet.step(noisy, list(reports), models, sigmas if vary else None), dense.step(reports)


@pytest.mark.parametrize("shared", [0, 2])
@pytest.mark.parametrize("seed", range(10))
def test_agrees_with_a_textbook_filter_on_random_models(seed, shared):
    rng = np.random.default_rng(seed)
    study = random_study(rng, shared, forget_after=2, statistic=("mean", "sum")[seed % 2])
    for estimate, expected in churning(study, rng, 4, 30, 0.3, 0.05, FleetFilter(study), vary=seed > 5):
        value, covariance, present = expected
        assert estimate.participants == present
        np.testing.assert_allclose(estimate.value, value, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(estimate.covariance, covariance, rtol=1e-9, atol=1e-9)


def distances(pairs):
    """From the dense filter: the estimates' RMS distance in deviations, and the widths' largest one."""
    pairs = [(e.value, e.std, value, np.sqrt(np.diag(P))) for e, (value, P, _) in pairs]
    value, std, dense_value, dense_std = np.array(pairs).transpose(1, 0, 2)
    return np.sqrt(np.mean(((value - dense_value) / dense_std) ** 2)), np.abs(std / dense_std - 1).max()


def test_a_hundred_cars_with_loss_and_churn_stay_near_the_joint_filter():
    study, rng = example("highway"), np.random.default_rng(1)
    error, width = distances(churning(study, rng, 100, 100, 0.3, 0.02, FleetFilter(study)))
    print(f"{error:.1e} deviations, widths within {width:.1e}")
    assert error < 0.02
    assert width < 0.02


def test_the_extra_factors_are_what_keeps_the_band_right(monkeypatch):
    monkeypatch.setattr(shared, "EXTRA_FACTORS", 0)
    study, rng = example("highway"), np.random.default_rng(1)
    assert distances(churning(study, rng, 40, 100, 0.3, 0.01, FleetFilter(study)))[1] > 0.02


@pytest.mark.parametrize("seed", range(4))
def test_several_models_with_a_shared_state_stay_near_the_joint_filter(seed):
    rng = np.random.default_rng(seed)
    study = random_study(rng, 2, radius=1.0, forget_after=3)
    error, width = distances(churning(study, rng, 40, 30, 0.3, 0.03, FleetFilter(study)))
    assert error < 0.02
    assert width < 0.02


@pytest.mark.parametrize("name", ["traffic", "highway"])
def test_chunks_do_not_change_the_estimate(name, monkeypatch):
    study, rng = example(name), np.random.default_rng(0)
    sigmas = study.sigma() * rng.uniform(1, 2, 700)
    noisy, _ = noisy_run(study, 700, 20, rng, loss=0.2)
    noisy[5:, 600] += 1e5
    runs = []
    for numbers in (10**9, 1):
        monkeypatch.setattr(bank, "CHUNK_NUMBERS", numbers)
        fleet = FleetFilter(study)
        runs.append([(e.value, e.std) for e in (fleet.step(rows, sigmas=sigmas) for rows in noisy)])
    np.testing.assert_allclose(*runs, rtol=1e-9)


def test_the_order_of_rows_changes_no_bit():
    study, rng = example("highway"), np.random.default_rng(0)
    ids, ordered, shuffled = np.array([f"car {i}" for i in range(50)]), FleetFilter(study), FleetFilter(study)
    for rows in noisy_run(study, 50, 10, rng, loss=0.3)[0]:
        order = rng.permutation(50)
        assert ordered.step(rows, ids).value == shuffled.step(rows[order], ids[order]).value


def test_a_participant_is_present_from_its_first_report_until_it_leaves_or_is_forgotten():
    fleet = FleetFilter(example("highway"))  # forget_after = 3
    first = fleet.step([[np.nan]], ["a"])
    assert first.participants == 0
    assert np.isnan(first.value).all()
    estimate = fleet.step([[1.0], [2.0], [np.inf]], ["a", "b", "c"])
    assert (estimate.participants, estimate.reports) == (2, 2)
    assert [fleet.step([[1.0]], ["a"]).participants for _ in range(4)] == [2, 2, 2, 1]
    fleet.leave(["a", "never seen"])
    assert fleet.step(NOBODY).participants == 0


def test_who_returns_or_changes_its_model_starts_afresh():
    study = random_study(np.random.default_rng(0), forget_after=1)
    width = max(len(model.readings) for model in study.models.values())
    row = np.array([[1.0] + [np.nan] * (width - 1)])
    expected = FleetFilter(study).step(row, [7], "b")
    for model, gap in (("a", 0), ("b", 2)):
        fleet = FleetFilter(study)
        fleet.step(2 * row, [7], model)
        fleet.skip(gap)
        estimate = fleet.step(row, [7], "b")
        assert estimate.participants == 1
        np.testing.assert_array_equal(estimate.value, expected.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noisy": [[1.0, 2.0]]}, r"shape \(participants, 1\)"),
        ({"noisy": [["fast"]]}, "real numbers"),
        ({"noisy": [[1.0], [2.0, 3.0]]}, "real numbers"),
        ({"noisy": [[1.0], [2.0]], "ids": [4, 4]}, "listed twice"),
        ({"noisy": [[1.0]], "ids": [1, 2]}, "one entry for each"),
        ({"noisy": [[1.0]], "ids": [1.5]}, "string or a 64-bit integer"),
        ({"noisy": [[1.0]], "models": ["bus"]}, "one of 'car'"),
        ({"noisy": [[1.0]], "sigmas": [np.nan]}, "sigmas must lie"),
        ({"noisy": [[1.0]], "sigmas": -1}, "sigmas must lie"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_the_filter_as_it_was(arguments, message):
    fleet = FleetFilter(example("highway"))
    fleet.step([[1.0]])
    before = fleet.state()
    with pytest.raises(InputError, match=message):
        fleet.step(**arguments)
    np.testing.assert_equal(fleet.state(), before)


def test_an_event_study_is_refused():
    with pytest.raises(InputError, match="event study"):
        FleetFilter(example("events"))


@pytest.mark.parametrize("steps", [-1, 1.5, 2**63])
def test_a_bad_gap_is_refused(steps):
    with pytest.raises(InputError, match="whole number"):
        FleetFilter(example("traffic")).skip(steps)


def test_a_masked_entry_is_missing():
    study = make_study({"m": {"A": [[1]], "B": [[0]], "C": [[1]], "L": [[1]], "x0": [0], "P0": [[1e6]]}})
    estimate = FleetFilter(study).step(np.ma.masked_equal([[10.0], [0.0]], 0))
    assert (estimate.reports, estimate.value[0]) == (1, pytest.approx(10, abs=0.01))
