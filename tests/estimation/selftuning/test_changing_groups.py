"""Groups whose members fall silent, leave, return or move, against the simulated truth."""

import numpy as np
import pytest

from dpfilter import FleetFilter, replay
from dpfilter.results.estimate import Z95
from dpfilter_sdk import InputError
from rigs.tuning import bare, homes, noised

NAMES = list("abcd")
IDS = np.arange(400)
PLACES = IDS % 4


def sizes(estimate):
    return {name: each.participants for name, each in estimate.groups.items() if each.participants}


def table(estimate, names):
    """The groups' values, and their standard deviations."""
    return np.array([(estimate.groups[name].value[0], estimate.groups[name].std[0]) for name in names]).T


def settled(seed, steps=60):
    """A filter that has followed a fleet whose first group reads 10 more, and later readings with noise."""
    study, rng = bare(groups=NAMES), np.random.default_rng(seed)
    fleet, noisy = FleetFilter(study), noised(study, homes(rng, steps + 1, 400) + 10 * (PLACES == 0), rng)
    for row in noisy[:-1]:
        fleet.step(row, groups=PLACES)
    return fleet, noisy[-1]


def test_a_group_is_kept_through_any_silence_until_its_member_leaves():
    fleet = FleetFilter(bare(groups=["a", "b"]))
    fleet.step([1.0, 1.0, 1.0, np.nan], ["w", "x", "y", "z"], groups=["a", "a", "b", "b"])
    fleet.skip(11)
    assert fleet.participants == 0
    with pytest.raises(InputError, match="twice"):
        fleet.step([1.0, 1.0], ["x", "x"], groups="b")
    fleet.leave(iter(["w"]))
    fleet.retune(bare(groups=["c", "b", "a"]))
    fleet = FleetFilter.restore(fleet.study, fleet.state())
    assert sizes(fleet.step([1.0] * 5, iter("zyxwv"))) == {"a": 1, "b": 2}
    assert sizes(fleet.step([1.0, 1.0], ["x", "y"], groups=["c", None])) == {"b": 1, "c": 1}
    for _ in range(12):
        fleet.step([1.0], ["v"])
    assert sizes(fleet.step([1.0, 1.0], ["x", "y"])) == {"c": 1}


def test_a_state_without_assignments_or_sizes_goes_on_with_its_groups():
    """Release 2 saved neither."""
    fleet, row = settled(0, 12)
    state = {name: each for name, each in fleet.state().items() if not name.startswith("assigned.")}
    state.pop("signal0.present", None)
    older = FleetFilter.restore(fleet.study, state)
    np.testing.assert_equal(table(older.step(row), NAMES), table(fleet.step(row), NAMES))
    older.skip(11)
    assert sizes(older.step(row)) == dict.fromkeys(NAMES, 100)


@pytest.mark.parametrize(
    ("mechanism", "absent"),
    [("input", slice(60, None)), ("masked", slice(60, None)), ("input", slice(71))],
    ids=["vanishes", "vanishes from masked sums", "arrives"],
)
def test_the_other_groups_do_not_move_when_one_comes_or_goes(mechanism, absent):
    """Beside a run with the same noise in which that group reads like the rest, so that nothing jumps."""
    runs, groups = [], {str(who): NAMES[place] for who, place in enumerate(PLACES)}
    for gap in (0, 3):
        true = homes(np.random.default_rng(1), 80, 400) + gap * (PLACES == 0)
        true[absent, PLACES == 0] = np.nan
        estimates = replay(bare(), true, groups=groups, mechanism=mechanism, seed=1).estimates[68:]
        assert {each.participants for each in estimates} == {300, 400}
        runs.append(np.array([table(each, NAMES[1:]) for each in estimates]))
    assert (abs(runs[1][:, 0] - runs[0][:, 0]) < runs[0][:, 1]).all()


def test_a_forecast_allows_for_a_group_that_has_just_left():
    fleet, row = settled(2)
    before = table(fleet.forecast(1)[0], NAMES[1:])
    fleet.leave(IDS[PLACES == 0])
    (after,) = fleet.forecast(1)
    assert table(after, NAMES[1:])[0] == pytest.approx(before[0], abs=0.01)
    assert after.value[0] == pytest.approx(before[0].mean(), abs=0.01)
    restored, row = FleetFilter.restore(fleet.study, fleet.state()), np.where(PLACES == 0, np.nan, row)
    np.testing.assert_equal(table(restored.step(row), NAMES), table(fleet.step(row), NAMES))


def test_a_change_of_group_does_not_move_the_fleet():
    fleet, row = settled(3)
    twin = FleetFilter.restore(fleet.study, fleet.state())
    moved = fleet.step(row, groups=np.where(IDS < 40, 1, PLACES))
    assert moved.value == pytest.approx(twin.step(row).value, abs=0.05 * moved.std[0])


def test_the_bands_of_silent_groups_and_of_forecasts_hold():
    """Each group's mean has a white part that the privacy noise hides."""
    names, places, rng = list(map(str, range(40))), np.arange(800) % 40, np.random.default_rng(4)
    true = homes(rng, 110, 800) + 0.2 * rng.standard_normal((110, 40))[:, places]
    truth, study = true.reshape(110, 20, 40).mean(axis=1), bare(groups=names)
    fleet, noisy, inside, widths = FleetFilter(study), noised(study, true, rng), [], []
    for step in range(100):
        live = table(fleet.step(noisy[step], groups=places), names)[1]
        if step >= 30 and step % 3 == 0:
            silent, half = (FleetFilter.restore(study, fleet.state()) for _ in range(2))
            estimates = [
                (fleet.forecast(1)[0], 1, 40),
                (fleet.forecast(8)[-1], 8, 40),
                (silent.step(np.full(800, np.nan)), 1, 40),
                (half.step(np.where(places < 20, np.nan, noisy[step + 1])), 1, 20),
            ]
            inside.append([])
            for estimate, ahead, count in estimates:
                value, std = table(estimate, names[:count])
                inside[-1].append(np.mean(abs(value - truth[step + ahead, :count]) <= Z95 * std))
                widths.append(std.mean() / live[:count].mean())
    # A surprising report widens the live band, so at a single step that may be the wider one.
    assert (np.reshape(widths, (-1, 4)).mean(axis=0) > 1).all() and min(widths) > 0.95
    assert np.mean(inside, axis=0) == pytest.approx([0.955] * 4, abs=0.035)
