"""Those who take turns, report seldom, upload late or fall silent, in a study without matrices."""

import io

import numpy as np
import pytest

from dpfilter import FleetFilter, replay
from dpfilter.estimation.interface import LateReports, NoisySum, Reports
from dpfilter.estimation.selftuning.filter import SelfTuningFleet, SelfTuningSums
from dpfilter.kinds import kind_of
from dpfilter.kinds.base import Batch
from dpfilter.results.doubts import Doubt
from rigs.tuning import HOME, bare, judged, noised


def in_turns(turns, steps=70, count=96):
    """Light and heavy users' true readings, and the same with NaN outside each one's turn."""
    turn = np.arange(count) * turns // count
    true = np.linspace(2, 12, turns)[turn] * (
        1 + 0.05 * np.random.default_rng(0).standard_normal((steps, count))
    )
    return true, np.where(np.arange(steps)[:, None] % turns == turn, true, np.nan)


def late(study, ids, ago, values):
    ids, ago, values = (each.ravel() for each in np.broadcast_arrays(ids, ago, values))
    return LateReports(ids, ago, values[:, None], 0 * ids, np.full(len(ids), study.sigma()), 0 * ids - 1)


def restored(chosen):
    np.savez(file := io.BytesIO(), **chosen.state())
    with np.load(io.BytesIO(file.getvalue())) as arrays:
        return type(chosen).restore(chosen.study, dict(arrays))


@pytest.mark.parametrize(
    ("mechanism", "turns", "groups"),
    [("input", 2, None), ("input", 4, "within"), ("masked", 3, "within"), ("masked", 2, "whole")],
)
def test_light_and_heavy_users_who_take_turns_are_all_counted(mechanism, turns, groups):
    true, sent = in_turns(turns)
    group = np.arange(96) % 2 if groups == "within" else np.arange(96) // 48
    named = {"groups": {str(who): "ab"[each] for who, each in enumerate(group)}} if groups else {}
    estimates = replay(bare(), sent, mechanism=mechanism, seed=0, **named).estimates[30:]
    rmse, coverage = judged(estimates, true[30:].mean(axis=1))
    assert rmse < 0.37 and coverage > 0.9
    if groups:
        own = [each.groups["b"] for each in estimates]
        assert judged(own, true[30:, group == 1].mean(axis=1))[0] < 0.5
        assert Doubt.SILENT.sentence not in {each.doubt for each in own}


@pytest.mark.parametrize("mechanism", ["input", "masked"])
def test_turns_go_on_bit_for_bit_from_a_saved_state(mechanism):
    study, ids = bare(groups=["a", "b"], forget_after=1), np.arange(96)
    steady, other = (
        kind_of(study).mechanism(mechanism).start(study, {"home": 96}, np.random.default_rng(0)) for _ in "12"
    )
    for step, row in enumerate(in_turns(4, steps=16)[1]):
        other.filter = restored(other.filter)
        for run in (steady, other) if step % 5 == 4 else ():
            run.filter.hear_late(late(study, np.array([[200], [201]]), np.arange(5), 30.0))
        ours, theirs = (run(Batch(row[:, None], ids, ids[:0], ids % 2)) for run in (steady, other))
        np.testing.assert_equal((ours.value, ours.std), (theirs.value, theirs.std))
    np.testing.assert_equal(steady.filter.state(), other.filter.state())
    assert ours.participants == 98


def test_a_slow_rhythm_keeps_a_participant_and_short_visits_do_not():
    fleet, present = FleetFilter(bare(forget_after=2)), []
    for step in range(100):
        ids = [0] + [1] * (step % 8 == 0 and step <= 64)
        present.append(fleet.step([0.0] * len(ids), ids).participants)
    assert present == [2] * 3 + [1] * 5 + [2] * (57 + 18) + [1] * 17  # kept through one lost report
    fleet = FleetFilter(bare(forget_after=2))
    present = [fleet.step([0.0 if step % 20 < 3 else np.nan]).participants for step in range(80)]
    assert present == ([1] * 5 + [0] * 15) * 4


def test_daily_uploaders_count_for_what_they_use_between_their_uploads():
    study, rng, day = bare(statistic="sum", forget_after=3), np.random.default_rng(0), 24
    true = np.repeat([1.0, 9.0], [40, 60]) + np.sin(np.arange(7 * day) / day * 2 * np.pi)[:, None]
    sent, chosen, estimates = noised(study, true, rng), SelfTuningFleet(study), []
    for step, row in enumerate(sent):
        if day <= step < 4 * day:
            ids, ago = 40 + np.flatnonzero(np.arange(60) % day == step % day)[:, None], np.arange(day)
            chosen.hear_late(late(study, ids, ago, sent[step - 1 - ago, ids]))
        estimates.append(chosen.take(step, Reports(row[:40])))
    steady = slice(2 * day, 4 * day)
    assert {each.participants for each in estimates[steady]} == {100}
    rmse, coverage = judged(estimates[steady], true[steady].sum(axis=1))
    assert rmse < 70 and coverage > 0.85  # of 580; the punctual alone use 40
    assert estimates[6 * day].participants == 40


def test_a_repeat_that_comes_late_changes_nothing():
    chosen = SelfTuningFleet(study := bare())
    for step in range(5):
        chosen.take(step, Reports([1.0, 2.0, 3.0]))
    before = restored(chosen).state()
    chosen.hear_late(late(study, np.arange(3)[:, None], np.arange(3), 50.0))
    np.testing.assert_equal(chosen.state(), before)


def test_a_masked_sum_is_not_trusted_if_most_are_always_late():
    chosen = SelfTuningSums(study := bare(statistic="sum"))
    for step in range(12):
        if step == 10:
            chosen.hear_late(late(study, np.arange(20, 100)[:, None], np.arange(10), np.nan))
        estimate = chosen.take(step, Reports(sums={"home": NoisySum(np.arange(20), np.array([100.0]))}))
    assert (estimate.participants, estimate.doubt) == (100, Doubt.UNCOVERED.sentence)
    assert estimate.std[0] > 300


def test_only_the_group_that_goes_silent_is_doubted_and_each_time_within_three_steps():
    study, rng = bare(groups=["stops", "turns", "lossy", "steady"]), np.random.default_rng(0)
    fleet, groups, doubted = FleetFilter(study), np.repeat(range(4), [10, 10, 4, 30]), []
    for step in range(80):
        lost = (groups == 0) & (20 <= step < 40 or 60 <= step < 64)
        lost |= (groups == 1) & (step % 4 > 0) | (groups == 2) & (rng.random(54) < 0.5)
        estimate = fleet.step(np.where(lost, np.nan, noised(study, np.ones(54), rng)), groups=groups)
        each = {"fleet": estimate, **estimate.groups}
        if step == 63:
            ahead = fleet.forecast(1)[0].groups
            assert ahead["stops"].doubt == Doubt.SILENT.sentence and ahead["steady"].trusted
        doubted += [(name, step) for name in each if each[name].doubt == Doubt.SILENT.sentence]
    assert doubted == [("stops", step) for step in (*range(22, 40), 62, 63)]


def test_impossible_reports_are_held_against_their_own_group():
    study = bare(groups=["a", "b"], models={"home": HOME})
    estimate = FleetFilter(study).step([1e9] * 4 + [0.0] * 8, groups=["a"] * 6 + ["b"] * 6)
    assert estimate.groups["a"].doubt == Doubt.REFUSED.sentence
    assert estimate.groups["b"].trusted and not estimate.trusted
