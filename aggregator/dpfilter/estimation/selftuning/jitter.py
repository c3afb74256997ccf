"""White noise in a fleet's true mean, which the privacy noise hides.

The mean of n readings that vary independently has white noise of the variance s^2 / n. The privacy noise in
it has the variance sigma^2 / n, so their ratio holds while a fleet grows or shrinks. It shows only as a
slight excess in the innovations, so it gets a posterior of its own, on a grid that all candidates share.
"""

import math

import numpy as np

from dpfilter_sdk.aliases import Arrays, Floats

from ..saving import restore_into
from .shifts import density

SHARES = np.linspace(0, 0.9, 16)[:, None] ** 2  # of the white noise, in the sum of the two variances
RATIOS = SHARES / (1 - SHARES)
PRIOR = np.gradient(SHARES[:, 0])  # flat in the share
CAUTION = 1.0  # standard deviations of the share
MEMORY = 1000.0  # steps
DOUBT = 15.0  # the most, as a log likelihood, by which the past can count against a ratio


class Jitter:
    def __init__(self) -> None:
        self._scores = np.zeros(len(SHARES))
        self._sizes = np.zeros(3)  # the ratio, the usual sigma^2, and sigma^2 / n

    @property
    def variance(self) -> float:
        return float(self._sizes[0] * self._sizes[2])

    @property
    def margin(self) -> float:
        """What a band adds for the doubt about the variance. Too narrow a band costs more than too wide."""
        return float(CAUTION * self._share()[1] * self._sizes[2])

    def resize(self, noise: float, present: float) -> None:
        """`noise` is sigma^2. One step of far noisier reports says nothing of the readings."""
        usual = min(noise, 1.1 * self._sizes[1]) if self._sizes[1] else noise
        self._sizes[1:] = usual, usual / present

    def learn(self, e: Floats, S: Floats, calm: Floats, shifted: float) -> None:
        """From each candidate's innovation, whose variance S has the present jitter in it.

        `calm` is the prior probability of each candidate with no shift, and `shifted` the density with one.
        """
        others = np.maximum(S - self.variance, 1e-9 * S)
        scores = self._scores + np.log(density(e, others + RATIOS * self._sizes[2]) @ calm + shifted + 1e-300)
        self._scores[:] = np.maximum(scores - scores.max(), -DOUBT) * (1 - 1 / MEMORY)
        share = self._share()[0]
        self._sizes[0] = share / (1 - share)

    def _share(self) -> tuple[float, float]:
        """Its posterior mean and standard deviation."""
        weights, shares = PRIOR * np.exp(self._scores), SHARES[:, 0]
        weights /= weights.sum()
        mean = float(weights @ shares)
        return mean, math.sqrt(weights @ (shares - mean) ** 2)

    def state(self) -> Arrays:
        return {"jitter_scores": self._scores, "jitter_sizes": self._sizes}

    def restore(self, state: Arrays, steps: int) -> None:
        if "jitter_sizes" in state:
            restore_into(self.state(), state)
        else:  # release 2's candidates have explained so many steps without any
            self._scores[:] = np.maximum(-min(steps, MEMORY) * SHARES[:, 0] ** 2 / 4, -DOUBT)
