"""`increase` on neighbouring streams of use: what the values show of the difference."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.observing.combiners import combiners_for
from dpfilter_sdk.observing.register import MEMORY
from rigs.tickets import grouped
from support import example

NAN, TURN = math.nan, 256
PLAIN = grouped()
LASTING = Study.loads(PLAIN.text + "lasting = 1.0\nlasting_cycle = 4\n")
EVENTS = example("events")
SEEDS = st.integers(0, 2**32)


def values(steps, study=PLAIN, **options):
    """`steps` has a list of readings for each step."""
    (combiner,) = combiners_for(study, study.model_name(None), "increase", **options)
    found = []
    for step, readings in enumerate(steps):
        for reading in readings:
            combiner.add(step, float(reading))
        found.append(combiner.take())
    return np.array(found)


@pytest.mark.parametrize("options", [{}, {"modulus": 65536}], ids=str)
@pytest.mark.parametrize("each", [1, 2, 3, 9])
@pytest.mark.parametrize(
    ("readings", "use"),
    [
        ([40482.8, 0, 40482.9], 0.1),
        ([100.0, 100.4, 100.0, 100.4, 100.5], 0.5),
        ([7, *[0] * (MEMORY - 1), 8, 9], 2),
        ([100, 103, 1, 3], 5),  # a reset
    ],
)
def test_a_reading_that_is_too_low_adds_nothing_and_loses_nothing(readings, use, each, options):
    steps = [readings[at : at + each] for at in range(0, len(readings), each)]
    assert np.nansum(values(steps, **options)) == pytest.approx(use)


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([[250, 255], [3], [60, 120, 180, 240, 44]], [5, 4, 297]),
        ([[250], [0], [0], [7]], [NAN, 6, 0, 7]),  # it lands on 0
        ([[250, 0, 251], [0], [253]], [1, 0, 2]),  # 0 is false, as the next reading shows
        ([[120], [-128], [-120]], [NAN, 8, 8]),  # a signed register
        ([[1], [], [9], [], [20, 22]], [NAN, NAN, NAN, NAN, 2]),  # it may have turned in a gap
        (
            [[10], [], [200, 215], [240], [250], [5], [30]],
            [NAN, NAN, 15, 25, 10, 11, 25],
        ),  # past its old peak
        ([[10], [], [0], [50], [100], [150], [200], [250], [0]], [NAN, NAN, NAN, *[50] * 5, 6]),
        ([[1.7e308], [-1.7e308]], [NAN, 0]),
    ],
)
def test_a_register_that_wraps(steps, expected):
    np.testing.assert_array_equal(values(steps, modulus=TURN), expected)


def test_a_counter_of_events_that_wraps_loses_none():
    assert values([[250], [], [4]], EVENTS, modulus=TURN).tolist() == [0, 0, 10]
    with pytest.raises(InputError, match="whole number"):
        values([], EVENTS, modulus=0.5)


def meter(rng, count=120):
    """The use before each of two readings a step, and which steps are read."""
    return rng.integers(0, 12, (count, 2)) * (rng.random((count, 2)) < 0.7), rng.random(count) > 0.1


def levels(use, start):
    return (start + use.cumsum()).reshape(use.shape)


def read(register, when):
    return [row if yes else [] for row, yes in zip(register, when, strict=True)]


def apart(one, other):
    assert (np.isnan(one) == np.isnan(other)).all()
    return np.nan_to_num(other - one)


@given(SEEDS, st.sampled_from([None, TURN]), st.sampled_from([PLAIN, LASTING]))
def test_a_change_in_a_sound_registers_use_is_not_magnified_by_wraps_or_gaps(seed, modulus, study):
    use, when = meter(rng := np.random.default_rng(seed))
    change = rng.integers(0, 12, use.shape) * (rng.random(use.shape) < 0.05)
    registers = [levels(each, rng.integers(TURN)) % (modulus or 10**9) for each in (use, use + change)]
    found = apart(*(values(read(each, when), study, modulus=modulus) for each in registers))
    assert np.linalg.norm(found) <= np.linalg.norm(change.sum(axis=1)) + 1e-9


@given(SEEDS)
def test_a_habit_stays_in_its_place_after_a_gap(seed):
    use, when = meter(rng := np.random.default_rng(seed))
    habit = np.tile(rng.integers(0, 9, (4, 2)), (30, 1))
    one, other = (values(read(levels(each, 0), when), LASTING) for each in (use, use + habit))
    present = ~np.isnan(one)
    assert present.tolist() == [False, *(when[1:] & when[:-1])]
    np.testing.assert_array_equal(apart(one, other)[present], habit.sum(axis=1)[present])


@given(SEEDS, st.sampled_from(["zero", "stale", "reset"]))
def test_use_in_one_step_shows_once_however_often_the_fault_returns(seed, fault):
    use, _ = meter(rng := np.random.default_rng(seed))
    use[9::10, 1] += 500 * (fault == "reset")  # so that no reset comes at a level that is soon regained
    change = np.zeros_like(use)
    change[rng.integers(1, 60), rng.integers(2)] = 5
    places = np.arange(20, use.size, 20) + rng.integers(0, 2, 11)

    def faulty(register):
        for at in places:
            if fault == "reset":
                register[at:] -= register[at]
            else:
                register[at] = 0 if fault == "zero" else register[at - 3]
        return register.reshape(use.shape)

    found = apart(*(values(faulty(levels(each, 3).ravel())) for each in (use, use + change)))
    assert np.abs(found).sum() in ((0, 5) if fault == "reset" else (5,))


@given(SEEDS)
def test_false_zeros_of_a_register_that_wraps_soon_stop_showing_its_level(seed):
    rng = np.random.default_rng(seed)
    use = 2 * rng.integers(0, 12, (400, 1))  # an odd register, which never lands on 0
    change = 4 * (np.arange(400)[:, None] == 1)
    zeros = (np.arange(400) % 7 == 6)[:, None]
    start = 1 + 2 * rng.integers(TURN)
    found = apart(
        *(
            values(np.where(zeros, 0, levels(each, start) % TURN), modulus=TURN)
            for each in (use, use + change)
        )
    )
    assert found[1] == 4 and not found[15:].any()
