"""Any files, with any options, are read or refused in a line. DPFILTER_FUZZ multiplies the tries."""

import bz2
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dpfilter.tables import Columns, read_readings
from dpfilter.tables.columns import CHOICES
from dpfilter_sdk import InputError

FACTOR = float(os.environ.get("DPFILTER_FUZZ", "1"))
pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.timeout(240 * max(FACTOR, 1))]


def examples(count):
    return settings(max_examples=max(int(count * FACTOR), 1), suppress_health_check=list(HealthCheck))


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def workbook_parts(frame):
    frame.to_excel(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    # The time of writing would make each run differ.
    parts["docProps/core.xml"] = re.sub(
        rb"\d{4}-[-\d:T]+", b"2024-01-01T00:00:00", parts["docProps/core.xml"]
    )
    return parts


TIMES = pd.date_range("2024-10-27", periods=5, freq="h", name="time")
WIDE = pd.DataFrame(np.arange(15).reshape(5, 3) * 1.5, TIMES, ["a", "b", "Zoë"])
LONG = WIDE.reset_index().melt("time", var_name="meter")
TEXT = WIDE.to_csv().encode()
BOOK = workbook_parts(WIDE)
VALID = {
    "wide": TEXT,
    "long": LONG.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M").encode("cp1252"),
    "dates as columns": WIDE.T.to_csv().encode(),
    "utf-16": WIDE.to_csv(sep="\t").encode("utf-16"),
    "gzip": gzip.compress(TEXT, mtime=0),
    "bzip2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zip": zipped({"a.csv": WIDE[:3].to_csv(), "é/b.csv": WIDE[3:].to_csv()}),
    "wide parquet": WIDE.to_parquet(),
    "long parquet": LONG.to_parquet(compression=None),
    "delta parquet": LONG.to_parquet(use_dictionary=False, column_encoding={"meter": "DELTA_BYTE_ARRAY"}),
    "times as columns": WIDE.T.rename(columns=lambda t: f"{t:%H:%M}")
    .assign(day="2024-10-27")
    .to_csv()
    .encode(),
    "xlsx": zipped(BOOK),
}

NAMES = ["id", "meter", "time", "step", "date", "hour", "year", "month", "day", "value", "a", "b", "a+b", ""]
NAMES += ["2", "quality", "direction", "revised"]
DATES = [
    "2024-01-05",
    "2024-01-06",
    "05/01/2024 10:00",
    "2024-10-27 02:30",
    "2024-01-05T10:00+01:00",
    "10:00",
]
DATES += ["0001-01-01 00:00", "9999-12-31 23:59", "5 Jan 24", "20240105"]
DATES += ["24:00", "00:00-00:15", "2024-01-05 00:00", "2024-03-31 02:00 - 03:00", "1700000000", "1700003599"]
NUMBERS = ["", "0", "1", "2", "3", "7.5", "-1", "-9999", "1e308", "-1e308", "1e-320", "9" * 30]
ODD = [
    "1,5",
    "1e999",
    "#",
    '"',
    "²",
    "٣",
    "\u200b",
    "Null",
    "Total",
    "true",
    "9" * 5000,
    "1" * 400 + " Jan 5",
]
CELLS = st.sampled_from(NAMES + DATES + NUMBERS + ODD) | st.text(max_size=6)
OPTIONS = {
    **{name: st.sampled_from(choices) for name, choices in CHOICES.items()},
    **dict.fromkeys(["id", "time"], st.lists(st.sampled_from(NAMES), min_size=1, max_size=3).map("+".join)),
    **dict.fromkeys(["value", "exclude"], st.lists(st.sampled_from(NAMES), max_size=2)),
    "where": st.lists(st.sampled_from(["id=a", "meter=1", "2=0", "a=", "=", "id"]), max_size=2),
    **dict.fromkeys(["since", "before", "missing", "sheet"], CELLS),
    **dict.fromkeys(["round_times", "difference"], st.just(True)),
    "timezone": st.sampled_from(["Europe/Zurich", "+19:59", "Europe", "../x", "a" * 300, "\0", ""]),
    "separator": st.sampled_from([",", ";", "tab", "space", "1", "\\", "é", ""]),
    "encoding": st.sampled_from(["cp949", "utf-16", "utf-7", "hex", "idna", "unicode_escape", "\0", ""]),
    "header_line": st.integers(-1, 4),
}
COLUMNS = st.lists(st.sampled_from(sorted(OPTIONS)), max_size=3).flatmap(
    lambda chosen: st.fixed_dictionaries({name: OPTIONS[name] for name in chosen})
)
REQUESTS = st.fixed_dictionaries(
    {},
    optional={
        "period": st.sampled_from([3600, 86_400, 0.001, 1e9]),
        "counts": st.booleans(),
        "names": st.sampled_from([None, ["value"], ["a", "b"]]),
    },
)


@st.composite
def mutated(draw, raw):
    """With a few bytes overwritten, put in or taken out."""
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(raw)))
        new = draw(st.binary(max_size=3) | CELLS.map(str.encode))
        raw = raw[:at] + new + raw[at + draw(st.sampled_from([len(new), len(new), 0, 1, 40])) :]
    return raw


@st.composite
def tables(draw):
    """One to three tables with much the same header, whose columns mostly hold what their names promise."""
    kinds = {
        "step": ["0", "1", "2", "3"],
        "time": draw(st.sampled_from([DATES[:2], DATES[-2:], DATES, NUMBERS])),
        "id": ["a", "b"],
        "meter": ["1", "2", ""],
    }
    likely = [["step", "a", "b"], ["time", "value"], ["id", "time", "value"], ["meter", "step", "a", "b"]]
    likely += [["time", "00:00", "12:00"], ["id", "time", "12:00", "18:00", "00:00"]]
    headers = st.sampled_from([*likely, ["id", *DATES[:2]]]) | st.lists(CELLS, min_size=1, max_size=4)
    header, found = draw(headers), []
    for _ in range(draw(st.integers(1, 3))):
        cells = st.tuples(*(st.sampled_from(kinds.get(name, NUMBERS)) for name in header))
        rows = [list(header), *map(list, draw(st.lists(cells, max_size=6)))]
        for _ in range(draw(st.sampled_from([0, 0, 1, 4]))):
            rows[draw(st.integers(0, len(rows) - 1))][draw(st.integers(0, len(header) - 1))] = draw(CELLS)
        found.append(rows)
        header = draw(st.just(header) | headers)
    return found


def check(data, options, request):
    try:
        table = read_readings(data, columns=Columns(**options), **request)
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert table.values.shape[1:] == (len(set(table.ids)), len(table.names))
        assert np.isfinite(table.values).any() and not np.isinf(table.values).any()


def check_files(contents, options, request):
    with tempfile.TemporaryDirectory() as folder:
        for i, content in enumerate(contents):
            Path(folder, f"{i}.csv").write_bytes(content)
        check(folder, options, request)


@pytest.mark.parametrize("form", VALID)
def test_the_files_to_mutate_are_valid(tmp_path, form):
    (tmp_path / "table").write_bytes(VALID[form])
    np.testing.assert_array_equal(read_readings(tmp_path / "table").values[:, :, 0], WIDE[["Zoë", "a", "b"]])


@examples(200)
@given(st.sampled_from(list(VALID.values())).flatmap(mutated))
def test_mutated_files(raw):
    check_files([raw], {}, {})


@examples(40)
@given(st.sampled_from(["xl/worksheets/sheet1.xml", "xl/workbook.xml", "xl/styles.xml"]), st.data())
def test_mutated_parts_of_a_workbook(part, data):
    check_files([zipped(BOOK | {part: data.draw(mutated(BOOK[part]))})], {}, {})


@examples(100)
@given(st.lists(st.sampled_from(list(VALID.values())), min_size=1, max_size=2), COLUMNS, REQUESTS)
def test_any_options_on_valid_files(contents, options, asked):
    check_files(contents, options, asked)


@examples(150)
@given(tables(), st.sampled_from(",;\t "), COLUMNS, REQUESTS)
def test_generated_files(found, separator, options, asked):
    contents = ["\n".join(map(separator.join, rows)).encode() for rows in found]
    check_files(contents, options, asked)
    check_files(contents, {"difference": True, "round_times": True, "repeats": "keep"}, asked)


@examples(60)
@given(st.lists(st.lists(CELLS, min_size=1, max_size=4), min_size=1, max_size=5), COLUMNS, REQUESTS)
def test_jumbles_as_text_and_as_a_dataframe(rows, options, asked):
    check_files(["\n".join(map(",".join, rows)).encode()], options, asked)
    frame = pd.DataFrame(map(dict, map(enumerate, rows)), dtype=object)
    check(frame[1:].set_axis(frame.iloc[0], axis=1), options, asked)
