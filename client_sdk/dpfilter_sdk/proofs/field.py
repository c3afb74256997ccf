"""The draft's Field64, on Python's integers."""

import struct
from collections.abc import Sequence
from functools import cache
from math import prod

MODULUS = 2**64 - 2**32 + 1
ELEMENT_SIZE = 8


def encode(elements: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(elements)}Q", *elements)


@cache
def roots_of_unity(order: int) -> tuple[int, ...]:
    """The powers of the draft's principal root of this order, which is a power of two up to 2**32."""
    root = pow(7, (MODULUS - 1) // order, MODULUS)
    return tuple(pow(root, k, MODULUS) for k in range(order))


@cache
def barycentric_weights(nodes: tuple[int, ...]) -> tuple[int, ...]:
    """The c_i for which Lagrange's basis is L_i(t) = c_i prod(t - x_j), over the nodes x_j other than x_i."""
    return tuple(pow(prod(x - other for other in nodes if other != x), -1, MODULUS) for x in nodes)


def lagrange_basis(nodes: tuple[int, ...], point: int) -> tuple[int, ...]:
    """Each L_i at a point that is not a node."""
    whole = prod(point - x for x in nodes) % MODULUS
    return tuple(
        weight * whole * pow(point - x, -1, MODULUS) % MODULUS
        for x, weight in zip(nodes, barycentric_weights(nodes), strict=True)
    )
