"""The models of a signal among which the filter chooses. A signal is the fleet's mean of one reading.

    signal = level + trend + g x autoregression + harmonics + white noise

The level is a random walk. The trend is smooth and damped, and the autoregression is of the
first order. The harmonics' coefficients are slow random walks. A candidate gives each part a size,
as a share of the variance that the signal has shown, so no unit or scale is built in.

A checkpoint holds the candidates' states, so a change to this file needs a new format of saved state.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpfilter_sdk.aliases import Floats

LEVEL, TREND, SLOPE, AUTOREGRESSIVE = range(4)
PLAIN_STATES = 4  # the harmonics' cosines, and then their sines, follow these
ACYCLIC, CYCLIC = 128, 64  # candidates without harmonics, and with them
MOST_HARMONICS, MOST_OF_ONE_CYCLE = 42, 36  # a step costs the square of their number
LEAST_OF_ONE_CYCLE = 4
POWERS = (-1, -0.5, 0, 0, 0.5, 1, 1)
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47)


@dataclass(frozen=True, eq=False)
class Candidates:
    """The first axis of every array but the last two is the candidate."""

    A: Floats  # of the plain states
    noise: Floats  # what one step adds to the variance of each plain state
    white: Floats
    power: Floats  # g is the signal's size to this power; if negative, its distance below its peak
    volatility: Floats  # how fast surprises raise the noises, and quiet steps lower them
    prior: Floats  # the variance of each harmonic's coefficients
    drift: Floats  # the share of that which one step adds
    cycles: Floats  # for each harmonic: the cycle, in steps,
    orders: Floats  # and how many waves fit into it


def candidates(cycles: Sequence[float]) -> Candidates:
    """Spread evenly over wide ranges by a Kronecker sequence, since a full grid would need millions."""
    count = CYCLIC if cycles else ACYCLIC
    axes = iter(np.sqrt(_PRIMES)[:, None] * np.arange(1, count + 1) % 1)

    def between(low: float, high: float) -> Floats:
        return np.asarray(low + (high - low) * next(axes))

    size = np.exp(between(-7, 0.5))
    shares = np.exp([between(-7, 0), between(-7, 0), between(-4, 0), between(-5, 0)])
    level, trend, autoregressive, white = size * shares / shares.sum(axis=0)
    A = np.zeros((count, PLAIN_STATES, PLAIN_STATES))
    A[:, LEVEL, LEVEL] = A[:, TREND, SLOPE] = 1.0
    for state, memory in (
        (TREND, (1.5, 4.5)),
        (SLOPE, (0.7, 3)),
        (AUTOREGRESSIVE, (0.5, 3.5)),
    ):  # as log(steps)
        A[:, state, state] = 1 - np.exp(-between(*memory))
    noise = np.column_stack([level, 0 * level, trend * (1 - A[:, SLOPE, SLOPE]), autoregressive])
    power = np.array(POWERS)[between(0, len(POWERS)).astype(int)]
    volatility = 0.12 * np.maximum(between(-1, 1), 0) ** 2

    lengths, orders = _harmonics(sorted(cycles))
    shortest = min(cycles, default=1.0)
    ranges = (-4, -1), (1, 4), (-6.5, -1.5), (0, 1.6)
    first, slope, longer, knee = (between(*ends)[:, None] for ends in ranges)
    # In waves for each shortest cycle. The spectrum is flat up to the knee.
    speed = orders * shortest / lengths
    prior = np.exp(first + longer * (lengths > shortest)) / (1 + (speed / np.exp(knee)) ** slope)
    drift = np.exp(between(-8.5, -1.5)) / shortest
    return Candidates(A, noise, white, power, volatility, np.tile(prior, 2), drift, lengths, orders)


def _harmonics(cycles: list[float]) -> tuple[Floats, Floats]:
    """The slowest waves of each cycle, without those that a shorter cycle has already."""
    chosen: dict[float, tuple[float, int]] = {}
    for index, cycle in enumerate(cycles):
        later = LEAST_OF_ONE_CYCLE * (len(cycles) - 1 - index)
        room = min(MOST_OF_ONE_CYCLE, MOST_HARMONICS - len(chosen) - later) + len(chosen)
        for order in range(1, int(cycle / 2) + 1):
            if len(chosen) >= room:
                break
            chosen.setdefault(float(f"{order / cycle:.12g}"), (cycle, order))
    lengths, orders = np.array([*chosen.values()], float).reshape(-1, 2).T
    return lengths, orders
