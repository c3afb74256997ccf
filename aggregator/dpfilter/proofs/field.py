"""Field64 on arrays of 64-bit words. Arguments and results are reduced: they lie below the modulus."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk.aliases import Flags, Ints
from dpfilter_sdk.proofs.field import MODULUS, barycentric_weights

Elements = NDArray[np.uint64]

_P, _LOW, _HALF = np.uint64(MODULUS), np.uint64(2**32 - 1), np.uint64(32)


def decode(data: bytes, length: int) -> Elements:
    """Vectors of this length, one in each column. They are not yet known to be reduced."""
    return np.frombuffer(data, "<u8").reshape(-1, length).T.astype(np.uint64, order="C")


def encode(vectors: Elements) -> bytes:
    return vectors.T.astype("<u8").tobytes()


def is_reduced(vectors: Elements) -> Flags:
    """For each column, whether all its words are elements of the field."""
    return np.asarray((vectors < _P).all(axis=0))


def column(elements: Sequence[int]) -> Elements:
    return np.array(elements, np.uint64)[:, None]


def subtract(a: Elements, b: Elements) -> Elements:
    return a - b + (a < b).astype(np.uint64) * _P


def add(a: Elements, b: Elements) -> Elements:
    return subtract(a, _P - b)


def multiply(a: Elements, b: Elements) -> Elements:
    # The upper word of the 128-bit product, from 32-bit halves. No partial sum overflows.
    a0, a1, b0, b1 = a & _LOW, a >> _HALF, b & _LOW, b >> _HALF
    first = a0 * b1 + (a0 * b0 >> _HALF)
    second = a1 * b0 + (first & _LOW)
    upper = a1 * b1 + (first >> _HALF) + (second >> _HALF)
    lower = a * b
    lower = np.minimum(lower, lower - _P)  # the difference wraps, and is the larger, unless lower >= p
    # 2^64 = 2^32 - 1 and 2^96 = -1 (mod p)
    return add(subtract(lower, upper >> _HALF), (upper & _LOW) * _LOW)


def from_signed(numbers: Ints) -> Elements:
    return numbers.astype(np.uint64) + (numbers < 0).astype(np.uint64) * _P


def to_signed(elements: Elements) -> Ints:
    """The integers nearest to zero that the elements stand for."""
    return np.asarray((elements - (elements > _P // np.uint64(2)).astype(np.uint64) * _P).view(np.int64))


def total(vectors: Elements) -> Elements:
    """The sum of each column, which has fewer than 2**32 elements."""
    return _from_halves((vectors & _LOW).sum(axis=0), (vectors >> _HALF).sum(axis=0))


def run_totals(elements: Elements, sizes: Ints) -> Elements:
    """The sums of runs of these sizes, which follow each other and have fewer than 2**32 elements in all."""
    running, ends = np.zeros((2, len(elements) + 1), np.uint64), np.cumsum(sizes)
    np.cumsum([elements & _LOW, elements >> _HALF], axis=1, out=running[:, 1:])
    return _from_halves(*(running[:, ends] - running[:, ends - sizes]))


def _from_halves(low: Elements, high: Elements) -> Elements:
    return add(low, multiply(high, np.array([2**32], np.uint64)))


def interpolate(nodes: tuple[int, ...], values: Elements, points: Elements) -> Elements:
    """For each column, the polynomial that has those values at the first nodes and zero at the rest, at t.

    That is the numerator of sum(c_i v_i / (t - x_i)). Adding the fractions in pairs needs no division.
    """
    shape = 1 << (len(nodes) - 1).bit_length(), len(points)
    above, below = np.zeros(shape, np.uint64), np.ones(shape, np.uint64)
    above[: len(values)] = multiply(values, column(barycentric_weights(nodes)[: len(values)]))
    below[: len(nodes)] = subtract(points, column(nodes))
    while half := len(above) // 2:
        above = add(multiply(above[:half], below[half:]), multiply(above[half:], below[:half]))
        below = multiply(below[:half], below[half:])
    return above.reshape(-1)
