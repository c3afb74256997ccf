"""A snapshot gives back every bit, and takes little more room than its noise."""

import io
import json

import numpy as np
import pytest

from dpfilter.server.archive import snapshots
from dpfilter.server.archive.snapshots import decode_snapshot, encode_snapshot
from dpfilter_sdk import StateError


def contents(arrays):
    return {name: (each.dtype, each.shape, each.tobytes()) for name, each in arrays.items()}


@pytest.mark.parametrize("size", [0, 1, 2, 60])
def test_any_bits_come_back(size):
    rng = np.random.default_rng(size)
    stack, bits = rng.normal(size=(3, size, size)), np.frombuffer(rng.bytes(1600 * size), np.int64)
    arrays = {"heard.ids": bits, "same": bits, "other": bits[::-1], "narrow": bits.view(np.int32)}
    arrays |= {"P": stack + stack.swapaxes(1, 2), "A": stack, "strided": stack.T, "any": bits.view(float)}
    arrays |= {"zeros": np.array([[[0.0, -0.0], [0.0, 0.0]]]), "odd": np.tile([np.nan, -np.inf, -0.0], 200)}
    arrays |= {"one": np.array(7), "flags": bits > 0, "rows": np.zeros(10 * size, "i8,f4")}
    facts, found = decode_snapshot(encode_snapshot({"closed": 5}, arrays))
    assert facts == {"format": snapshots.FORMAT, "closed": 5} and contents(found) == contents(arrays)


def test_what_is_repeated_or_regular_takes_little_room():
    rng = np.random.default_rng(0)
    ids, stack = np.sort(rng.integers(0, 2**63, 10_000)), rng.normal(size=(10, 100, 100))
    arrays = {"heard.ids": ids, "ids": ids.copy(), "last": 0 * ids + 9, "P": stack + stack.swapaxes(1, 2)}
    assert len(encode_snapshot({}, arrays)) < ids.nbytes + 7.2 * 10 * 5050 + 2000


def test_earlier_releases_find_the_format_and_a_later_format_is_refused(monkeypatch):
    monkeypatch.setattr(snapshots, "FORMAT", later := snapshots.FORMAT + 1)
    snapshot = encode_snapshot({}, {"heard.ids": np.arange(1000), "heard.steps": np.full(1000, 4)})
    monkeypatch.undo()
    with np.load(io.BytesIO(snapshot)) as arrays:
        assert json.loads(arrays["facts"].tobytes())["format"] == later
        assert len(arrays["heard.ids"]) == len(arrays["heard.steps"]) == 1000
    with pytest.raises(StateError, match="newer dpfilter"):
        decode_snapshot(snapshot)
