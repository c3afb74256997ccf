"""One small table, saved in many ways: the same readings, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pytest

from dpfilter.tables import read_readings
from dpfilter.tables.formats import files
from dpfilter_sdk import InputError

TABLE = "step,Bern,Zürich\n4,1.5,20.25\n5,,-3.0\n6,0.0,1234.5\n"
VALUES = [[1.5, 20.25], [np.nan, -3], [0, 1234.5]]
HEADER, *ROWS = TABLE.splitlines(keepends=True)


def zipped(*contents):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for i, content in enumerate(contents):
            archive.writestr(f"{i}.csv", content)
    return packed.getvalue()


SAME = {
    "plain": TABLE,
    **{name: TABLE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(TABLE.encode()),
    "bzip2": bz2.compress(TABLE.encode()),
    "xz": lzma.compress(TABLE.encode()),
    "zip": zipped(TABLE),
    "crlf": TABLE.replace("\n", "\r\n"),
    "cr": TABLE.replace("\n", "\r"),
    "dos end mark": TABLE + "\x1a",
    "tabs": TABLE.replace(",", "\t"),
    "bars": TABLE.replace(",", "|"),
    "spaces": TABLE.replace(",,", ",NA,").replace(",", "   "),
    "declared separator": "sep=;\n" + TABLE.replace(",", ";"),
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "grouped, with commas": TABLE.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "grouped, with points": TABLE.replace("1234.5", '"1,234.5"'),
    "grouped, Swiss": TABLE.replace("1234", "1'234"),
    "exponent": TABLE.replace("1234.5", "1.2345E+03"),
    "typeset minus": TABLE.replace("-", "\u2212"),
    "padded": TABLE.replace(",", " ,\u00a0"),
    "padded with zero bytes": TABLE.replace("Bern", "Bern\0\0"),
    "quoted": re.sub(r"([^,\n]+)", r'"\1"', TABLE),
    "trailing separators": TABLE.replace("\n", ",\n"),
    "empty rows": TABLE.replace("\n", "\n,,\n\n"),
    "title": "Meters, week 3\n\n" + TABLE,
    "title of keys and values": "Export date,2024-01-05\nSite,North\nTime zone,UTC\n" + TABLE,
    "padded title": "Site,North,\n,,\n" + TABLE,
    "comments": "# exported\n" + HEADER + "# checked\n" + "".join(ROWS),
    "units": HEADER + ",kWh,kWh\n" + "".join(ROWS),
    "total": TABLE + "Total,1.5,1251.75\n",
    "row count": TABLE + "(3 rows)\n",
    "joined files": HEADER + ROWS[0] + HEADER + ROWS[1] + ROWS[2],
    "unsorted and repeated": HEADER + ROWS[2] + ROWS[0] + ROWS[1] + ROWS[0],
    "other column order": "".join(",".join(line.split(",")[::-1]) + "\n" for line in TABLE.splitlines()),
    "row numbers": "".join(f"{n},{line}" for n, line in zip(["", 0, 1, 2], [HEADER, *ROWS], strict=True)),
    **{word: TABLE.replace(",,", f",{word},") for word in ("Null", "NaN", "n/a", "-", "inf", "#DIV/0!")},
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_readings(read, form):
    table = read(SAME[form])
    assert (table.first_step, table.ids) == (4, ("Bern", "Zürich"))
    np.testing.assert_array_equal(table.values[:, :, 0], VALUES)


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("cp1252", "--encoding"),
        ("title", "the table starts on line 3"),
        ("decimal commas", "decimal comma"),
        ("total", "skipped 1 row with no time, first at line 5"),
        ("unsorted and repeated", "skipped 1 row repeating"),
        ("inf", "skipped 1 cell .* line 3, column 'Bern'"),
    ],
)
def test_what_was_assumed_or_skipped_is_said(read, form, note):
    assert re.search(note, "\n".join(read(SAME[form]).notes))
    assert not re.search(note, "\n".join(read(TABLE).notes))


REFUSED = {
    "is empty": "\n",
    "no rows of readings": HEADER,
    "cut short": gzip.compress(TABLE.encode())[:-9],
    "is Parquet, but damaged": b"PAR1\0...",
    "old or encrypted spreadsheet": b"\xd0\xcf\x11\xe0....",
    "JSON": '[{"step": 1}]',
    "not a text file": bytes(range(256)),
    "line 3 has more cells": TABLE.replace("-3.0", "-3,0"),
    "never closed": TABLE.replace("20.25", '"20.25'),
    "line 2 has a stray quotation mark": TABLE.replace("20.25", '"20.25').replace("-3.0", '-3.0"'),
    "line 2, column 'Bern': not a number": TABLE.replace("1.5", "1.5 kWh"),
    "decimal comma, and line 2": TABLE.replace("-3.0", '"-3,0"'),
    "line 5 is a second header": TABLE + "step,Zürich,Bern\n7,1,2\n",
    "have the same name": TABLE.replace("Zürich", "Bern"),
    "--header-line 0": "1,2,3\n4,5,6\n7,8,9\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(read, cause):
    with pytest.raises(InputError, match=f"table.csv: .*{cause}"):
        read(REFUSED[cause])


def test_a_message_does_not_quote_the_reading(read):
    with pytest.raises(InputError) as caught:
        read(TABLE.replace("20.25", "20.25 kWh"))
    assert "20.25" not in str(caught.value)


def test_a_mark_before_three_digits_is_not_guessed(read):
    table = "step;a;b\n0;1,234;5\n1;2,500;6\n"
    with pytest.raises(InputError, match="--decimal"):
        read(table)
    assert read(table, decimal=",").values[0, 0, 0] == 1.234
    assert read(table, decimal=".").values[0, 0, 0] == 1234


def test_options_name_the_encoding_the_separator_and_the_mark_of_a_gap(read):
    table = read(
        "step~Юг~b\n0~-999.0~1\n1~2~3\n".encode("cp1251"), encoding="cp1251", separator="~", missing=-999
    )
    assert table.ids == ("b", "Юг")
    np.testing.assert_array_equal(table.values[:, :, 0], [[1, np.nan], [3, 2]])


def test_pythons_escapes_are_no_encoding(read):
    with pytest.raises(InputError, match="unknown --encoding"):
        read(b"step,\\8\n0,1\n", encoding="unicode_escape")


def test_an_id_in_two_encodings_stays_one_participant(read):
    table = read("id,step,value\nZürich,0,1\n".encode() + "Zürich,1,2\n".encode("cp1252"))
    assert table.ids == ("Zürich",)


def test_a_small_archive_cannot_unpack_past_the_limit(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(gzip.compress(b"1,2\n" * 2**19))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot be read"):
        read_readings(tmp_path / "absent.csv")


KOREAN = "날짜,역,승차\n" + "".join(f"2024-01-0{d},{s},{d}.5\n" for d in (1, 2) for s in ("서울역", "시청"))


def test_a_code_page_that_garbles_names_is_pointed_out_in_a_note_and_in_an_error(read):
    raw = KOREAN.encode("cp949")
    assert any("--encoding, such as cp949" in note for note in read(raw).notes)
    with pytest.raises(InputError, match=r"no column is named '역'.*--encoding, such as cp949"):
        read(raw, id="역")
    with pytest.raises(InputError, match=r"more cells.*--encoding"):
        read(raw + b"1,2,3,4\n")
    assert read(raw, id="역", encoding="cp949").ids == ("서울역", "시청")
