"""The draft's Sum circuit, and its fully linear proof.

A measurement is a weighted sum of bits, whose weights add up to the largest measurement allowed. So it is
in range if the gadget x^2 - x is zero on each bit. The wire polynomial f passes through a random wire seed,
then the bits, then zeros, at the n-th roots of unity. The proof is the wire seed and the gadget polynomial
g = f^2 - f, given by its values at all but the last of the 2n-th roots of unity.
"""

from dataclasses import dataclass
from functools import cache
from operator import mul

from .field import MODULUS, lagrange_basis, roots_of_unity


@dataclass(frozen=True)
class Circuit:
    max_measurement: int

    @property
    def bits(self) -> int:
        return self.max_measurement.bit_length()

    @property
    def weights(self) -> list[int]:
        powers = [1 << k for k in range(self.bits - 1)]
        return [*powers, self.max_measurement - sum(powers)]

    @property
    def wire_nodes(self) -> tuple[int, ...]:
        return roots_of_unity(1 << self.bits.bit_length())  # the least n with room for the seed and the bits

    @property
    def gadget_nodes(self) -> tuple[int, ...]:
        return roots_of_unity(2 * len(self.wire_nodes))[:-1]

    @property
    def proof_length(self) -> int:
        return 1 + len(self.gadget_nodes)

    def encode(self, measurement: int) -> list[int]:
        """The bits of a measurement in range. The last is set only if the others cannot reach it."""
        last = measurement >> (self.bits - 1)
        rest = measurement - last * self.weights[-1]
        return [*(rest >> k & 1 for k in range(self.bits - 1)), last]

    def prove(self, encoded: list[int], wire_seed: int) -> list[int]:
        wire = [wire_seed, *encoded] + [0] * (len(self.wire_nodes) - 1 - self.bits)
        # Python multiplies by 0 and 1 faster, so the time would count the bits. These are the same elements.
        wire = [x + MODULUS for x in wire]
        # Every second node of the gadget polynomial is one of the wire's. The others are interpolated.
        values = [0] * len(self.gadget_nodes)
        values[::2] = wire
        values[1::2] = [sum(map(mul, basis, wire)) % MODULUS for basis in _bases_between(len(wire))]
        return [wire_seed, *(x * (x - 1) % MODULUS for x in values)]


@cache
def _bases_between(n: int) -> list[tuple[int, ...]]:
    """Lagrange's basis for the n-th roots of unity, at each node of the gadget polynomial between them."""
    return [lagrange_basis(roots_of_unity(n), point) for point in roots_of_unity(2 * n)[1:-1:2]]
