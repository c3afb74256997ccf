"""Exact Gaussian and Laplace noise, rounded to a public grid.

`gaussian(y, sigma, e)` is `round((y + sigma z) / 2**e)` for a normal deviate z of infinite
precision. No float takes part: z is an integer plus a uniform fraction whose digits are drawn from
the operating system only as far as a comparison needs them (Karney 2016, "Sampling exactly from the
normal distribution"), and the sum and the rounding are done in integers. The result is therefore a
function of the ideal mechanism's output, and inherits its guarantee unchanged.

Random digits live only for the length of one call, so there is nothing to seed, copy or fork.
"""

import os
import struct
from collections.abc import Callable
from itertools import chain
from typing import Protocol

DIGIT_BITS = 32
_BLOCK = struct.Struct("32I")

Draw = Callable[[], int]  # the next uniform digit
Uniform = list[int]  # the leading digits of a uniform deviate on (0, 1)


class Rational(Protocol):
    """An int, a finite float or a Fraction."""

    def as_integer_ratio(self) -> tuple[int, int]: ...


def gaussian(value: Rational, sigma: float, exponent: int) -> int:
    """`value` plus N(0, sigma^2), in units of 2**exponent."""
    draw = _digits()
    return _round_sum(value, sigma, exponent, *_half_normal(draw), draw)


def laplace(value: Rational, scale: float, exponent: int) -> int:
    """`value` plus noise of density exp(-|x| / scale) / (2 scale), in units of 2**exponent."""
    draw = _digits()
    return _round_sum(value, scale, exponent, *_exponential(draw), draw)


def _digits() -> Draw:
    blocks = iter(lambda: _BLOCK.unpack(os.urandom(_BLOCK.size)), None)
    return chain.from_iterable(blocks).__next__


def _round_sum(value: Rational, scale: float, exponent: int, k: int, x: Uniform, draw: Draw) -> int:
    """floor((value +- scale (k + x)) / 2**exponent + 1/2), with a random sign."""
    (a, a_under), (b, b_under) = value.as_integer_ratio(), scale.as_integer_ratio()
    a, b, under = a * b_under, b * a_under, a_under * b_under
    if exponent < 0:
        a, b = a << -exponent, b << -exponent
    else:
        under <<= exponent
    # The result is floor((a + b (k + x)) / under) after this line.
    a, b, under = 2 * a + under, 2 * b if draw() & 1 else -2 * b, 2 * under
    for digit in chain(x, iter(draw, None)):
        a, under, k = a << DIGIT_BITS, under << DIGIT_BITS, (k << DIGIT_BITS) + digit
        low = a + b * k
        result = low // under
        if result == (low + b) // under:  # no later digit can change it
            break
    return result


def _less(u: Uniform, v: Uniform, draw: Draw) -> bool:
    """Whether u < v, drawing digits of both until they differ."""
    i = 0
    while u[i] == v[i]:
        i += 1
        for digits in (u, v):
            if len(digits) == i:
                digits.append(draw())
    return u[i] < v[i]


def _below(n: int, draw: Draw) -> int:
    """A uniform integer in range(n), by rejection."""
    while True:
        value, span = draw(), 1 << DIGIT_BITS
        while span < n:
            value, span = (value << DIGIT_BITS) + draw(), span << DIGIT_BITS
        if value < span - span % n:
            return value % n


def _exp_minus(x: Uniform, draw: Draw) -> bool:
    """True with probability exp(-x): the run x > u1 > u2 > ... has even length (von Neumann)."""
    even = True
    while _less(u := [draw()], x, draw):
        x, even = u, not even
    return even


def _exp_minus_half(draw: Draw) -> bool:
    """True with probability exp(-1/2): the same run, started from 1/2."""
    first = draw()
    return first >> (DIGIT_BITS - 1) == 1 or not _exp_minus([first], draw)


def _exp_minus_quadratic(k: int, x: Uniform, draw: Draw) -> bool:
    """True with probability exp(-x (2k + x) / (2k + 2)): Karney's Algorithm B."""
    y, even = x, True
    while _less(z := [draw()], y, draw):
        # Go on with probability (2k + x) / (2k + 2).
        choice = _below(2 * k + 2, draw)
        if choice == 0 or (choice == 1 and not _less([draw()], x, draw)):
            break
        y, even = z, not even
    return even


def _half_normal(draw: Draw) -> tuple[int, Uniform]:
    """k and x such that k + x has density proportional to exp(-(k + x)^2 / 2): Algorithm N."""
    while True:
        k = 0
        while _exp_minus_half(draw):  # weight exp(-k / 2)
            k += 1
        if k > 1 and not all(_exp_minus_half(draw) for _ in range(k * (k - 1))):  # exp(-k^2 / 2)
            continue
        x = [draw()]
        for _ in range(k + 1):  # times exp(-x (2k + x) / 2)
            if not _exp_minus_quadratic(k, x, draw):
                break
        else:
            return k, x


def _exponential(draw: Draw) -> tuple[int, Uniform]:
    """k and x such that k + x has density exp(-(k + x))."""
    k = 0
    while not _exp_minus(x := [draw()], draw):
        k += 1
    return k, x
