"""The models of a signal among which the filter chooses. A signal is the fleet's mean of one reading.

    signal = level + trend + g x autoregression + harmonics + white noise

The level is a random walk. The trend is smooth and damped, and the autoregression is of the
first order. The harmonics' coefficients are slow random walks. A candidate gives each part a size,
as a share of the variance that the signal has shown, so no unit or scale is built in.
In a study with holidays, some more harmonics of the day apply on days off alone.

A checkpoint holds the candidates' states, so a change to their layout needs a new format of saved state.
"""

from dataclasses import dataclass

import numpy as np

from dpfilter_sdk.aliases import Floats

from .seasons import HOLIDAY, SATURDAY, SUNDAY, Seasons

LEVEL, TREND, SLOPE, AUTOREGRESSIVE = range(4)
PLAIN_STATES = 4  # the harmonics' cosines, and then their sines, follow these
ACYCLIC, CYCLIC = 128, 64  # candidates without harmonics, and with them
MOST_HARMONICS, MOST_OF_ONE_CYCLE = 42, 36  # a step costs the square of their number
LEAST_OF_ONE_CYCLE = 4
LONG_RATIO, LONG_SECONDS = 20, 60 * 86_400  # a long cycle holds so many of the shortest, or lasts so long
POWERS = (-1, -0.5, 0, 0, 0.5, 1, 1)
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61)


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
    days: Floats  # how much of each harmonic applies on each kind of day
    cycles: Floats  # for each harmonic: the cycle, in steps,
    orders: Floats  # and how many waves fit into it


def candidates(seasons: Seasons) -> Candidates:
    """Spread evenly over wide ranges by a Kronecker sequence, since a full grid would need millions."""
    cycles = seasons.cycles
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
    ranges = (-4, -1), (1, 4), (-6.5, -1.5), (0, 1.6), (-8.5, -1.5), (-1.5, 0.5), (2, 4), (-0.5, 1.5)
    first, slope, longer, knee, pace, height, steepness, saturday = (
        between(*ends)[:, None] for ends in ranges
    )

    def spectrum(speed: Floats, gain: Floats) -> Floats:
        """Flat up to the knee. The speed is in waves for each shortest cycle."""
        return np.asarray(np.exp(first + gain) / (1 + (speed / np.exp(knee)) ** slope))

    # A week varies the shape of its days. A year has a shape of its own, which is smooth and slow to change.
    long = (lengths > LONG_RATIO * shortest) | (lengths * seasons.period > LONG_SECONDS)
    varied = spectrum(orders * shortest / lengths, longer * (lengths > shortest))
    prior = np.where(long, np.exp(height) / orders**steepness, varied)
    drift = np.exp(pace) / np.where(long, lengths, shortest)
    days = np.ones((count, len(lengths), HOLIDAY + 1))

    if cycles and (day := seasons.day):
        # The week's few harmonics blur a Sunday's shape. So days off have their own, which a candidate gives
        # to Saturdays too, or in part, or not. Holidays have a few more, by which they differ from Sundays.
        holiday, sunday = np.eye(HOLIDAY + 1)[[HOLIDAY, SUNDAY]]
        off = holiday + sunday + np.clip(saturday, 0, 1) * np.eye(HOLIDAY + 1)[SATURDAY]
        for kinds, most, share in ((off, 8, 4.0), (holiday, 3, 0.5)):
            waves = np.arange(min(most, day // 2) + 1)
            prior = np.hstack([prior, share * spectrum(waves, longer)])
            drift = np.hstack([drift, np.exp(pace) / np.full(len(waves), day)])
            days = np.hstack([days, np.ones((count, len(waves), 1)) * kinds[..., None, :]])
            lengths, orders = np.r_[lengths, np.full(len(waves), day)], np.r_[orders, waves]
    prior, drift = np.tile(prior, 2), np.tile(drift, 2)
    return Candidates(A, noise, white, power, volatility, prior, drift, days, lengths, orders)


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
