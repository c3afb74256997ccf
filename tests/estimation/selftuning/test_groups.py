"""Groups' estimates, beside each group's plain mean."""

import numpy as np
import pytest

from dpfilter import FleetFilter, replay
from dpfilter_sdk import InputError
from rigs.tuning import HOME, bare, homes, judged, noised, swings

NAMES = ["north", "south", "Zürich", "東", "=west"]
PLACES = np.arange(100) % 5


@pytest.mark.parametrize(
    ("mechanism", "loss", "gain"), [("input", 0, 0.35), ("input", 0.2, 0.35), ("masked", 0.2, 0.2)]
)
def test_groups_borrow_the_fleets_movement_and_keep_their_own_level(mechanism, loss, gain):
    rng = np.random.default_rng(0)
    true = homes(rng, 400, 100, 5 + 2 * swings(rng, 400, 1, 0.9)[:, 0]) * (1 + PLACES / 10) + 8 * (
        PLACES == 0
    )
    groups = {str(who): NAMES[place] for who, place in enumerate(PLACES)}
    result = replay(bare(), true, groups=groups, mechanism=mechanism, loss=loss, skip=100, seed=0)
    assert result.groups.overall.rmse < 2 * gain * result.groups.plain.rmse
    assert 0.91 < result.groups.overall.coverage < 0.995
    assert min(each.coverage for each in result.groups.each.values()) > 0.87
    north = np.mean([each.groups["north"].value[0] for each in result.estimates[100:]])
    assert north == pytest.approx(true[100:, PLACES == 0].mean(), abs=0.2)


@pytest.mark.parametrize("statistic", ["mean", "sum"])
def test_the_groups_add_up_to_the_fleet_even_at_the_bounds(statistic):
    study = bare(models={"home": HOME | {"bounds": [[0, 9]]}}, groups=NAMES, statistic=statistic)
    rng, fleet = np.random.default_rng(1), FleetFilter(study)
    for _ in range(30):
        reports = np.where(rng.random(100) < 0.3, np.nan, noised(study, 2.0 * PLACES, rng))
        for estimate in (fleet.step(reports, groups=PLACES), fleet.forecast(2)[-1]):
            sizes = [each.participants for each in estimate.groups.values()]
            values = [each.value[0] for each in estimate.groups.values()]
            assert sum(sizes) == estimate.participants
            assert min(values) >= 0
            total = sum(values) if statistic == "sum" else np.average(values, weights=sizes)
            assert total == pytest.approx(estimate.value[0])


def test_an_empty_group_a_group_of_one_and_a_participant_in_none():
    study, rng = bare(groups=["many", "one", "empty"]), np.random.default_rng(2)
    fleet, true = FleetFilter(study), np.array([*[5.0] * 50, 30, 5])
    for _ in range(200):
        estimate = fleet.step(noised(study, true, rng), groups=[*["many"] * 50, "one", None])
    assert [each.participants for each in (*estimate.groups.values(), estimate)] == [50, 1, 0, 52]
    assert np.isnan(estimate.groups["empty"].value).all()
    one = estimate.groups["one"]
    assert abs(one.value - 30) < 3 * one.std < 2 * study.sigma()


def test_a_retuned_study_may_add_and_reorder_groups_but_not_drop_one():
    study, rng = bare(groups=["a", "b"]), np.random.default_rng(3)
    fleet, true = FleetFilter(study), np.repeat([0.0, 10.0, 20.0], 40)
    for _ in range(80):
        before = fleet.step(noised(study, true[:80], rng), groups=np.repeat(["a", "b"], 40))
    fleet.retune(bare(groups=["c", "b", "a"]))
    kept = fleet.step(noised(study, true[:80], rng))
    assert kept.groups["b"].std < 1.3 * before.groups["b"].std
    for _ in range(5):
        after = fleet.step(noised(study, true, rng), groups=np.repeat(["a", "b", "c"], 40))
    assert [each.value[0] for each in after.groups.values()] == pytest.approx([20, 10, 0], abs=2)
    with pytest.raises(InputError, match="lacks 'c'"):
        fleet.retune(study)


def test_a_groups_forecast_follows_its_own_day():
    study, rng = bare(cycles=[12], groups=["homes", "offices"]), np.random.default_rng(4)
    working, places = 3.0 * (np.arange(252) % 12 > 5), np.arange(200) % 2
    true = homes(rng, 252, 200, np.full(252, 5.0)) + np.outer(working, 2 * places - 1)
    fleet = FleetFilter(study)
    for row in noised(study, true[:240], rng):
        fleet.step(row, groups=places)
    rmse, coverage = judged(
        [each.groups["offices"] for each in fleet.forecast(12)], true[240:, 1::2].mean(axis=1)
    )
    assert rmse < 0.4
    assert coverage > 0.8


def test_an_unknown_group_is_refused_and_changes_nothing():
    fleet = FleetFilter(bare(groups=NAMES))
    with pytest.raises(InputError, match="'east'"):
        fleet.step([1.0, 2.0], groups=["north", "east"])
    assert fleet.participants == 0
    assert fleet.step([1.0], groups=["Zu\u0308rich"]).groups["Zürich"].participants == 1
