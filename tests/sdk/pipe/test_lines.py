"""What counts as a reading on a line."""

import math
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpfilter_sdk import InputError
from dpfilter_sdk.pipe.lines import LONGEST_LINE, LineParser, split_lines

NAN = math.nan


def last_reading(text, readings="a", fields=()):
    parser = LineParser(list(readings), fields)
    return [parser.parse(line) for line in text.split("\n")][-1]


@pytest.mark.parametrize(
    ("text", "readings", "fields", "expected"),
    [
        ("0.4", "a", [], [0.4]),
        ("-1E3", "a", [], [-1000]),
        ("1e999", "a", [], [sys.float_info.max]),
        ("NaN", "a", [], [NAN]),
        ('1, "2"', "ab", [], [1, 2]),
        ("1,", "ab", [], [1, NAN]),
        ("1   2", "ab", [], [1, 2]),
        ("\t2", "ab", [], [NAN, 2]),
        ("1,5;2,5", "ab", [], [1.5, 2.5]),
        ("time,B,a\n12:00,1,2", "ab", [], [2, 1]),
        ('time;"kW h"\n12:00;0,4', "a", ["kW h"], [0.4]),
        ("x,a\na,x\n1,2", "a", [], [1]),  # a logger that started again
        ("home/meter 0.4", "a", ["2"], [0.4]),
        ("x,2,3", "ab", ["3", "2"], [3, 2]),
        ("2,2", "a", ["2"], [2]),
        ('{"a": 0.4, "other": "x"}', "a", [], [0.4]),
        ('{"b": "2", "c": 1}', "ab", [], [NAN, 2]),
        ('{"a": null, "b": true}', "ab", [], [NAN, 1]),
        ('tele/plug/SENSOR {"ENERGY": {"Power": [7, 8]}}', "a", ["ENERGY.Power.1"], [8]),
        ('{"1.8.0": 5}', "a", ["1.8.0"], [5]),
        ('{"a": 1' + "0" * 5000 + "}", "a", [], [sys.float_info.max]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_reading_is_found(text, readings, fields, expected):
    np.testing.assert_array_equal(last_reading(text, readings, fields), expected)


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("73,12", []),  # two columns, or a decimal comma
        ("73.12 kWh", []),
        ("73_12", []),
        ("\u0667\u0663", []),
        ("73.12", ["2"]),
        ("73.12", ["power"]),
        ("time,a\n12:00,73,12", []),
        ("time,a,b\n12:00,73", []),
        ('{"a": 73.12', []),
        ('{"b": 73.12}', []),
        ('{"a": [73.12]}', []),
        ('{"a": ' + "[" * 50_000, []),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_line_is_not_guessed_at_or_quoted(text, fields):
    with pytest.raises(InputError) as caught:
        last_reading(text, fields=fields)
    assert "73" not in str(caught.value) and caught.value.__context__ is None


@given(st.text(st.sampled_from('01.e-,; \t"{}[]:a\0\u00e9')), st.sampled_from([[], ["1"], ["a.0"]]))
def test_any_line_is_a_reading_a_header_or_an_input_error(line, fields):
    with suppress(InputError):
        reading = LineParser(["a"], fields).parse(line)
        assert reading is None or (len(reading) == 1 and not math.isinf(reading[0]))


@pytest.mark.parametrize("size", [1, 2, 5, 10**6])
def test_lines_end_in_any_way_and_arrive_in_any_pieces(size):
    data = b"\xef\xbb\xbf1\r\n2\r3\n\n\xff\n\x00 4"
    pieces = [data[at : at + size] for at in range(0, len(data), size)]
    assert list(split_lines(iter([*pieces, b""]).__next__)) == ["1", "2", "3", "", "\ufffd", "4"]


def test_an_endless_line_is_one_bad_line():
    pieces = [b"1" * LONGEST_LINE] * 20 + [b"1\n2\n", b""]
    assert list(split_lines(iter(pieces).__next__)) == [None, "2"]
