"""A list of holidays, as people save it."""

from datetime import date

import pytest

from dpfilter.tables.lists import read_dates
from dpfilter_sdk import InputError


@pytest.mark.parametrize(
    "text",
    [
        "2031-12-25\r\n\r\n2031-05-01\r\n2031-12-25",
        "Holidays 2031\nname;date\nMay Day;1.5.2031\nChristmas;25.12.2031\n",
        "# closed\n2031-05-01 May Day\n2031-12-25  # Christmas\n",
        "May 1, 2031\nDecember 25, 2031\n",
        "5/1/2031 0:00\n12/25/2031 0:00\n",
        "20310501\n20311225\n",
        "2031-05-01T00:00:00+02:00\n2031-12-25T00:00:00+01:00\n",
    ],
)
def test_each_form_gives_the_same_dates(tmp_path, text):
    (path := tmp_path / "days.txt").write_text(text, encoding="utf-8-sig")
    assert read_dates(path) == [date(2031, 5, 1), date(2031, 12, 25)]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("", "has no date"),
        ("01/05/2031\n03/10/2031\n", "line 1.*ambiguous; write dates as"),
        ("2031-05-01\n2031-02-30\n", "line 2"),
        ("2031-05-01\nChristmas\n", "line 2: expected a date"),
        ("25.12.\n2031-05-01\n", "line 1: expected a date"),
        ("2031-12-24,2031-12-26\n", "several dates"),
        ("2031-12-24 - 2031-12-26\n", "several dates"),
    ],
)
def test_a_doubtful_list_is_refused(tmp_path, text, told):
    (path := tmp_path / "days.txt").write_text(text)
    with pytest.raises(InputError, match=told):
        read_dates(path)
