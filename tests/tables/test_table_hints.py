"""Tables that read without error but not as meant: each is pointed out, and an option mends it."""

import re

import numpy as np
import pandas as pd
import pytest

from dpfilter.tables import Columns, read_readings
from dpfilter_sdk import InputError
from support import real_data

nan = np.nan
HINT = re.compile(r"--missing[ =]\S+|--difference|--round-times")


def hints(table):
    return HINT.findall("\n".join(table.notes))


def wide(values):
    return pd.DataFrame(values).add_prefix("m").to_csv(index_label="step")


@pytest.mark.parametrize(
    ("kind", "codes", "share"),
    [
        ("degrees", [-9999], 0.59),
        ("degrees", [-99.9], 0.05),
        ("degrees", [-9999, 9999.9], 0.01),
        ("degrees", [-1e30], 0.01),
        ("counts", [-1], 0.1),
        ("counts", [65_535], 0.01),
    ],
)
def test_a_code_for_no_reading_is_pointed_out(read, kind, codes, share):
    rng = np.random.default_rng(0)
    true = rng.normal(5, 8, (100, 10)).round() if kind == "degrees" else rng.poisson(4, (100, 10))
    lost = rng.random(true.shape) < share
    text = wide(np.where(lost, rng.choice(codes, true.shape), true))
    offered = [hint[len("--missing ") :] for hint in hints(read(text))]
    assert [*map(float, offered)] == codes
    table = read(text, missing=offered)
    np.testing.assert_array_equal(table.values[:, :, 0], np.where(lost, nan, true))
    assert not hints(table)


@pytest.mark.parametrize(
    "levels", [[0, 0, 0, 0, 1.5, 2.5, 3.5], [-1, 1], [-1, 0, 1], [0, 255], [*range(100)], [*range(-9, 20)]]
)
def test_readings_that_only_look_like_codes_are_not(read, levels):
    assert not hints(read(wide(np.random.default_rng(0).choice(levels, (100, 10)))))


def subway(header):
    """60 platforms. Some stations lie on two lines, and the alightings nearly tell a day's rows apart."""
    rng = np.random.default_rng(0)
    places = [(line, f"s{station}") for line in (1, 2, 3) for station in range(15 * line, 15 * line + 20)]
    rows = [
        (day.date(), *place, *rng.integers(0, 30_000, 2))
        for day in pd.date_range("2024-01-01", periods=20)
        for place in places
    ]
    return pd.DataFrame(rows, columns=header.split(","))


@pytest.mark.parametrize(
    "header", ["day,line,station,boardings,alightings", "day,line,stop,boardings,alightings"]
)
@pytest.mark.parametrize("value", [(), "boardings"])
def test_an_id_of_two_columns_is_asked_for_and_joined(read, header, value):
    frame = subway(header)
    both = "+".join(frame.columns[1:3])
    with pytest.raises(InputError, match=re.escape(f"60 participants; give --id '{both}'")):
        read(frame.to_csv(index=False), value=value)
    table = read(frame.to_csv(index=False), id=both, value="boardings")
    assert table.ids[:2] == ("1+s15", "1+s16")
    np.testing.assert_array_equal(table.values.ravel(), frame.boardings)


def test_a_varied_reading_is_never_taken_for_the_id(read):
    text = subway("day,line,stop,boardings,alightings").drop(columns=["line", "stop"]).to_csv(index=False)
    with pytest.raises(InputError, match=r"found no id: 'alightings' would give 1,1\d\d participants"):
        read(text, value="boardings")


def test_joined_ids_stay_apart_if_a_part_has_a_plus(read):
    assert len(read("a,b,step,value\nx+y,z,0,1\nx,y+z,0,2\n", id="a+b").ids) == 2


def hourly(seconds):
    """Three meters for 200 hours, each row that many seconds off the hour."""
    hour, meter = np.divmod(np.arange(600), 3)
    at = 3600 * (480_000 + hour) + np.random.default_rng(0).choice(seconds, 600)
    return pd.DataFrame({"id": meter, "time": at, "value": hour % 5}).to_csv(index=False)


def test_times_that_jitter_around_the_hour_are_pointed_out_and_rounded(read):
    text = hourly(range(-2, 3))
    table = read(text)
    assert hints(table) == ["--round-times"] and np.isnan(table.values).mean() > 0.2
    table = read(text, round_times=True)
    assert (table.first_step, table.period, hints(table)) == (480_000, 3600, [])
    np.testing.assert_array_equal(table.values.ravel(), np.arange(600) // 3 % 5)
    part = read(text, round_times=True, since=3600 * 480_010, before=3600 * 480_020)
    np.testing.assert_array_equal(part.values, table.values[10:20])


@pytest.mark.parametrize("seconds", [range(5), [-1], range(1798, 1803), range(3600)])
def test_times_that_rounding_would_not_help_are_not_pointed_out(read, seconds):
    assert not hints(read(hourly(seconds), period=3600))


def test_registers_are_pointed_out_and_differenced(read):
    use = np.random.default_rng(0).poisson(2, (60, 5))
    use[:, 0] = 0  # an empty house
    registers = 1000 + use.cumsum(axis=0)
    assert hints(read(wide(registers))) == ["--difference"]
    assert "look cumulative" in read_readings(registers).notes[-1]
    assert not hints(read(wide(use)))
    table = read(wide(registers), difference=True)
    assert (table.first_step, hints(table)) == (1, [])
    np.testing.assert_array_equal(table.values[:, :, 0], use[1:])


@pytest.mark.parametrize(
    ("register", "increases", "note"),
    [
        ([100, 101, 103, 2, 5, 9], [1, 2, nan, 3, 4], "1 fall"),
        ([100, 101, 0, 0, 106, 110], [1, 0, 0, 5, 4], "1 dip"),
        ([100, 104, 100, 104, 105, 110], [4, 0, 0, 1, 5], "1 dip"),
        ([100, 101, 9e9, 105, 106, 110], [1, nan, nan, 1, 4], "1 jump"),
        ([100, 101, nan, nan, 110, 114], [1, nan, nan, nan, 4], "over 1 gap is left out"),
    ],
)
def test_a_reset_a_glitch_or_a_gap_gives_no_spike(read, register, increases, note):
    table = read(wide(np.column_stack([register, range(6)])), difference=True)
    np.testing.assert_array_equal(table.values[:, :, 0], np.column_stack([increases, np.ones(5)]))
    assert note in "\n".join(table.notes)


def test_a_register_that_is_down_for_long_leaves_gaps(read):
    table = read(wide(np.column_stack([[100, 101, 0, 0, 0, 0, 106, 110], range(8)])), difference=True)
    np.testing.assert_array_equal(table.values[:, 0, 0], [1, nan, 0, 0, 0, nan, 4])


def test_a_register_that_wraps_gives_its_use_whatever_its_level(read):
    use = np.random.default_rng(0).integers(0, 20, (200, 3))
    registers = (use.cumsum(axis=0) + np.array([0, 100, 250])) % 256
    table = read(wide(registers), difference=True, modulus=256)
    np.testing.assert_array_equal(table.values[:, :, 0], use[1:])
    assert "--modulus" in "\n".join(read(wide(registers), difference=True).notes)
    faulty = read(wide(np.column_stack([[130, 0, 132, 3, 5], range(5)])), difference=True, modulus=256)
    np.testing.assert_array_equal(faulty.values[:, 0, 0], [0, 2, nan, 2])  # a false 0, and a reset
    with pytest.raises(InputError, match="give --difference too"):
        read(wide(registers), modulus=256)


def test_cumulative_counts_lose_nothing_in_a_gap(read):
    table = read("step,count\n0,5\n1,6\n3,10\n4,12\n", counts=True, difference=True)
    np.testing.assert_array_equal(table.values.ravel(), [1, nan, 4, 2])


def test_a_register_read_often_gives_the_whole_increase_of_a_step_across_files(tmp_path):
    use = np.random.default_rng(0).integers(1, 9, 24)
    frame = pd.DataFrame({"time": 3600 * 480_000 + 900 * np.arange(24), "kWh": use.cumsum()})
    frame[:10][::-1].to_csv(tmp_path / "a.csv", index=False)
    frame[10:].to_csv(tmp_path / "b.csv", index=False)
    table = read_readings(tmp_path, period=3600, columns=Columns(difference=True))
    np.testing.assert_array_equal(table.values.ravel(), use.reshape(6, 4).sum(axis=1)[1:])


def test_one_reading_has_no_increase(read):
    with pytest.raises(InputError, match="--difference: nobody"):
        read("step,a,b\n0,1,2\n", difference=True)


@pytest.mark.parametrize("name", ["solar.csv.gz", "counties.csv.gz", "air-beijing.csv.gz"])
def test_real_tables_with_zeros_corrections_and_gaps_get_no_hint(name):
    assert not hints(read_readings(real_data(name)))
