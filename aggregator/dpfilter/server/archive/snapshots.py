"""The bytes of a state machine's snapshot: some facts as JSON, and named arrays, in an .npz file.

A stack of symmetric matrices is cut to a triangle of each. From format 3 on, the large numeric arrays are
compressed into one, "columns", and the facts list their names, types and shapes. Pseudonyms that are the
same as "heard.ids" are only listed. Every bit comes back as it was.
"""

import io
import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk import StateError
from dpfilter_sdk.aliases import Arrays

from .columns import read_column, write_column

FORMAT = 3
LARGE = 500  # numbers
TRIANGLE = ":triangle"  # ends the name of an array that is cut so
PLAIN = ("heard.ids", "heard.steps")  # release 2's `admin list` reads these without a look at the format


def encode_snapshot(facts: dict[str, Any], arrays: Arrays) -> bytes:
    plain, listed, columns = dict[str, Any](), [], io.BytesIO()
    for name, array in map(_folded, arrays, arrays.values()):
        if array.size < LARGE or name in PLAIN or array.dtype not in (np.float64, np.int64, np.int32):
            plain[name] = array
            continue
        same = array.dtype == np.int64 and np.array_equal(array, arrays["heard.ids"])
        listed.append((name, array.dtype.name, array.shape, bool(same)))
        if not same:
            write_column(columns, (_rotated(array, 1) if array.dtype == np.float64 else array).ravel())
    text = json.dumps({"format": FORMAT, **facts, "columns": listed}).encode()
    plain |= {"facts": np.frombuffer(text, np.uint8), "columns": np.frombuffer(columns.getbuffer(), np.uint8)}
    np.savez(buffer := io.BytesIO(), **plain)
    return buffer.getvalue()


def decode_snapshot(snapshot: bytes) -> tuple[dict[str, Any], Arrays]:
    with np.load(io.BytesIO(snapshot)) as stored:
        facts = json.loads(stored["facts"].tobytes())
        if facts["format"] > FORMAT:
            raise StateError(f"the log's checkpoint has format {facts['format']}, from a newer dpfilter")
        arrays = {name: stored[name] for name in stored if name != "facts"}
    columns = io.BytesIO(arrays.pop("columns", b""))
    for name, dtype, shape, same in facts.pop("columns", ()):
        numbers = (
            arrays["heard.ids"].copy() if same else read_column(columns, math.prod(shape)).reshape(shape)
        )
        arrays[name] = _rotated(numbers, 63).view(dtype) if dtype == "float64" else numbers.astype(dtype)
    return facts, dict(map(_unfolded, arrays, arrays.values()))


def _rotated(array: NDArray[Any], left: int) -> NDArray[np.int64]:
    """With the sign as their lowest bit, doubles of a like size are integers that lie close together."""
    bits = array.view(np.uint64)
    return (bits << np.uint64(left) | bits >> np.uint64(64 - left)).view(np.int64)


def _folded(name: str, array: NDArray[Any]) -> tuple[str, NDArray[Any]]:
    if array.ndim == 3 and array.dtype == np.float64:
        bits = array.view(np.int64)
        if np.array_equal(bits, bits.swapaxes(1, 2)):
            return name + TRIANGLE, array[:, *np.triu_indices(array.shape[1])]
    return name, array


def _unfolded(name: str, array: NDArray[Any]) -> tuple[str, NDArray[Any]]:
    if not name.endswith(TRIANGLE):
        return name, array
    size = math.isqrt(2 * array.shape[1])  # a triangle has size (size + 1) / 2 numbers
    stack, (rows, columns) = np.empty((len(array), size, size)), np.triu_indices(size)
    stack[:, rows, columns] = stack[:, columns, rows] = array
    return name.removesuffix(TRIANGLE), stack
