"""Which columns are used, and how rows become steps."""

import numpy as np
import pandas as pd
import pytest

from dpfilter.tables import Columns, read_readings
from dpfilter_sdk import InputError
from support import real_data

nan = np.nan
VALUES = np.arange(24).reshape(8, 3) + 0.5


def long_table(header, row):
    cells = (
        {"who": i + 9, "step": t, "unix": 1_700_000_040 + 60 * t, "y": y}
        for (t, i), y in np.ndenumerate(VALUES)
    )
    return "\n".join([header, *(row.format(**cell) for cell in cells)])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,step,value", "{who},{step},{y}"),
        ("kWh,Timestamp,MeterID", "{y},{unix},{who}"),
        ("LCLid,tariff,DateTime,KWH/hh (per half hour) ", "MAC{who},Std,2024-01-05 10:0{step}, {y} "),
        ("vehicle_id,route_id,time,value", "{who},7,{unix},{y}"),
        ("a,b,c", "{who},{unix},{y}"),
        ("place,t,weekday,load", "x{who},{step},3,{y}"),
        ("", "{who},2024-01-05T10:0{step}Z,{y}"),
    ],
)
def test_the_columns_of_a_long_table_are_detected(read, header, row):
    np.testing.assert_array_equal(read(long_table(header, row)).values[:, :, 0], VALUES)


@pytest.mark.parametrize(
    ("header", "row", "option", "choice"),
    [
        ("id,step,lat,speed", "{who},{step},1.5,{y}", "value", "Speed"),
        ("id,start,end,y", "{who},2024-01-05 10:0{step},2024-01-05 11:0{step},{y}", "time", "start"),
        ("meter,house,step,value", "{who},1{who},{step},{y}", "id", "meter"),
        ("who,k,y", "{who},{step},{y}", "time", "k"),
    ],
)
def test_a_doubtful_column_is_asked_for(read, header, row, option, choice):
    with pytest.raises(InputError, match=f"--{option}"):
        read(long_table(header, row))
    np.testing.assert_array_equal(read(long_table(header, row), **{option: choice}).values[:, :, 0], VALUES)


def test_a_column_that_numbers_the_rows_is_no_participant(read):
    table = read("id,step,value\n1,0,7\n2,1,8\n3,2,9\n")
    assert table.values.ravel().tolist() == [7, 8, 9]


def test_an_unknown_column_gets_the_list_of_columns(read):
    with pytest.raises(InputError, match="no column is named 'sped'; the columns are 'id', 'step', 'y'"):
        read(long_table("id,step,y", "{who},{step},{y}"), value="sped")


def test_the_studys_readings_are_found_by_name_in_the_studys_order(read):
    table = read(long_table("id,step,x,other,y", "{who},{step},-{y},3,{y}"), names=["y", "x"])
    np.testing.assert_array_equal(table.values, np.stack([VALUES, -VALUES], axis=2))


@pytest.mark.parametrize("row", ["{who},0,{y}", "0,{step},{y}"])
def test_rows_that_only_a_missing_column_tells_apart_are_not_averaged_unasked(read, row):
    text = long_table("id,step,value", row)
    with pytest.raises(InputError, match="many rows share a participant and a time"):
        read(text)
    assert read(text, repeats="keep").values.mean() == VALUES.mean()


def test_asynchronous_rows_agree_with_a_pivot_table(read):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": rng.integers(0, 12, 500),
            "time": 1_700_000_000 + rng.choice(6000, 500, replace=False),
            "value": rng.normal(size=500),
        }
    )
    expected = frame.assign(step=frame.time // 120).pivot_table("value", "step", "id", aggfunc="mean")
    messy = pd.concat([frame, frame[:200]]).sample(frac=1, random_state=0)
    for table in (read(messy.to_csv(index=False), period=120), read_readings(messy, period=120)):
        assert table.first_step == expected.index[0]
        np.testing.assert_allclose(table.values[:, :, 0], expected, rtol=1e-12)
        assert "skipped 200 rows repeating an earlier one" in table.notes
        merged = 500 - expected.count().sum()
        assert any(note.startswith(f"{merged} rows averaged with another") for note in table.notes)


def test_a_wide_table_its_long_form_and_a_dataframe_agree(read):
    times = pd.date_range("2024-01-05", periods=8, freq="h", tz="Asia/Kolkata", name="time")
    wide = pd.DataFrame(VALUES[:, ::-1], times, ["m10", "m9", "m1"])
    long = wide.reset_index().melt("time")
    for table in (read(wide.to_csv()), read(long.to_csv()), read_readings(wide), read_readings(long)):
        assert (table.first_step, table.ids) == (times[0].timestamp() // 3600, ("m1", "m9", "m10"))
        np.testing.assert_array_equal(table.values[:, :, 0], VALUES)


def test_without_a_time_column_an_empty_row_is_an_absent_step(read):
    frame = pd.DataFrame([[1.5, 2.5], [nan, nan], [3.5, 4.5], [5.5, 6.5]], columns=["a", "b"])
    text = frame.to_csv(index=False)
    for table in (read(text), read(text.replace("\n", "\n\n")), read_readings(frame)):
        np.testing.assert_array_equal(table.values[:, :, 0], frame)


def test_ids_spelt_in_two_ways_are_pointed_out(read):
    notes = read("id,step,value\n007,0,1\n7.0,1,2\n8,0,3\n8,1,4\n").notes
    assert any("'007', '7.0' are read as two participants" in note for note in notes)


def test_counts_of_one_step_are_added_and_absent_times_are_listed(read):
    text = "time,count\n2024-01-05 09:00,2\n2024-01-05 17:00,3\n2024-01-06 09:00,0\n2024-01-08 09:00,4\n"
    table = read(text, period=86_400, counts=True, names=["cases"])
    np.testing.assert_array_equal(table.values, np.reshape([5, 0, nan, 4], (4, 1, 1)))
    assert "1 step absent from the table: 2024-01-07T00:00:00Z" in table.notes


def test_a_repeated_count_is_dropped_unless_it_is_a_further_event(read):
    text = "step,count\n0,1\n0,1\n1,2\n"
    table = read(text, counts=True)
    assert table.values.ravel().tolist() == [1, 2]
    assert any("--repeats keep" in note for note in table.notes)
    assert read(text, counts=True, repeats="keep").values.ravel().tolist() == [2, 2]


def test_a_source_that_is_the_total_is_pointed_out_and_can_be_left_out(read):
    rows = (f"{t},{who},{n}\n" for t in range(4) for who, n in (("a", t), ("b", 5), ("all", t + 5)))
    text = "step,group,n\n" + "".join(rows)
    assert any("'all' looks like the total" in note for note in read(text, counts=True).notes)
    assert read(text, counts=True, exclude="all").values.sum(axis=(1, 2)).tolist() == [5, 6, 7, 8]
    with pytest.raises(InputError, match="no participant has the id 'al'"):
        read(text, counts=True, exclude="al")


@pytest.mark.parametrize(
    ("text", "cause"),
    [("step,count\n0,1\n1,2.5\n", "line 3.*whole numbers"), ("step,cases,deaths\n0,5,1\n1,6,0\n", "--value")],
)
def test_doubtful_counts_are_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text, counts=True)


def test_an_array_keeps_its_gaps_and_is_not_changed():
    array = np.array([[1, np.inf], [nan, 4]])
    np.testing.assert_array_equal(read_readings(array).values[:, :, 0], [[1, nan], [nan, 4]])
    assert array[0, 1] == np.inf


@pytest.mark.parametrize("data", [[], [[1, 2], [3]], [["a"]], np.full((2, 2), nan), np.ones((2,) * 4), {}])
def test_what_is_no_table_is_refused(data):
    with pytest.raises(InputError, match="expected"):
        read_readings(data)


def test_real_buses_agree_with_pandas():
    path = real_data("buses-austin.csv")
    frame = pd.read_csv(path).drop_duplicates(["vehicle_id", "timestamp"])
    since_1970 = pd.to_datetime(frame.timestamp, utc=True) - pd.Timestamp(0, tz="UTC")
    expected = frame.assign(step=since_1970 // pd.Timedelta("120s")).pivot_table(
        "speed", "step", "vehicle_id"
    )
    table = read_readings(path, period=120, columns=Columns(value="speed"))
    np.testing.assert_allclose(table.values[expected.index - table.first_step, :, 0], expected, rtol=1e-12)
    assert np.isfinite(table.values).sum() == expected.count().sum()


def test_real_age_groups_lose_no_case():
    path = real_data("covid-germany.csv")
    table = read_readings(
        path, period=86_400, counts=True, columns=Columns(value="Faelle_neu", exclude="00+")
    )
    frame = pd.read_csv(path)
    assert table.values.shape == (2424, 6, 1)
    assert table.values.sum() == frame.Faelle_neu[frame.Altersgruppe != "00+"].sum()
