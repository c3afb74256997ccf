"""A prefilter with finitely many integer taps, and the design of Theorem 8 of Le Ny and Pappas."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ..aliases import Floats

UNIT = 2**30
# A design aims this far below norm 1. Rounding its taps moves the norm by less.
DESIGN_NORM = 1 - 2**-21


@dataclass(frozen=True, eq=False)
class Taps:
    """z_t = sum_k taps[k] u_(t-k) / UNIT, with no rounding at all. The state is the latest counts."""

    taps: NDArray[np.int64]

    @classmethod
    def like(cls, f: Floats) -> "Taps":
        """The taps nearest to a multiple of `f`, with a norm just below 1."""
        return cls(np.rint(f * (DESIGN_NORM * UNIT / np.linalg.norm(f))).astype(np.int64))

    def norm(self) -> Fraction:
        """An upper bound on the l2 norm of the change that one event makes to the output."""
        return Fraction(math.isqrt(sum(tap * tap for tap in self.taps.tolist()) - 1) + 1, UNIT)

    def run(self, counts: Sequence[int], state: bytes) -> tuple[list[Fraction], bytes]:
        """The outputs for `counts`, and the next state. An empty state is rest."""
        past = np.frombuffer(zlib.decompress(state) if state else bytes(4 * len(self.taps) - 4), ">u4")
        if len(past) != len(self.taps) - 1:
            raise ValueError("wrong length")
        u = np.concatenate([past, counts], dtype=np.int64)
        latest = u[len(counts) :].astype(">u4").tobytes()
        return self.outputs(u), zlib.compress(latest, 1) if latest else b""

    def outputs(self, u: NDArray[np.int64]) -> list[Fraction]:
        """z wherever all the taps lie on the counts `u`."""
        # Each half of a count is below 2**16 and each tap at most 2**30. With a norm of 1, the sum
        # of the taps' sizes is below 2**40, so 64 bits hold the result.
        high, low = (np.convolve(half, self.taps, "valid").tolist() for half in (u >> 16, u & 0xFFFF))
        return [Fraction((a << 16) + b, UNIT) for a, b in zip(high, low, strict=True)]

    def describe(self) -> bytes:
        return self.taps.astype(">i8").tobytes()


IDENTITY = Taps(np.array([UNIT]))


def square_root_taps(g: Floats, length: int) -> Floats:
    """The minimum-phase f of this length with |F|^2 close to |G|, up to a factor.

    |G| is first smoothed with Bohman's window, whose kernel is positive. What results is the
    spectrum of a filter of exactly this length, and has no zero even where G has one: F has a
    stable inverse, and the logarithm does not magnify the rounding errors of the FFT.
    """
    size = max(32 * length, 1 << (2 * len(g) - 1).bit_length())
    lags = np.fft.irfft(np.abs(np.fft.rfft(g, size)))[:length]
    x = np.arange(length) / length
    lags *= (1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi
    spectrum = 2 * np.fft.rfft(lags, size).real - lags[0] * (1 - 1e-3)
    # log F is the causal part of log |F|^2.
    cepstrum = np.fft.irfft(np.log(spectrum / lags[0]))[: size // 2]
    cepstrum[0] /= 2
    return np.fft.irfft(np.exp(np.fft.rfft(cepstrum, size)))[:length]
