"""A step's value, and how far a change in the readings can move it."""

import math
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpfilter_sdk.observing.combiners import FOR_EVENTS, FOR_READINGS, LONGEST_GAP

LARGEST, NAN = sys.float_info.max, math.nan


def values(kind, steps):
    """`steps` maps each step to its readings."""
    combiner, found = kind(), []
    for step, readings in steps.items():
        for reading in readings:
            combiner.add(step, float(reading))
        found.append(combiner.take())
    return found


@pytest.mark.parametrize(
    ("combine", "steps", "expected"),
    [
        ("mean", {0: [1, 2, 6], 1: [], 2: [5]}, [3, NAN, 5]),
        ("last", {0: [1, 2, 6], 1: [], 2: [5]}, [6, NAN, 5]),
        ("sum", {0: [1, 2, 6], 1: [], 2: [5]}, [9, NAN, 5]),
        ("sum", {0: [1e17, 1, -1e17], 1: [LARGEST] * 2, 2: [-LARGEST] * 2}, [1, LARGEST, -LARGEST]),
        ("mean", {0: [LARGEST] * 3, 1: [5e-324]}, [LARGEST, 5e-324]),
        ("increase", {0: [100], 1: [101, 103], 2: [103]}, [NAN, 3, 0]),
        ("increase", {0: [100, 102], 1: [105, 1, 4], 2: [0], 3: [2]}, [2, 6, 0, 2]),  # two resets
        ("increase", {0: [100], 3: [105, 106], 4: [107]}, [NAN, 2, 1]),  # shared among three steps
        ("increase", {0: [100], LONGEST_GAP + 1: [900], LONGEST_GAP + 2: [901]}, [NAN, NAN, 1]),
        ("increase", {9: [100], 5: [101]}, [NAN, 1]),  # the clock was set back
        ("increase", {0: [-LARGEST, LARGEST]}, [LARGEST]),
    ],
)
def test_a_steps_value(combine, steps, expected):
    np.testing.assert_array_equal(values(FOR_READINGS[combine], steps), expected)


def test_an_event_source_always_has_a_whole_count():
    assert values(FOR_EVENTS["sum"], {0: [1, 1], 1: []}) == [2, 0]
    assert values(FOR_EVENTS["increase"], {0: [7], 1: [], 2: [10], 999: [11]}) == [0, 0, 3, 1]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=9))
def test_the_mean_is_rounded_once(readings):
    exact = sum(map(Fraction, readings)) / len(readings)
    assert values(FOR_READINGS["mean"], {0: readings}) == [float(exact)]


@pytest.mark.parametrize("combine", FOR_READINGS)
def test_one_changed_reading_moves_the_values_as_little_as_the_docs_say(combine):
    rng, worst = np.random.default_rng(0), 0.0
    for _ in range(1500):
        steps = np.sort(rng.integers(0, 6, 8))
        ours = rng.integers(0, 4, 8).cumsum() + 0.0
        theirs, change = ours.copy(), rng.choice([-5, -0.25, 0.25, 5])
        theirs[rng.integers(8)] += change
        one, other = (
            np.array(values(FOR_READINGS[combine], {step: each[steps == step] for step in steps.tolist()}))
            for each in (ours, theirs)
        )
        assert (np.isnan(one) == np.isnan(other)).all()
        worst = max(worst, np.linalg.norm(np.nan_to_num(one - other)) / abs(change))
    assert worst == pytest.approx(math.sqrt(2) if combine == "increase" else 1)
