"""Exact arithmetic on arrays of floats, each of which is an integer times a power of two."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk.aliases import Floats


@dataclass(frozen=True, eq=False)
class Dyadic:
    """The array `integers * 2**exponent`, in Python's unbounded integers."""

    integers: NDArray[np.object_]
    exponent: int

    @classmethod
    def of(cls, array: Floats) -> "Dyadic":
        """The same finite numbers, exactly."""
        integers, exponents = _split(array)
        least = int(exponents.min(initial=0))
        return cls(integers.astype(object) << (exponents - least).astype(object), least)

    @classmethod
    def column_sums(cls, rows: Floats) -> "Dyadic":
        """The exact sum of up to 2**26 rows of finite numbers, at nearly NumPy's speed."""
        integers, exponents = _split(rows)
        least = int(exponents.min(initial=0))
        sums = np.zeros(rows.shape[1], object)
        for j, (column, shifts) in enumerate(zip(integers.T, exponents.T - least, strict=True)):
            # Half-words with one exponent add up in a float without rounding.
            for half, place in ((column >> 27, 27), (column & (2**27 - 1), 0)):
                totals = np.bincount(shifts, half).tolist()
                sums[j] += sum(int(total) << (place + shift) for shift, total in enumerate(totals) if total)
        return cls(sums, least)

    def __matmul__(self, other: "Dyadic") -> "Dyadic":
        return Dyadic(self.integers @ other.integers, self.exponent + other.exponent)

    def __add__(self, other: "Dyadic") -> "Dyadic":
        least = min(self.exponent, other.exponent)
        return Dyadic(self.floor(least).integers + other.floor(least).integers, least)

    def __sub__(self, other: "Dyadic") -> "Dyadic":
        return self + Dyadic(-other.integers, other.exponent)

    def floor(self, exponent: int) -> "Dyadic":
        """Rounded down to multiples of 2**exponent."""
        shift = self.exponent - exponent
        return Dyadic(self.integers << shift if shift >= 0 else self.integers >> -shift, exponent)

    def floats(self) -> Floats:
        """The nearest floats."""
        whole = self.floor(min(self.exponent, 0))
        return np.asarray(whole.integers / (1 << -whole.exponent), float)


def _split(array: Floats) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    fractions, exponents = np.frexp(array)
    return np.ldexp(fractions, 53).astype(np.int64), exponents.astype(np.int64) - 53
