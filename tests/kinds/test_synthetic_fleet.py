from itertools import islice

import numpy as np
import pytest

from dpfilter import simulate
from dpfilter.kinds.fleet.synthetic import Jump, synthetic_fleet, synthetic_table
from dpfilter_sdk import InputError
from simulation.studies import mixed
from support import example


def test_readings_have_the_models_moments():
    study = mixed(("B = [[0.6]]", "B = [[0]]"), ("P0 = [[0.5]]", "P0 = [[0]]"))
    readings, truth = synthetic_table(study, 200_000, 2, seed=0)
    small, wide = readings[:, :100_000], readings[0, 100_000:]
    assert np.isnan(small[:, :, 1]).all()
    assert small[:, :, 0].mean(axis=1) == pytest.approx([2 + 1, 0.4 * 2 + 0.5], abs=0.02)
    # Across the two steps: A P0 + B D' = 0.4 + 0.5.
    assert np.cov(small[:, :, 0]) == pytest.approx(np.array([[1.5, 0.9], [0.9, 1.66]]), abs=0.03)
    assert np.cov(wide.T) == pytest.approx(np.array([[1.16, 1.0], [1.0, 1.09]]), abs=0.03)
    assert truth[:, 0] == pytest.approx([1 + 1, 0.4 + 0.5], abs=0.02)


@pytest.mark.parametrize("statistic", ["mean", "sum"])
def test_the_truth_covers_exactly_those_who_are_present(statistic):
    """Constants that are read without error, so that the last reports give the statistic."""
    study = example(
        "stable",
        ("A = [[0.9]]", "A = [[1]]"),
        ("0.4472135954999579", "0"),
        ("[[0, 0.1]]", "[[0, 0]]"),
        ('statistic = "sum"', f'statistic = "{statistic}"\nforget_after = 2'),
    )
    fleet = synthetic_fleet(study, {"unit": 4}, np.random.default_rng(0), loss=0.7, churn=0.1)
    latest, gone, empty = {}, set(), 0
    for step, (batch, truth) in enumerate(islice(fleet, 300)):
        gone |= set(batch.left)
        assert not gone & set(batch.ids)
        latest |= {i: (step, y) for i, (y,) in zip(batch.ids, batch.readings, strict=True) if np.isfinite(y)}
        present = [y for i, (last, y) in latest.items() if step - last <= 2 and i not in gone]
        empty += not present
        expected = getattr(np, statistic)(present) if present else np.nan
        assert truth[0] == pytest.approx(expected, nan_ok=True)
    assert empty and len(gone) == pytest.approx(300 * 4 * 0.1, rel=0.3)


@pytest.mark.parametrize("mechanism", ["input", "masked"])
def test_the_filter_and_the_truth_agree_on_who_is_present(mechanism):
    """Each participant adds 1 to a sum, so the truth is a head count."""
    study = example(
        "stable",
        ("A = [[0.9]]", "A = [[1]]\nbounds = [[0, 2]]"),
        ("0.4472135954999579", "0"),
        ("x0 = [0]", "x0 = [1]"),
        ("P0 = [[1]]", "P0 = [[0]]"),
        ('statistic = "sum"', 'statistic = "sum"\nforget_after = 2'),
    )
    result = simulate(study, 5, 150, mechanism=mechanism, loss=0.7, churn=0.1, seed=0)
    assert np.array_equal(np.nan_to_num(result.truth[..., 0]), result.participants)
    assert set(result.participants.flat) == set(range(6))


def test_a_change_moves_the_named_state_at_its_step():
    def truth(*changes):
        fleet = synthetic_fleet(mixed(), {"small": 1, "wide": 1}, np.random.default_rng(0), changes=changes)
        return np.array([value[0] for _, value in islice(fleet, 4)])

    assert truth(Jump(2, "weather", 8)) - truth() == pytest.approx([0, 0, 8, 4])
    assert truth(Jump(2, "trend", 8)) - truth() == pytest.approx([0, 0, 0, 0.5 * 8 / 2])


def test_an_unstable_model_stops_before_it_overflows():
    with pytest.raises(InputError, match="simulate fewer steps"):
        synthetic_table(example("stable", ("A = [[0.9]]", "A = [[1e9]]")), 2, 100, seed=0)
