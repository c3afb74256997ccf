"""Allowing for lasting noise in a fleet's mean of one reading.

The mean of the devices' lasting noise is a pattern of variance U that repeats every cycle. It never
averages out, and at each frequency it cannot be told from a rhythm of the readings. But its spectrum is
flat and known, while the readings' spectrum S falls away. So the reports' average cycle is split between
the two by a Wiener filter, and the noise's share is subtracted.

Of the pattern's variance at a frequency, U S / (U + S) is left however long the fleet reports. That goes
into the band as it is. The rest of what is not yet known counts as fresh noise.
"""

import numpy as np

from dpfilter_sdk.aliases import Arrays, Floats

from ..summary import Means
from .mixture import softmax

BANDS = 48  # of frequencies, on a logarithmic scale
# The spectra among which S is sought: height / (1 + (frequency / knee)^slope), with the height in units of U.
HEIGHT, KNEE, SLOPE = (
    axis.reshape(-1, 1) for axis in np.meshgrid(4.0 ** np.arange(-2, 22), [1.0, 3, 9], [1.0, 1.5, 2, 3])
)


class LastingError:
    def __init__(self, tau: float, cycle: int) -> None:
        self._tau, self._cycle = tau, cycle
        # For each step of the cycle: the mean report so far, its noise's variance, and the pattern.
        self._average, self._noise, self._pattern = np.zeros(cycle), np.full(cycle, np.inf), np.zeros(cycle)
        # The shares of U that are fresh and lasting, and how many were present when the cycle began.
        self._left = np.array([1 - 1 / cycle, 1 / cycle, 0.0])

    def removed(self, means: Means, clock: int) -> Means:
        """`means` is of the readings with their lasting noise, and the result is of the readings alone."""
        phase, U = clock % self._cycle, self._tau**2 / np.maximum(means.present, 1)
        if np.isfinite(y := float(means.y[0])):
            r = float(means.fresh[0] + means.lasting[0]) + 1e-9 * float(U[0])
            gain = 1 / (1 + r / self._noise[phase])
            self._average[phase] += gain * (y - self._average[phase])
            self._noise[phase] = gain * r
        fresh, lasting = self._left[:2] if self._pattern[phase] else (1 - self._left[1], self._left[1])
        return Means(
            means.present,
            means.y - self._pattern[phase],
            means.fresh + fresh * U,
            means.lasting + lasting * U,
        )

    def allowed_for(self, groups: Means) -> Means:
        """A group's own pattern is not learned. It counts as fresh noise, but for its mean and the one wave
        that looks like a gain on the fleet's cycle."""
        U, share = self._tau**2 / np.maximum(groups.present, 1), min(2 / self._cycle, 1.0)
        return groups._replace(
            fresh=groups.fresh + (1 - 1 / self._cycle) * U, lasting=groups.lasting + share * U
        )

    def begin_cycle(self, present: int, retained: float) -> None:
        """`retained` is the share of those present when the last cycle began who are present now."""
        before, self._left[2], known = self._left[2], present, np.isfinite(self._noise)
        if not (before and present and 2 * known.sum() > self._cycle):
            self._pattern[:] = 0.0
            return
        U, new_U = self._tau**2 / before, self._tau**2 / present
        correlation = min(retained * (before / present) ** 0.5, 1.0)
        steps = np.arange(self._cycle)
        average = np.interp(steps, steps[known], self._average[known], period=self._cycle)
        waves = np.fft.rfft(average - average.mean())
        share, confounded = _split(
            np.abs(waves[1:]) ** 2 / (self._cycle * U), float(self._noise[known].mean()) / U
        )
        waves[1:] *= share * correlation * (new_U / U) ** 0.5
        self._pattern = np.fft.irfft(waves, self._cycle) * known
        others = 1 - 1 / self._cycle  # the pattern's own mean is never known
        lasting = correlation * others * float(confounded.mean())
        self._left[:2] = (
            others * (1 - correlation**2 * float(share.mean())) - lasting,
            lasting + 1 / self._cycle,
        )
        self._noise += U + new_U - 2 * correlation * (U * new_U) ** 0.5

    def state(self) -> Arrays:
        return {"average": self._average, "noise": self._noise, "pattern": self._pattern, "left": self._left}


def _split(power: Floats, noise: float) -> tuple[Floats, Floats]:
    """For each frequency, in units of U: the pattern's share of the power, and S / (1 + S)."""
    edges = np.unique(np.geomspace(1, len(power) + 1, BANDS + 1).round().astype(int)) - 1
    widths = np.diff(edges)
    S = HEIGHT / (1 + ((edges[:-1] + (widths + 1) / 2) / KNEE) ** SLOPE)
    total = S + 1 + noise
    whittle = -(np.log(total) @ widths) - (1 / total) @ np.add.reduceat(power, edges[:-1])
    weights = softmax(whittle)
    return np.repeat(weights @ (1 / total), widths), np.repeat(weights @ (S / (1 + S)), widths)
