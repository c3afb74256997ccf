"""The calendar that is looked up for a study, against pandas and against dates that are common knowledge."""

import sys
from datetime import date

import pandas as pd
import pytest

from dpfilter.calendars.lookup import calendar_of, check_calendar
from dpfilter_sdk import InputError
from rigs.calendars import study_with

HOURS = pd.date_range("2024-01-01", "2025-12-31", freq="h", tz="UTC")
FIRST, LAST = (int(time.timestamp() // 3600) for time in HOURS[[0, -1]])


@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "Australia/Lord_Howe", "Africa/Casablanca", "Asia/Kathmandu"]
)
def test_the_offsets_are_those_of_the_zone(zone):
    calendar = calendar_of(study_with(timezone=zone), FIRST, LAST)
    times = [
        *HOURS[::13],
        *(pd.Timestamp(t + d, unit="s", tz="UTC") for t in calendar.changes for d in (-1, 0)),
    ]
    for time in times:
        assert calendar.offset(time.timestamp()) == time.tz_convert(zone).utcoffset().total_seconds()


def test_a_region_has_its_countrys_holidays_and_its_own():
    easter_monday, epiphany = ((day - date(1970, 1, 1)).days for day in (date(2025, 4, 21), date(2025, 1, 6)))
    germany, bavaria = (calendar_of(study_with(holidays=code), FIRST, LAST) for code in ("DE", "de-by"))
    assert [germany.is_holiday(day) for day in (easter_monday, easter_monday + 1, epiphany)] == [1, 0, 0]
    assert [bavaria.is_holiday(day) for day in (easter_monday, easter_monday + 1, epiphany)] == [1, 0, 1]


def test_only_a_code_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "holidays", None)
    check_calendar(study_with(timezone="Europe/Rome", holidays=[date(2024, 5, 1)]))
    with pytest.raises(InputError, match=r"pip install 'dpfilter\[holidays\]'"):
        check_calendar(study_with(holidays="IT"))


@pytest.mark.parametrize("step", [-(2**62), 0, 2**62])
def test_any_step_has_a_calendar(step):
    assert (
        calendar_of(study_with(timezone="America/New_York", holidays="US"), step, step + 10**9).offsets[0]
        == -18_000
    )


def test_holidays_need_steps_of_a_day_or_less():
    with pytest.raises(InputError, match="steps of a day or less"):
        study_with(2 * 86_400, holidays="DE")
