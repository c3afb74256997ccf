"""A pack gives back the very bytes that went into it, and they take little room."""

import numpy as np
import pytest

from dpfilter.server.archive import backlog, packs
from dpfilter.server.archive.packs import Stored, decode_pack, encode_packs, holds_any, span_of
from dpfilter.server.log import records
from dpfilter.server.log.base import MAX_ENTRY
from dpfilter_sdk import StateError
from dpfilter_sdk.mechanisms.report import LAST_STEP, MISSING
from rigs.site import level

DTYPE = records.report_dtype(level())
WIDE = np.dtype([*DTYPE.descr[:-1], ("values", "<i8", (3,)), ("proof", "u1", (50,))])


def contents(*parts):
    return sorted((row.tobytes(), int(arrival)) for part in parts for row, arrival in zip(*part, strict=True))


def fleet(devices, steps):
    rng, rows = np.random.default_rng(0), np.zeros(devices * steps, DTYPE)
    rows["id"] = np.tile(rng.integers(0, 2**63, devices), steps)
    rows["step"] = 1_700_000_000 + np.repeat(np.arange(steps), devices)
    rows["sigma"], rows["exponent"], rows["values"][:, 0] = 1.4, -10, rng.normal(9000, 1434, len(rows))
    return Stored(rows, rows["step"] - 1).only(rng.random(len(rows)) > 0.05)


@pytest.mark.parametrize("count", [1, 2, 300, 20_000])
def test_any_bits_come_back(count):
    rng = np.random.default_rng(count)
    rows = np.frombuffer(rng.bytes(count * WIDE.itemsize), WIDE).copy()
    rows["filled"], rows["step"] = rng.random(count) < 0.5, rng.choice([0, 5, LAST_STEP], count)
    rows["values"][:, 1] = rng.choice([MISSING, 2**63 - 1, -(2**63), 0], count)
    rows["values"][:, 2] = np.arange(count) // 7 - 2**62
    given = Stored(rows, rng.choice([-1, 4, LAST_STEP], count))
    entries = encode_packs(given)
    assert max(map(len, entries)) <= MAX_ENTRY and (len(entries) > 1) == (count > 10_000)
    assert contents(*(decode_pack(each, WIDE) for each in entries)) == contents(given)


def test_the_first_repeat_of_each_arrival_is_kept():
    rows = np.zeros(5, DTYPE)
    rows["id"], rows["step"], rows["values"][:, 0] = [7, 3, 7, 7, 7], 10, [1, 2, 3, 4, 5]
    (entry,) = encode_packs(Stored(rows, np.array([9, 9, 9, 12, 12])))
    found = decode_pack(entry, DTYPE)
    assert (found.rows["values"][:, 0].tolist(), found.arrivals.tolist()) == ([2, 1, 4], [9, 9, 12])
    assert span_of(entry[: packs.HEAD_SIZE]) == (9, 12, 10)
    assert holds_any(entry, DTYPE, [1, 3]) and not holds_any(entry, DTYPE, [1, 4])


def test_a_report_takes_little_more_than_its_noise():
    reports = fleet(1000, backlog.REPORTS_EACH)
    entropy = np.log2(1434 * np.sqrt(2 * np.pi * np.e)) / 8
    assert entropy < sum(map(len, encode_packs(reports))) / len(reports.rows) < entropy + 0.6


def test_what_release_1_archived_is_read():
    rows = fleet(3, 2).rows
    for arrival in (-1, 0, 77):
        entry = records.STEP.pack(arrival) + rows.tobytes()
        assert contents(decode_pack(entry, DTYPE)) == contents(Stored.at(arrival, rows))
        assert span_of(entry)[:2] == (arrival, arrival) and holds_any(entry, DTYPE, [int(rows["id"][0])])


def test_a_damaged_or_newer_pack_is_refused():
    (entry,) = encode_packs(fleet(50, 50))
    middle = len(entry) // 2
    for damaged in (entry[:middle], entry[:middle] + bytes(20) + entry[middle + 20 :]):
        with pytest.raises(StateError, match="damaged"):
            decode_pack(damaged, DTYPE)
    with pytest.raises(StateError, match="newer dpfilter"):
        decode_pack(records.STEP.pack(-3) + entry[8:], DTYPE)
