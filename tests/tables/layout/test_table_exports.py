"""Made-up tables in the shapes in which utilities export meters' readings."""

import json

import numpy as np
import pandas as pd
import pytest

from dpfilter.cli.main import main
from dpfilter.tables import Columns, read_readings
from dpfilter_sdk import InputError

BERLIN = "Europe/Berlin"
DAYS = ["2023-05-20", "2023-05-21", "2023-05-22"]
CLOCKS = ["00:00", "08:00", "16:00"]
SERIES = [4.5, 1.5, 3, 9, 2.5, 6, 0, 7, 5.5]
CELLS = [(day, clock, SERIES[3 * i + j]) for i, day in enumerate(DAYS) for j, clock in enumerate(CLOCKS)]


def csv(*rows):
    return "\n".join(row if isinstance(row, str) else ",".join(map(str, row)) for row in rows)


def assert_series(table, start="2023-05-20T00:00Z", period=8 * 3600, series=(SERIES,)):
    assert (table.period, table.first_step * period) == (period, pd.Timestamp(start).timestamp())
    np.testing.assert_array_equal(table.values[:, :, 0].T, series)


def by_day(header):
    return csv(header, *([day, *SERIES[3 * i : 3 * i + 3]] for i, day in enumerate(DAYS)))


@pytest.mark.parametrize(
    ("header", "start"),
    [
        ("00:00,08:00,16:00", "00:00"),
        ("00:00-08:00,08:00-16:00,16:00-00:00", "00:00"),
        ("0:00 - 8:00,8:00 - 16:00,16:00 - 24:00", "00:00"),
        ("12:00 AM,8:00 AM,4:00 PM", "00:00"),
        ("kWh 00:00,kWh 08:00,kWh 16:00", "00:00"),
        ("08:00,16:00,24:00", "08:00"),
        ("8:00,16:00,0:00", "08:00"),
    ],
)
def test_times_of_day_as_columns_are_one_series(read, header, start):
    assert_series(read(by_day(f"date,{header}")), f"2023-05-20T{start}Z")


@pytest.mark.parametrize(
    "header", ["Tag;00:00;06:00;12:00;18:00", "Datum;0.00;6.00;12.00;18.00", "Datum;0000;0600;1200;1800"]
)
def test_times_of_day_as_columns_may_stand_below_a_title(read, header):
    table = read(f"Lastgang\nZähler;4711\n\n{header}\n20.05.2023;1;2;3;4\n")
    assert_series(table, period=6 * 3600, series=[[1, 2, 3, 4]])


def test_a_time_of_day_beside_each_participant_is_no_part_of_the_time(read):
    table = read("meter,2023-05-20,2023-05-21,read at\na,1,2,10:00\nb,3,4,11:00\n")
    assert_series(table, period=86_400, series=[[1, 2], [3, 4]])


def test_times_of_day_as_columns_with_an_id_are_a_fleet(read):
    one = pd.DataFrame(np.reshape(SERIES, (3, 3)), columns=CLOCKS)
    frame = pd.concat(
        (one * k).assign(meter=f"m{k}", day=pd.to_datetime(DAYS), quality=[*"AEA"], total=one.sum(axis=1) * k)
        for k in (1, 2)
    )
    for table in (read(frame.to_csv(index=False)), read(frame.to_parquet(index=False)), read_readings(frame)):
        assert table.ids == ("m1", "m2")
        assert_series(table, series=[SERIES, np.multiply(SERIES, 2)])


def test_times_of_day_as_rows_and_dates_as_columns_are_one_series(read):
    assert_series(read(csv(["time", *DAYS], *([clock, *SERIES[j::3]] for j, clock in enumerate(CLOCKS)))))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (by_day("date,06:00,18:00,02:00"), "start again at column '02:00'"),
        ("meter,00:00,12:00\na,1.5,2\nb,3,4", "no column of days"),
        (by_day("date,00:00,08:00,16:00").replace("2.5", "2.5 kWh"), "line 3, column '08:00': not a number"),
    ],
)
def test_doubtful_times_of_day_are_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_columns_that_may_number_the_hours_are_pointed_out(read):
    text = csv(["date", *(f"H{i + 1:02}" for i in range(24))], *([day, *[1.5] * 24] for day in DAYS))
    assert any("'H01' to 'H24' are read as participants" in note for note in read(text).notes)


def test_a_revision_date_is_not_the_time(read):
    rows = [(day, f"2023-06-0{i + 1} 04:07:00", clock, y) for i, (day, clock, y) in enumerate(CELLS)]
    assert_series(read(csv("day,last_modified,start,kwh", *rows)))
    with pytest.raises(InputError, match=r"'stand', 'day\+start'; choose one with --time"):
        read(csv("day,stand,start,kwh", *rows))
    assert_series(read(csv("day,stand,start,kwh", *rows), time="day+start"))


def test_a_revision_date_is_not_the_day(read):
    rows = [(day, f"2023-06-0{i + 1} 04:07", y) for i, (day, y) in enumerate(zip(DAYS, SERIES, strict=False))]
    assert_series(read(csv("day,revised,kwh", *rows)), period=86_400, series=[SERIES[:3]])
    with pytest.raises(InputError, match="'stand', 'day'; choose one with --time"):
        read(csv("day,stand,kwh", *rows))


def test_a_stamp_that_agrees_with_its_day_and_clock_is_the_time(read):
    rows = [(f"{day}T{clock}+08:00", day, clock, y) for day, clock, y in CELLS]
    assert_series(read(csv("at,day,start,kwh", *rows)), "2023-05-19T16:00Z")


@pytest.mark.parametrize("flags", ["VVEVVVEEV", "001000110"])
def test_a_quality_flag_is_no_participant(read, flags):
    rows = [(f"{day} {clock}", flag, y) for (day, clock, y), flag in zip(CELLS, flags, strict=True)]
    assert_series(read(csv("time,Quality Flag,kwh", *rows)))


def test_a_mark_on_the_rows_of_one_series_is_asked_about(read):
    rows = [(f"{day} {clock}", mark, y) for (day, clock, y), mark in zip(CELLS, "VVEVVVEEV", strict=True)]
    with pytest.raises(InputError, match=r"--id 'art' .* --each-file participant"):
        read(csv("time,art,kwh", *rows))
    assert_series(read(csv("time,art,kwh", *rows), each_file="participant"))
    turns = [(time, "ab"[i % 2], y) for i, (time, _, y) in enumerate(rows)]
    assert read(csv("time,art,kwh", *turns)).ids == ("a", "b")


@pytest.mark.parametrize("zone", [BERLIN, "Europe/London", "America/New_York"])
def test_daily_rows_at_local_midnight_keep_their_dates(read, zone):
    days = pd.date_range("2023-03-22", periods=9, name="time")  # across Europe's change of the clocks
    frame = pd.DataFrame({"kwh": SERIES}, days)
    text = frame.to_csv(date_format="%Y-%m-%d %H:%M")
    for table in (read(text, timezone=zone), read(frame.tz_localize(zone).to_csv(), period=86_400)):
        assert_series(table, "2023-03-22T00:00Z", 86_400)
    table = read(text, timezone=zone, since="2023-03-23 00:00", before="2023-03-25 00:00")
    assert_series(table, "2023-03-23T00:00Z", 86_400, [SERIES[1:3]])
    hourly = read(text, timezone=zone, period=3600)
    assert hourly.first_step * 3600 == days.tz_localize(zone)[0].timestamp()


@pytest.mark.parametrize("combine", ["mean", "last", "sum"])
def test_the_rows_of_a_step_are_combined_as_asked(read, combine):
    rng = np.random.default_rng(1)
    times = pd.date_range("2023-05-20", periods=24, freq="15min", name="time")
    frame = pd.DataFrame(rng.random((24, 2)), times, ["a", "b"]).mask(rng.random((24, 2)) < 0.2)
    table = read(frame.sample(frac=1, random_state=1).to_csv(), period=3600, combine=combine)
    np.testing.assert_allclose(table.values[:, :, 0], frame.resample("h").agg(combine))


def test_a_sum_that_lacks_a_reading_is_pointed_out(read):
    rows = [(f"{day} {clock}", y) for day, clock, y in CELLS]
    for first, notes in ((0, []), (1, ["1 sum of fewer than the usual 3 readings may be too low"])):
        table = read(csv("time,kwh", *rows[first:]), period=86_400, combine="sum")
        assert [note for note in table.notes if "too low" in note] == notes


def test_where_takes_every_spelling_of_its_value(read):
    assert_series(read(flows().replace(",in,", ",In.,", 1), where="flow=in"), series=[SERIES, SERIES])


@pytest.mark.parametrize("added", [{"counts": True}, {"difference": True}])
def test_what_must_be_added_is_combined_in_no_other_way(read, added):
    with pytest.raises(InputError, match="no --combine last"):
        read("step,n\n0,1\n1,3\n", combine="last", **added)
    assert read("step,n\n0,1\n1,3\n", combine="sum", **added).values[-1] > 1


def flows(header="meter,time,flow,kwh", kinds=("in", "out")):
    rows = [
        (m, f"{d} {c}", kind, y * k) for d, c, y in CELLS for m in "ab" for k, kind in enumerate(kinds, 1)
    ]
    return csv(header, *rows)


@pytest.mark.parametrize("options", [{}, {"id": "meter"}])
def test_several_quantities_are_refused_with_a_way_to_choose_one(read, options):
    with pytest.raises(InputError, match="--where 'flow=in'"):
        read(flows(), **options)
    for where in ("flow=in", {"Flow": "IN"}, ["3=in", "meter=a", "meter=b"]):
        assert_series(read(flows(), where=where, **options), series=[SERIES, SERIES])


def test_the_quantities_of_one_meter_are_not_participants(read):
    rows = [(f"{d} {c}", k, y if k == 1 else y + 0.25) for d, c, y in CELLS for k in (1, 2)]
    with pytest.raises(InputError, match="--where 'direction=VALUE'"):
        read(csv("time,direction,kwh", *rows))
    assert_series(read(csv("time,direction,kwh", *rows), where="direction=1"))


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("flow=inn", "no row has 'inn' in column 'flow'"),
        ("flw=in", "no column is named"),
        ("in", "COLUMN=VALUE"),
    ],
)
def test_a_mistaken_where_is_refused(read, where, cause):
    with pytest.raises(InputError, match=cause):
        read(flows(), where=where)


def test_a_command_takes_where_combine_and_a_position(tmp_path, capsys):
    (data := tmp_path / "flows.csv").write_text(flows("meter,time,flow,kwh"))
    study = str(tmp_path / "study.toml")
    terms = "--reading x --bounds 0 40 --period 1d --rho 1 --epsilon 1 --delta 1e-5"
    assert main(["new", "--out", study, *terms.split()]) == 0
    capsys.readouterr()
    options = "--where flow=out --combine sum --value 4 --json"
    assert main(["replay", study, str(data), *options.split()]) == 0
    notes = "\n".join(json.loads(capsys.readouterr().out)["notes"])
    assert "skipped 18 rows that --where" in notes and "12 rows added to another" in notes


@pytest.mark.parametrize("order", [1, -1])
def test_an_empty_row_for_the_hour_that_spring_skips_is_ignored(read, order):
    rows = [(f"2023-03-26 0{hour}:00", y) for hour, y in enumerate([5, 3, "", 4, 1])]
    table = read(csv("time,kwh", *rows[::order]), timezone=BERLIN)
    assert_series(table, "2023-03-25T23:00Z", 3600, [[5, 3, 4, 1]])


def test_of_two_rows_side_by_side_in_autumn_the_first_is_summer_time(read):
    clocks = ["01:30", "02:00", "02:00", "02:30", "02:30", "03:00"]
    rows = [(f"2023-10-29 {clock}", y) for clock, y in zip(clocks, [1, 2, 2, 3, 5, 6], strict=True)]
    assert_series(
        read(csv("time,kwh", *rows), timezone=BERLIN), "2023-10-28T23:30Z", 1800, [[1, 2, 3, 2, 5, 6]]
    )


@pytest.mark.parametrize(
    "spelling",
    [
        "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}",
        "{0:%d.%m.%Y %H:%M}-{1:%d.%m.%Y %H:%M}",
        "{0:%Y-%m-%dT%H:%MZ}/{1:%Y-%m-%dT%H:%MZ}",
        "{0:%Y-%m-%dT%H:%M}-00:00/PT8H",
        "{0:%Y-%m-%d %H:%M}-{1:%H:%M}",
        "{0:%Y-%m-%d %H:%M} \u2013 {1:%H:%M} UTC",
        "{0:%d %b %Y %I:%M %p} to {1:%I:%M %p}",
        "{0:%Y-%m-%d},{0:%H:%M}-{1:%H:%M}",
    ],
)
def test_an_interval_is_read_as_its_start(read, spelling):
    times = pd.date_range("2023-05-20", periods=10, freq="8h")
    rows = [(spelling.format(*times[i : i + 2]), y) for i, y in enumerate(SERIES)]
    assert_series(read(csv("day," * ("," in spelling) + "interval,kwh", *rows)))


def test_an_offset_is_not_taken_for_the_end_of_an_interval(read):
    times = pd.date_range("2023-11-05T04:00Z", periods=9, freq="h").tz_convert("America/New_York")
    rows = [(time.isoformat(" ", "minutes"), y) for time, y in zip(times, SERIES, strict=True)]
    assert_series(read(csv("time,kwh", *rows)), "2023-11-05T04:00Z", 3600)


def test_one_of_two_columns_of_one_name_is_chosen_by_its_position(read):
    text = csv("time,,kwh,kwh", *((f"{day} {clock}", "", -y, y) for day, clock, y in CELLS))
    with pytest.raises(InputError, match=r"columns 3 and 4 have the same name.* --value 3"):
        read(text)
    with pytest.raises(InputError, match="give a position: 3 or 4"):
        read(text, value="kwh")
    assert_series(read(text, value=4))


def test_a_name_goes_before_a_position():
    frame = pd.DataFrame({"step": [0, 1], "3": [1.5, 2.5], "2": [7.5, 8.5]})
    assert read_readings(frame, columns=Columns(value="2")).values.ravel().tolist() == [7.5, 8.5]


def test_a_value_column_of_words_is_named_with_a_cell(read):
    with pytest.raises(InputError, match=r"a word .* line 2, column 'gear'") as caught:
        read("step,car,gear\n0,a,park\n0,b,drive\n1,a,park\n1,b,park\n")
    assert "park" not in str(caught.value)
