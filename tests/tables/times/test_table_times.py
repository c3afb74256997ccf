"""Times in many spellings, against the standard library's arithmetic."""

from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from dpfilter_sdk import InputError

START = datetime(2024, 1, 31, 10, tzinfo=UTC)
TIMES = [START + timedelta(hours=i) for i in range(20)]  # past noon, midnight and the end of the month
FIRST = int(START.timestamp()) // 3600


def table_of(times, header="time"):
    return f"{header};value\n" + "".join(f"{time};{i}\n" for i, time in enumerate(times))


def assert_hourly(table, first=FIRST, steps=20):
    assert table.first_step == first
    np.testing.assert_array_equal(table.values.ravel(), np.arange(steps))


@pytest.mark.parametrize(
    ("spelling", "hours_east"),
    [
        ("%Y-%m-%dT%H:%M:%SZ", 0),
        ("%Y-%m-%d %H:%M:%S.0000000", 0),
        ("%Y-%m-%dT%H:%M:%S+05:30", 5.5),
        ("%Y-%m-%d %H:%M:%S-06", -6),
        ("%Y-%m-%d %H:%M:%S %z", -3.5),
        ("%Y-%m-%d %H:%M CET", 1),
        ("%Y-%m-%dT%H", 0),
        ("%Y/%m/%d %H:%M", 0),
        ("%Y%m%dT%H%M%SZ", 0),
        ("%Y%m%d%H%M", 0),
        ("%Y%m%d%H", 0),
        ("%d.%m.%Y %H:%M", 0),
        ("%d.%m.%Y %H.%M", 0),
        ("%m/%d/%Y %I:%M:%S %p", 0),
        ("%m/%d/%y %I:%M %p", 0),
        ("%d %b %Y %I %p", 0),
        ("%d-%b-%y %I.%M.%S %p", 0),
        ("%B %d, %Y at %H:%M", 0),
        ("%a, %d %b %Y %H:%M:%S GMT", 0),
        ("%a %b %d %H:%M:%S UTC %Y", 0),
        ("%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)", 1),
        ("%d/%b/%Y:%H:%M:%S %z", 2),
    ],
)
def test_spellings_of_a_time(read, spelling, hours_east):
    zone = timezone(timedelta(hours=hours_east))
    table = read(table_of(time.astimezone(zone).strftime(spelling) for time in TIMES))
    assert table.period == 3600
    assert_hourly(table)


@pytest.mark.parametrize(
    ("header", "spelling", "option"),
    [
        ("Date;Time", "%d/%m/%Y;%H:%M", None),
        ("date;hour", "%Y-%m-%d;%H", None),
        ("year;month;day;hour;minute", "%Y;%m;%d;%H;5", None),
        ("J;M;T;Std", "%Y;%m;%d;%H", "J+M+T+Std"),
    ],
)
def test_a_time_in_several_columns(read, header, spelling, option):
    assert_hourly(read(table_of((time.strftime(spelling) for time in TIMES), header), time=option))


@pytest.mark.parametrize("header", ["time", "when"])
@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
def test_unix_times_are_told_by_their_size(read, header, scale):
    jittered = ((int(time.timestamp()) + i * i % 7) * scale for i, time in enumerate(TIMES))
    assert_hourly(read(table_of(jittered, header)))


@pytest.mark.parametrize(("days", "period"), [(1 / 24, 3600), (1, 86_400)])
def test_spreadsheet_days_need_the_option(read, days, period):
    text = table_of((45_322 + i * days for i in range(20)), "date")
    with pytest.raises(InputError, match="--time-unit"):
        read(text, period=period)
    first = datetime(2024, 1, 31, tzinfo=UTC).timestamp() // period
    assert_hourly(read(text, period=period, time_unit="excel"), first)


def test_day_and_month_are_never_guessed(read):
    text = table_of(["03/04/2024 00:00", "03/04/2024 01:00"])
    with pytest.raises(InputError, match=r"line 2, .* --date-order dmy or mdy"):
        read(text)
    for order, day in (("dmy", datetime(2024, 4, 3, tzinfo=UTC)), ("mdy", datetime(2024, 3, 4, tzinfo=UTC))):
        assert_hourly(read(text, date_order=order), day.timestamp() // 3600, 2)


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (["13/01/2024", "01/14/2024"], "line 3.*not in the order of the dates above"),
        (["2024-02-28", "2024-02-30"], "line 3.*expected a date"),
        (["10:00", "11:00"], "line 2.*expected a date"),
        (["5 Jan 2024 10h30", "5 Jan 2024 11h30"], "line 2.*expected a date"),
        (["2024-01-05 10:00", "2024-01-05 25:00"], "line 3.*not a time of day"),
        (["2024-01-05 10:00 CST", "2024-01-05 11:00 CST"], "line 2.*--timezone"),
        (["2024-01-05 10:00Z", "2024-01-05 11:00"], "line 3.*has no zone"),
        (["2024-01-05 10:00", "1970-01-01 00:00", "2024-01-05 11:00"], "line 3 .*--since"),
        ([0, 7, 14], "--time-unit"),
    ],
)
def test_doubtful_times_are_refused(read, times, cause):
    with pytest.raises(InputError, match=cause):
        read(table_of(times), period=3600)


def test_a_day_may_end_at_24(read):
    assert_hourly(read(table_of(["2024-01-31 23:00", "2024-01-31 24:00", "2024-02-01 01:00"])), FIRST + 13, 3)


@pytest.mark.parametrize(
    "night", [datetime(2024, 3, 30, 22, tzinfo=UTC), datetime(2024, 10, 26, 22, tzinfo=UTC)]
)
@pytest.mark.parametrize("order", [1, -1])
def test_local_times_across_a_change_of_the_clocks(read, night, order):
    local = [(night + timedelta(minutes=30 * i)).astimezone(ZoneInfo("Europe/Zurich")) for i in range(12)]
    header, *rows = table_of(f"{time:%Y-%m-%d %H:%M}" for time in local).splitlines()
    table = read("\n".join([header, *rows[::order]]), timezone="Europe/Zurich")
    assert_hourly(table, night.timestamp() // 1800, 12)


def test_a_repeated_hour_that_the_order_does_not_settle_is_skipped(read):
    text = table_of(f"2024-10-27 0{hour}:00" for hour in (4, 2, 0, 3, 1, 2))
    table = read(text, period=3600, timezone="Europe/Zurich")
    np.testing.assert_array_equal(table.values.ravel(), [2, 4, np.nan, np.nan, 3, 0])
    assert any("skipped 2 rows in the hour that repeats" in note for note in table.notes)


def test_an_hour_that_never_was_is_refused(read):
    with pytest.raises(InputError, match="skipped that time"):
        read(table_of(["2024-03-31 01:30", "2024-03-31 02:30"]), timezone="Europe/Zurich")


def test_a_time_on_a_boundary_belongs_to_the_later_step(read):
    table = read(table_of(f"{1_700_000_000 + i / 10:.1f}" for i in range(20)), period=0.1)
    assert_hourly(table, 17_000_000_000)


def test_since_is_kept_and_before_is_not(read):
    table = read(table_of(TIMES), since="2024-01-31 13:00", before="2024-01-31T15:00Z", timezone="+01:00")
    assert table.first_step == FIRST + 2
    assert table.values.ravel().tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("time,value\n1e308,1\n-1e308,2\n", {}, "--time-unit"),
        ("time,value\n1e308,1\n1e308,2\n", {}, "out of range"),
        ("time,value\n0,1\n1e-320,2\n1,3\n", {"time_unit": "s"}, "give --period"),
        ("step,count\n0,1e308\n0,1.5e308\n", {"counts": True}, "add up past"),
    ],
)
def test_numbers_at_the_ends_of_the_range_are_refused(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)
