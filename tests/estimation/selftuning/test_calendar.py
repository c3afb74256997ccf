"""Cycles that follow the local clock, holidays, and cycles as long as a year."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

from dpfilter import FleetFilter, replay
from dpfilter_sdk import InputError
from rigs.calendars import study_with, use

ZONE, HOLIDAY = "America/New_York", date(2024, 3, 13)  # the clocks changed on the 10th
TIMES = pd.date_range("2024-02-24", periods=8 * 20, freq="3h", tz="UTC")
HOURS = pd.date_range("2024-03-04", periods=24 * 8, freq="h", tz="UTC")


def fed(fleet, values):
    for value in values:
        fleet.step(np.atleast_1d(value)[:, None], groups=fleet.study.groups or None)
    return fleet


def forecast(fleet, steps):
    return np.array([each.value[0] for each in fleet.forecast(steps)])


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_the_fleet_and_its_groups_are_forecast_across_a_change_of_the_clocks():
    hour = np.asarray(HOURS.tz_convert(ZONE).hour)
    values = 5 + np.cos((hour[:, None] - [7, 19]) * np.pi / 12) * [3, 1]
    errors = []
    for calendar in ({"timezone": ZONE}, {}):
        study = study_with(cycles=[24], groups=["early", "late"], **calendar)
        made = fed(FleetFilter(study, start=HOURS[0]), values[:144]).forecast(48)[24:]
        groups = [[each.groups[name].value[0] for name in study.groups] for each in made]
        errors.append(
            [rms([each.value[0] for each in made] - values[168:].mean(axis=1)), rms(groups - values[168:])]
        )
    assert (np.array(errors[0]) < 0.5 * np.array(errors[1])).all()
    assert errors[0][0] < 0.04


@pytest.mark.parametrize("mechanism", ["input", "masked"])
def test_a_first_holiday_is_forecast_like_a_sunday_in_a_table_of_local_times(mechanism):
    local = TIMES.tz_convert(ZONE)
    table = pd.DataFrame({"a": use(local, [HOLIDAY]), "b": use(local, [HOLIDAY])}, local.tz_localize(None))
    study = study_with(10_800, timezone=ZONE, holidays=[HOLIDAY])
    result = replay(study, table.rename_axis("time"), ahead=8, seed=0, mechanism=mechanism)
    that_day = local.date == HOLIDAY
    assert result.first_step == TIMES[0].timestamp() / 10_800
    assert rms((result.value - result.truth)[that_day]) < 0.25 * rms((use(local) - table.a)[that_day])


def test_holidays_come_to_differ_from_sundays():
    days = pd.date_range("2024-01-01", periods=200, tz="UTC")
    holiday = np.arange(200) % 18 == 1
    values = np.where(holiday, 2.0, np.where(days.day_of_week > 4, 3.0, 5.0))
    fleet = FleetFilter(study_with(86_400, holidays=list(days.date[holiday])), start=days[0])
    assert forecast(fed(fleet, values[:193]), 7) == pytest.approx(values[193:], abs=0.15)


def test_a_calendar_is_added_and_removed_without_losing_what_was_learned():
    values, plain = use(TIMES.tz_convert(ZONE)), study_with(10_800)
    fleet = fed(FleetFilter(plain), values[:100])
    before = forecast(fleet, 12)
    fleet.retune(study_with(10_800, timezone=ZONE, holidays=[HOLIDAY]), start=TIMES[0].timestamp())
    assert forecast(fleet, 12) == pytest.approx(before)
    assert forecast(fed(fleet, values[100:101]), 11) == pytest.approx(before[1:], abs=0.05)
    before = forecast(fed(fleet, values[101:134]), 6)  # past the change of the clocks
    fleet.retune(plain)
    assert forecast(fleet, 6) == pytest.approx(before)


def test_a_restored_filter_goes_on_bit_for_bit():
    study = study_with(10_800, timezone=ZONE, holidays=[date(2024, 3, 11)], groups=["a"])
    values = use(TIMES.tz_convert(ZONE))[116:136]
    straight, restored = (FleetFilter(study, start=TIMES[116]) for _ in range(2))
    for value in values:
        restored = FleetFilter.restore(study, fed(restored, [value]).state())
        assert forecast(restored, 3).tolist() == forecast(fed(straight, [value]), 3).tolist()


def test_without_times_the_calendar_is_left_out_and_that_is_said():
    study, values = study_with(timezone=ZONE), np.ones((3, 2))
    assert any("has no dates" in note for note in replay(study, values).notes)
    with pytest.warns(UserWarning, match="no `start`"):
        FleetFilter(study).step([1.0])


@pytest.mark.parametrize("start", [datetime(2024, 1, 1), "2024-01-01", float("nan"), 1.7e12, True])
def test_a_start_that_is_no_certain_time_is_refused(start):
    with pytest.raises(InputError, match="start must be a datetime with a zone"):
        FleetFilter(study_with(), start=start)


def test_a_year_of_weeks_is_forecast_half_a_year_ahead():
    year = 365.25 / 7
    values = 5 + np.sin(2 * np.pi * np.arange(186) / year)
    noisy = values + 0.037 * np.random.default_rng(0).standard_normal(186)
    made = fed(FleetFilter(study_with(604_800, cycles=[year])), noisy[:160]).forecast(26)
    errors = np.array([each.value[0] for each in made]) - values[160:]
    assert rms(errors) < 0.1
    assert (abs(errors) < [3 * each.std[0] for each in made]).all()
