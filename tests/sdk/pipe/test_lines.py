"""What counts as a reading on a line."""

import json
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
        ("0,5", "a", [], [0.5]),
        ("25 Dec 2026,840", "a", ["2"], [840]),
        ("840 [1]", "a", ["1"], [840]),
        ("12:00,840,[]", "a", ["2"], [840]),
        ("time,power[1]\n12:00,840", "a", ["power[1]"], [840]),
        ("time a\n12:00\t840", "a", [], [840]),
        ('{"a":{\n{"a": 840}', "a", [], [840]),
        ("topic [1, 2]", "ab", [], [1, 2]),
        ("a\n0,5", "a", [], [0.5]),
        ("0,5 -1,5", "ab", [], [0.5, -1.5]),
        ("12:00 0,45", "a", ["2"], [0.45]),
        ("12:00\t0,45", "a", ["2"], [0.45]),
        ('12:00,"0,45"', "a", ["2"], [0.45]),
        ("home/power 1234,5", "a", ["2"], [1234.5]),
        ("2024-01-01 12:00,5", "a", ["2"], [5]),
        ("room,a\nhall 12,5", "a", [], [5]),
        ('{"a": "0,5"}', "a", [], [0.5]),
        ('{"1": {}, "1.7.0": {"value": 840}}', "a", ["1.7.0.value"], [840]),
        ('topic [{"n": "x", "v": 1}, {"v": 2}]', "a", ["1.v"], [2]),
        ("[1, null]", "ab", [], [1, NAN]),
        ("[1, 2]", "a", ["2"], [2]),
        ('[12:00] {"a": 1}', "a", [], [1]),
        ("[12] 0.4", "a", ["2"], [0.4]),
        ('topic {\n  "x": {\n    "a": [\n      7,\n      8\n    ]\n  }\n}', "a", ["x.a.1"], [8]),
        ('[\n  {\n    "a": 1\n  }\n]', "a", ["0.a"], [1]),
        ('{"a": 1' + "0" * 5000 + "}", "a", [], [sys.float_info.max]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_reading_is_found(text, readings, fields, expected):
    np.testing.assert_array_equal(last_reading(text, readings, fields), expected)


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("73,120.5", []),
        ("[73.12, 1]", []),
        ('{\n"a": 73.12\n"b": 1', []),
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


def test_indented_json_that_is_cut_short_or_endless_costs_one_reading():
    parser, found = LineParser(["a"]), []
    cut, endless = ["{", '"a": 1,'], ["[", *["1,"] * 1000]
    for line in [*cut, "{", '"a": 2', "}", *endless, '{"a": 3}']:
        try:
            found.append(parser.parse(line))
        except InputError:
            found.append("bad")
    assert list(filter(None, found)) == [[2], "bad", [3]]


def test_the_separator_settles_a_comma_that_may_be_either():
    assert [LineParser(["a"], ["2"], separator=each).parse("room 1,840") for each in ", "] == [[840], [1.84]]


def _without_zero(number):
    return json.dumps({"time": 1} | ({"a": number} if number else {}))


PRODUCERS = {  # how each prints a number, and the --field that finds it
    "shortest": (lambda number: f"{number:.17g}", []),
    "decimal comma": (lambda number: f"{number:.17g}".replace(".", ","), []),
    "after a time": (lambda number: f"12:00 {number:.17g}".replace(".", ","), ["2"]),
    "between semicolons": (lambda number: f"12:00;{number:.17g};1".replace(".", ","), ["2"]),
    "zero as an empty cell": (lambda number: f"12:00,{number or ''}", ["2"]),
    "JSON without zeros": (_without_zero, []),
    "indented JSON": (lambda number: json.dumps({"a": number}, indent=1), []),
}


@pytest.mark.parametrize("producer", PRODUCERS)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9, 9), max_size=5))
def test_every_value_is_read_as_it_is_so_presence_gives_none_away(producer, numbers):
    write, fields = PRODUCERS[producer]
    parser = LineParser(["a"], fields, default=0.0)
    found = [parser.parse(line) for number in numbers for line in write(number).split("\n")]
    assert list(filter(None, found)) == [[number] for number in numbers]
