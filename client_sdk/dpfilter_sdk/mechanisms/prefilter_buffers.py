"""The prefilter of a running count: a few leaky sums that stand in for (1 - 1/z)^(-1/2).

The square root of the accumulator needs every past count. A rational function whose poles and
zeros alternate along its branch cut, an octave apart, needs one number for each pole. The same
poles serve every horizon, which sets only the scale: the state has one size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from ..study.events import MAX_HORIZON
from .prefilter_taps import DESIGN_NORM

POLE_BITS = 52  # so that a double holds a pole exactly
WEIGHT_BITS = 64
STATE_BITS = 96
_STATE_BYTES = 20  # 10**9 counts of 10**9, and the fraction


@dataclass(frozen=True)
class Buffers:
    """s_i <- floor(p_i s_i) + u_t, then z_t = sum_i w_i s_i, in fixed point. The state is s."""

    poles: tuple[int, ...]  # p, in units of 2**-POLE_BITS
    weights: tuple[int, ...]  # w, in units of 2**-WEIGHT_BITS; all positive
    horizon: int

    @classmethod
    def for_horizon(cls, horizon: int) -> "Buffers":
        roots = square_root_roots()
        poles = tuple(int(p * 2**POLE_BITS) for p in roots[::2])
        exact = residues(roots[::2], roots[1::2])
        unscaled = cls(poles, tuple(int(w * 2**WEIGHT_BITS) for w in exact), horizon)
        scale = Fraction(DESIGN_NORM) / unscaled.norm()
        return cls(poles, tuple(int(w * scale) for w in unscaled.weights), horizon)

    def norm(self) -> Fraction:
        """An upper bound on the l2 norm of the change that one event makes within the horizon T.

        Without the floor, the change is f_t = sum_i w_i p_i^t, whose squared norm is the sum of the
        positive terms w_i w_j (1 - (p_i p_j)^T) / (1 - p_i p_j). The floor does depend on the data.
        It lowers s_i by less than 2**-STATE_BITS a step, so z by less than T sum(w) times that,
        and adds at most sqrt(T) times as much to the norm.
        """
        one, T = 1 << 2 * POLE_BITS, self.horizon
        w = [math.ldexp(weight, -WEIGHT_BITS) for weight in self.weights]
        squares = 0.0
        for w_i, p_i in zip(w, self.poles, strict=True):
            for w_j, p_j in zip(w, self.poles, strict=True):
                leak = (one - p_i * p_j) / one
                squares += w_i * w_j * -math.expm1(T * math.log1p(-leak)) / leak
        rounding = math.ldexp(T**1.5 * sum(w), -STATE_BITS)
        return Fraction((math.sqrt(squares) + rounding) * (1 + 1e-11))  # far above these floats' error

    def run(self, counts: Sequence[int], state: bytes) -> tuple[list[Fraction], bytes]:
        """The outputs for `counts`, and the next state. An empty state is rest."""
        state = state or bytes(_STATE_BYTES * len(self.poles))
        if len(state) != _STATE_BYTES * len(self.poles):
            raise ValueError("wrong length")
        s = [int.from_bytes(state[at : at + _STATE_BYTES]) for at in range(0, len(state), _STATE_BYTES)]
        outputs = []
        for u in counts:
            s = [(p * s_i >> POLE_BITS) + (u << STATE_BITS) for p, s_i in zip(self.poles, s, strict=True)]
            z = sum(w * s_i for w, s_i in zip(self.weights, s, strict=True))
            outputs.append(Fraction(z, 1 << STATE_BITS + WEIGHT_BITS))
        return outputs, b"".join(s_i.to_bytes(_STATE_BYTES) for s_i in s)

    def describe(self) -> bytes:
        return repr((self.poles, self.weights, self.horizon)).encode()


def square_root_roots() -> list[Fraction]:
    """Pole, zero, pole, ..., pole: T / (T + 2^k / 4) for k = 0, 1, ..., until a pole is below 1/16."""
    T = MAX_HORIZON
    roots: list[Fraction] = []
    while len(roots) % 2 == 0 or roots[-1] > Fraction(1, 16):
        roots.append(Fraction((4 * T << POLE_BITS) // (4 * T + 2 ** len(roots)), 2**POLE_BITS))
    return roots


def residues(poles: Sequence[Fraction], zeros: Sequence[Fraction]) -> list[Fraction]:
    """w such that prod(1 - zero / z) / prod(1 - pole / z) = sum w_i / (1 - pole_i / z).

    The poles are distinct, and there is one more of them than of the zeros.
    """
    return [
        Fraction(math.prod(p - zero for zero in zeros)) / math.prod(p - q for q in poles if q != p)
        for p in poles
    ]
