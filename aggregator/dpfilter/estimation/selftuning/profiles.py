"""How each group's own day, or other shortest cycle, differs from the fleet's.

A profile is a Fourier series, fitted by running means. Each octave of its harmonics is shrunk to zero by
the share of its power that noise would explain, as in James and Stein's estimator.
"""

import numpy as np

from dpfilter_sdk.aliases import Arrays, Flags, Floats

from .seasons import Seasons

HARMONICS = 24
CYCLES = 20.0  # the memory
CAUTION = 1.7  # times the noise's power that is taken off


class Profiles:
    """The last axis of every array is the group."""

    def __init__(self, count: int, seasons: Seasons) -> None:
        self._seasons, self._cycle = seasons, min(seasons.cycles, default=1.0)
        self._orders = np.arange(1.0, min(HARMONICS + 1, self._cycle / 2))
        octaves = np.tile(np.ceil(np.log2(np.maximum(self._orders, 2))), 2)
        self._octaves = (np.unique(octaves)[:, None] == octaves).astype(float)
        self.coefficients = np.zeros((len(octaves), count))
        self.totals = np.zeros((3, count))  # the steps, the weight of all, and the coefficients' variance

    def at(self, clock: int, repeating: Floats) -> tuple[Floats, Floats]:
        """What each group's mean is expected to differ by, and the variance that lasting noise gives that.

        `repeating` is the variance of lasting noise over the steps of its cycle.
        """
        (steps, _, noise), widths = self.totals, self._octaves.sum(axis=1, keepdims=True)
        power = self._octaves @ self.coefficients**2 / widths
        kept = np.maximum(1 - CAUTION * (noise + 2 * repeating) / (power + 1e-300), 0.0)
        kept *= np.clip(steps / self._cycle - 1, 0, 1)
        waves = (self._octaves * self._basis(clock)) @ self.coefficients
        return (kept * waves).sum(axis=0), (kept * widths).sum(axis=0) * repeating

    def learn(self, clock: int, residuals: Floats, seen: Flags) -> None:
        """`residuals` is what the rest of the model leaves of each group's mean report."""
        steps, weight, noise = self.totals
        steps += seen
        weight += seen * (1 - weight / (CYCLES * self._cycle))
        rate = seen / np.maximum(weight, 1)
        noise[:] = (1 - rate) ** 2 * noise + 2 * (rate * residuals) ** 2
        self.coefficients *= 1 - rate
        self.coefficients += np.outer(2 * self._basis(clock), rate * residuals)

    def _basis(self, clock: int) -> Floats:
        angles = 2 * np.pi * self._orders * self._seasons.phases(clock, self._cycle)
        return np.concatenate([np.cos(angles), np.sin(angles)])

    def state(self) -> Arrays:
        return {"profile": self.coefficients, "profile_totals": self.totals}
