"""Parquet, workbooks and dates as columns, as pandas and openpyxl write them."""

import io
import re
import sys
import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dpfilter.tables import grid, read_readings
from dpfilter.tables.formats import files
from dpfilter_sdk import InputError

TIMES = pd.date_range("2024-01-31 22:00", periods=4, freq="h", name="time")
WIDE = pd.DataFrame([[1.5, 20.25], [np.nan, -3], [0, 1.234], [7, 1e-7]], TIMES, ["Bern", "Zürich"])
LONG = WIDE.reset_index().melt("time", var_name="site")


def workbook(**sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if pd.isna(cell) else cell for cell in row])
    book.save(saved := io.BytesIO())
    return saved.getvalue()


ROWS = [["time", *WIDE], *WIDE.itertuples()]
SAME = {
    "wide Parquet": WIDE.to_parquet(),
    "long Parquet": LONG.to_parquet(),
    "Parquet with zones": WIDE.tz_localize("UTC").tz_convert("Asia/Tokyo").to_parquet(compression="zstd"),
    "Parquet with bytes": LONG.assign(site=LONG.site.map(str.encode)).to_parquet(),
    "wide workbook": workbook(data=ROWS),
    "long workbook": workbook(data=[[*LONG], *LONG.to_numpy()]),
    "workbook with a title": workbook(data=[["Meters,\nweek 5"], [], *ROWS, [], ["Total", 8.5, 18]]),
    "workbook with a date and a clock": workbook(
        data=[
            ["day", "clock", *WIDE],
            *([date(t.year, t.month, t.day), time(t.hour), *y] for t, *y in ROWS[1:]),
        ]
    ),
    "workbook with dates as columns": workbook(data=[*zip(*ROWS, strict=True)]),
    "dates as columns": WIDE.T.to_csv(),
    "dates as columns, below a title": "From,2024-01-31,to,2024-02-01\n" + WIDE.T.to_csv(),
    "dates as columns, beside others": WIDE.T.assign(lat=[46.9, 47.4], land="CH").to_csv(index_label="town"),
}


@pytest.mark.parametrize("form", SAME)
def test_every_format_gives_the_same_readings(read, form):
    table = read(SAME[form])
    assert (table.first_step, table.ids) == (TIMES[0].timestamp() // 3600, ("Bern", "Zürich"))
    np.testing.assert_array_equal(table.values[:, :, 0], WIDE)


def test_a_dataframe_of_many_separate_columns_is_read_without_a_warning():
    frame = pd.concat([WIDE.Bern.rename(f"m{i}") for i in range(150)], axis=1)
    assert read_readings(frame).values.shape == (4, 150, 1)


def test_a_dataframe_may_have_dates_as_columns():
    table = read_readings(WIDE.T)
    assert table.ids == ("Bern", "Zürich")
    np.testing.assert_array_equal(table.values[:, :, 0], WIDE)


def test_dates_as_columns_may_need_two_id_columns_and_an_error_names_the_date(read):
    text = "Province,Country,Lat,1/30/20,1/31/20\n,Chad,15.4,1,2\n,Peru,-9.1,3,4\nBali,Peru,8.5,5,6\n"
    with pytest.raises(InputError, match=r"--id A\+B"):
        read(text)
    table = read(text, id="Country+Province")
    assert table.ids == ("Chad+", "Peru+", "Peru+Bali")
    assert table.values[:, :, 0].tolist() == [[1, 3, 5], [2, 4, 6]]
    with pytest.raises(InputError, match="line 3, column '1/31/20': not a number"):
        read(text.replace(",4\n", ",4 kg\n"), id="Country+Province")


def test_ids_that_look_like_dates_are_not_turned(read):
    table = read("time,10-01-01,10-01-02\n2024-01-05,1,2\n2024-01-06,3,4\n", header_line=1)
    assert table.ids == ("10-01-01", "10-01-02")


@pytest.mark.parametrize("header", ["step,101,102,103", "k,a,b,c"])
def test_a_title_with_two_dates_is_no_header(read, header):
    time, *ids = header.split(",")
    table = read(f"Period,2024-01-05,2024-01-06\n{header}\n0,1.5,2,3\n1,3,4,5\n", time=time)
    assert [*table.ids] == ids


def test_one_of_several_sheets_is_never_guessed(read):
    book = workbook(about=[["Meters"]], data=ROWS)
    with pytest.raises(InputError, match="'about', 'data'; choose with --sheet"):
        read(book)
    with pytest.raises(InputError, match="no sheet is named 'dat'"):
        read(book, sheet="dat")
    np.testing.assert_array_equal(read(book, sheet="Data", decimal=",").values[:, :, 0], WIDE)


def test_long_whole_ids_in_parquet_stay_apart_beside_a_null(read):
    ids = pd.array([2**60, 2**60 + 1] * 2 + [None], dtype=object)
    frame = pd.DataFrame({"id": ids, "step": [0, 0, 1, 1, 1], "value": 1.5})
    assert read(frame.to_parquet()).ids == (str(2**60), str(2**60 + 1))


def test_lists_in_parquet_are_refused(read):
    with pytest.raises(InputError, match="lists or records in 'value'"):
        read(pd.DataFrame({"step": [0], "value": [[1, 2]]}).to_parquet())


@pytest.mark.parametrize(
    ("form", "module"), [("wide Parquet", "pyarrow.parquet"), ("wide workbook", "openpyxl")]
)
def test_damage_size_and_a_missing_library_each_get_a_line(read, monkeypatch, form, module):
    with pytest.raises(InputError, match="damaged"):
        read(SAME[form][:-30])
    monkeypatch.setattr(grid, "MAX_CELLS", 5)
    with pytest.raises(InputError, match="limit of 5 cells"):
        read(SAME[form])
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"needs the `tables` extra: pip install 'dpfilter\[tables\]'$"):
        read(SAME[form])


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
@pytest.mark.parametrize("kind", [str, "category"])
def test_parquet_may_hold_text_in_a_delta_encoding(read, encoding, kind):
    encodings = {"site": encoding, "time": "DELTA_BINARY_PACKED", "value": "BYTE_STREAM_SPLIT"}
    raw = LONG.astype({"site": kind}).to_parquet(
        use_dictionary=False, column_encoding=encodings, data_page_version="2.0", row_group_size=3
    )
    table = read(raw)
    assert table.ids == ("Bern", "Zürich")
    np.testing.assert_array_equal(table.values[:, :, 0], WIDE)


def test_text_in_a_delta_encoding_counts_against_the_limit_as_unpacked(read, monkeypatch):
    frame = pd.DataFrame({"id": "m" * 2000, "step": range(1000), "value": 1.5})
    raw = frame.to_parquet(use_dictionary=False, column_encoding={"id": "DELTA_BYTE_ARRAY"})
    monkeypatch.setattr(files, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(raw)


def evening(clocks, *, iso=False, mac=False, style=None):
    """A workbook with a day and a time of day, for the last three hours of 31 January."""
    book = openpyxl.Workbook(iso_dates=iso)
    book.epoch = datetime(1904, 1, 1) if mac else book.epoch
    book.active.append(["day", "clock", "kwh"])
    for i, clock in enumerate(clocks):
        book.active.append([date(2024, 1, 31), clock, i + 0.5])
        if style:
            book.active.cell(i + 2, 2).number_format = style
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def assert_evening(table):
    assert (table.period, table.first_step) == (3600, TIMES[0].timestamp() // 3600)
    assert table.values.ravel().tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize("mac", [False, True])
@pytest.mark.parametrize("style", ["h:mm", "[h]:mm"])
@pytest.mark.parametrize("drift", [0, -1e-3])
def test_a_workbooks_day_may_end_at_24(read, mac, style, drift):
    assert_evening(read(evening([(3600 * h + drift) / 86_400 for h in (22, 23, 24)], mac=mac, style=style)))


def test_a_workbooks_times_that_drift_by_a_millisecond_stay_in_their_steps(read):
    rows = [(t - timedelta(milliseconds=i), i + 0.5) for i, t in enumerate(TIMES[:3])]
    assert_evening(read(workbook(data=[["time", "kwh"], *rows])))


def test_a_workbooks_true_fractions_of_a_second_are_kept(read):
    rows = [(TIMES[0] + timedelta(milliseconds=20 * i), i) for i in range(60)]
    assert read(workbook(data=[["time", "kwh"], *rows]), period=0.02).values.ravel().tolist() == [*range(60)]


@pytest.mark.parametrize(
    "clocks",
    [
        ["22:00:00", "22:59:59.99999999999680", "24:00:00"],
        ["PT22H", "PT22H59M59.99999999999680S", "PT24H"],
        ["1899-12-30T22:00:00", "1899-12-30T23:00:00", "1899-12-31T00:00:00"],
    ],
)
def test_a_workbook_may_be_saved_as_strict(read, clocks):
    """Strict has its own namespaces, and writes dates, times and durations as ISO 8601 does."""
    spelt = iter(clocks)
    with (
        zipfile.ZipFile(io.BytesIO(evening([time(1)] * 3, iso=True))) as usual,
        zipfile.ZipFile(saved := io.BytesIO(), "w") as strict,
    ):
        for name in usual.namelist():
            xml = usual.read(name).decode().replace("<workbook ", '<workbook conformance="strict" ')
            for part in ("spreadsheetml", "officeDocument", "drawingml"):
                xml = xml.replace(f"schemas.openxmlformats.org/{part}/2006", f"purl.oclc.org/ooxml/{part}")
            strict.writestr(name, re.sub("01:00:00", lambda _: next(spelt), xml) if "sheet1" in name else xml)
    assert_evening(read(saved.getvalue()))
