"""Lasting noise: drawn once for each place in a cycle, and added again in every cycle.

The report of step t is round((clip(y[t]) + w[t mod K] + sigma z[t]) / grid), where K is the study's
`lasting_cycle`, and w is tau u rounded to a far finer grid g, for exact normal u.

Claim. Let two clipped streams differ by a + h, where h repeats every K steps, and, with |h| taken over one
cycle, (|a| / rho)^2 + (|h| / lasting)^2 <= 1. Their reports then keep the study's epsilon and delta.

1. Split h = h' + r, where h' is h rounded towards zero to a multiple of g. Then |h'| <= |h|, and every
   entry of r is below g. The second stream is the first plus h' plus the one-off change a + r.
2. Give the observer more than the reports: the K vectors tau u (+ h'), and for each step the real numbers
   y + sigma z (+ a + r), with the bracketed terms for the second stream only. Rounding to g commutes with
   adding h', so the first part gives w (+ h'). Adding the second part and rounding gives the reports, by
   the same function for both streams.
3. Both parts together are one Gaussian mechanism. In units of its noise, the two means lie
   mu = sqrt(|a + r|^2 / sigma^2 + |h'|^2 / tau^2) <= (1 + |r| / rho) / multiplier apart.
4. A device releases each of at most 2^54 steps once, with at most 2^10 readings, and g <= 2^-96 rho. So
   |r| <= 2^32 g <= 2^-64 rho. The multiplier is rounded up by 1e-10 of itself, which pays for that, and
   for the rounding of sigma and tau to doubles, 2^-53 each.

A participant's own rho only raises sigma, so w and g depend on the study alone. Step 2 needs the same w in
every cycle: `state/lasting_table.py` sees to that. Whoever has w can subtract it, so it is as secret as a
reading. docs/explanation/privacy.md lists what the claim leaves out.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from ..study import Study
from ..study.values import tau
from . import noise
from .local import LocalNoise
from .report import Report

FINE_BITS = 96


class LastingNoise(LocalNoise):
    """Local noise on top of lasting noise. It holds no noise itself: that is its `memory`.

    The caller keeps one memory for each `place`, which is empty until its first use and never changes after.
    """

    def __init__(self, study: Study, model: str, rho: float | None = None) -> None:
        super().__init__(study, model, rho)
        chosen = study.models[model]
        self.tau, self.cycle = tau(study, model), chosen.lasting_cycle
        self.fine_exponent = math.frexp(chosen.rho)[1] - 1 - FINE_BITS
        self._fine_grid = Fraction(2) ** self.fine_exponent

    def place(self, step: int) -> int:
        return step % self.cycle

    def release(
        self, step: int, reading: Sequence[float], memory: bytes, free_since: int
    ) -> tuple[list[Report], bytes]:
        # Missing components are drawn too, so that a place is either whole or empty.
        memory = memory or pack([noise.gaussian(0, self.tau, self.fine_exponent) for _ in reading])
        sums = [  # after the clip, and exact
            None if y is None else Fraction(y) + w * self._fine_grid
            for y, w in zip(self._clipped(reading), unpack(memory, len(reading)), strict=True)
        ]
        return [self._report(step, sums)], memory


def pack(numbers: Sequence[int]) -> bytes:
    """Signed big-endian integers of one width, which is as large as they need."""
    width = max(number.bit_length() for number in numbers) // 8 + 1
    return b"".join(number.to_bytes(width, signed=True) for number in numbers)


def unpack(packed: bytes, count: int) -> list[int]:
    width = len(packed) // count
    return [int.from_bytes(packed[i * width : (i + 1) * width], signed=True) for i in range(count)]
