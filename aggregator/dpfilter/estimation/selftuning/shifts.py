"""Sudden changes. A shift is what a signal differs by from its usual course, which another model follows.

    report = usual course + shift + noise

Most of the time the shift is zero. Otherwise it is in one of a few classes, each with a probability, a mean
and a variance. At each step every way of reaching a class is updated as by a Kalman filter, and the ways are
then merged (the second-order pseudo-Bayes filter of Bar-Shalom, Li and Kirubarajan, 2001, section 11.6).

The model of the usual course sees the report less the expected shift, so an event does not spoil what it has
learned. A shift that lasts is handed over to it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Arrays, Flags, Floats

from ..saving import restore_into

# Sizes are in standard deviations of the innovation. The classes are a small rise, a small fall, and any
# large shift. A large one's size z has the density z^2 / (z^2 + LARGE^2)^2, up to a factor.
SMALL, SMALL_VARIANCE, LARGE = 1.9, 0.3, 6.0
SMALL_HAZARD, LARGE_HAZARD = 0.0016, 0.0003  # the probability that one begins at a step
SIGNS = np.array([[1.0], [-1.0]])
CLASSES = len(SIGNS) + 1
# At most steps a shift changes by a small share of its size, and at a few by a large one.
CHANGES, CHANGE_ODDS = np.array([0.03, 0.4]).reshape(2, 1, 1), np.array([0.9, 0.1]).reshape(2, 1, 1)
CHANGE = float((CHANGE_ODDS * CHANGES**2).sum())
BRIEF = 20.0  # steps: a shift of age a lasts t steps more with the probability (a + BRIEF) / (a + BRIEF + t)
SHORTEST_LASTING = 24.0  # steps
SUSPICION = 0.2  # a shift that is less probable than this counts for less in the band


class Shift(NamedTuple):
    """What is believed of each signal's shift. The moments allow for there being none."""

    probability: Floats
    mean: Floats
    variance: Floats

    @property
    def size(self) -> Floats:
        """The mean of the shift, if there is one."""
        return np.asarray(self.mean / np.maximum(self.probability, 1e-300))

    @property
    def band(self) -> Floats:
        """The variance that it adds to a band. A mere suspicion lies in the 5% that a band may miss."""
        return np.asarray(self.variance * np.minimum(self.probability / SUSPICION, 1.0))


class Evidence(NamedTuple):
    """What one innovation says. The first axis of the last five is the class."""

    calm: Floats  # the prior probability of no shift
    shifted: Floats  # the density of the innovation and a shift together, times the root of 2 pi
    likelihood: Floats  # and of the innovation
    prior: Floats
    begun: Floats  # the probability that a shift in this class has begun at this step
    weights: Floats
    means: Floats
    variances: Floats

    @property
    def shift(self) -> Shift:
        return _merged(self.weights, self.means, self.variances)


def _merged(weights: Floats, means: Floats, variances: Floats) -> Shift:
    probability, mean = np.minimum(weights.sum(axis=0), 1.0), (weights * means).sum(axis=0)
    variance = (weights * (variances + (means - mean) ** 2)).sum(axis=0) + (1 - probability) * mean**2
    return Shift(probability, mean, variance)


def density(e: Floats, S: Floats) -> Floats:
    """The normal density, times the root of 2 pi."""
    return np.asarray(np.exp(np.maximum(-0.5 * e * e / S, -200.0)) / np.sqrt(S))


def left_over(e: Floats, S: Floats, shift: Shift) -> tuple[Floats, Floats]:
    """The innovation and its variance with which a Kalman filter of the usual course allows for the shift.

    They give the usual course its exact posterior mean, and its variance unless that would grow.
    """
    information = np.maximum(1 - shift.variance / S, 1e-3)
    return (e - shift.mean) / information, S / information


class Shifts:
    """For several signals, which are the last axis of every array."""

    def __init__(self, count: int, cycles: Sequence[float]) -> None:
        self._weights, self._means, self._variances = np.zeros((3, CLASSES, count))
        self._age = np.zeros(count)  # the recent steps in a shift. One that comes back daily adds up
        self._lasting = max(SHORTEST_LASTING, min(cycles, default=0.0))

    def forecast(self, steps: int) -> Shift:
        """Of the shifts that have begun."""
        return _merged(self._surviving(steps), self._means, self._changed(steps))

    def predict(self, steps: int) -> None:
        """Move on, but for the last step's change, which `weigh` allows for."""
        self._weights[:], self._variances[:] = self._surviving(steps), self._changed(max(steps - 1, 0))

    def _surviving(self, steps: int) -> Floats:
        return np.asarray(self._weights / (1 + steps / (self._age + BRIEF)))

    def _changed(self, steps: int) -> Floats:
        return np.asarray(self._variances + CHANGE * min(steps, BRIEF) * self._means**2)

    def weigh(self, e: Floats, S: Floats, large: float = 0.0) -> Evidence:
        """`e` is the report less the usual course, and `S` its variance without a shift.

        `large` adds to the hazard of a large shift.
        """
        large += LARGE_HAZARD
        none, deviation = np.maximum(1 - self._weights.sum(axis=0), 0.0), np.sqrt(S)
        # The ways into each class: it goes on with a small change or a large one, or it begins.
        prior, means, variances = np.empty((3, len(CHANGES) + 1, *self._means.shape))
        prior[:-1], means[:-1] = self._weights * CHANGE_ODDS * (1 - large), self._means
        variances[:-1] = self._variances + (CHANGES * self._means) ** 2
        prior[-1], variances[-1] = none * SMALL_HAZARD, SMALL_VARIANCE * S
        means[-1, :-1], means[-1, -1] = SIGNS * SMALL * deviation, e
        surprise, total = e - means, variances + S
        joint, gain = prior * density(surprise, total), variances / total
        means += gain * surprise
        variances = gain * S
        z2 = e * e / S
        joint[-1, -1] = large * math.sqrt(8 / math.pi) * LARGE * z2 / (z2 + LARGE**2) ** 2 / deviation
        variances[-1, -1] = S

        each = joint.sum(axis=0)
        joint /= each + 1e-300
        mean = (joint * means).sum(axis=0)
        variance = (joint * (variances + (means - mean) ** 2)).sum(axis=0)
        calm, shifted = none * (1 - large - len(SIGNS) * SMALL_HAZARD), each.sum(axis=0)
        likelihood = calm * density(e, S) + shifted + 1e-300
        return Evidence(
            calm, shifted, likelihood, self._weights.copy(), joint[-1], each / likelihood, mean, variance
        )

    def unheard(self) -> Evidence:
        """What stands for the evidence of a step without reports."""
        weights, ones = self._weights.copy(), np.ones_like(self._age)
        classes = weights, 0 * weights, weights, self._means.copy(), self._variances.copy()
        return Evidence(ones - weights.sum(axis=0), weights.sum(axis=0), ones, *classes)

    def update(self, evidence: Evidence, seen: Flags | bool = True) -> Shift:
        for ours, new in zip((self._weights, self._means, self._variances), evidence[-3:], strict=True):
            np.copyto(ours, new, where=seen)
        shift = self.now
        self._age += seen * (shift.probability**2 - self._age / (5 * self._lasting))
        return shift

    @property
    def now(self) -> Shift:
        return _merged(self._weights, self._means, self._variances)

    def hand_over(self, shift: Shift, history: Floats | int) -> Flags:
        """Forget the shifts that have lasted, and say which they are. The usual course must take them up.

        Beside a short `history`, in steps, a shift counts as lasting sooner.
        """
        lasted = (shift.probability > 0.9) & (self._age >= np.minimum(self._lasting, history / 8 - 2))
        self._weights[:, lasted], self._age[lasted] = 0.0, 0.0
        return np.asarray(lasted)

    def state(self) -> Arrays:
        names = "weights", "means", "variances", "age"
        return {f"shift_{name}": getattr(self, f"_{name}") for name in names}

    def restore(self, state: Arrays) -> None:
        if "shift_age" in state:  # release 2 had no shifts
            restore_into(self.state(), state)


class PastShifts:
    """What later reports say of the shifts at earlier steps: by showing a shift's class, they date its start.

    The axes are the moment or the class, then the signal, and last the earlier step's place.
    """

    def __init__(self, count: int, places: int) -> None:
        # Each earlier shift's probability, mean and mean square, given each class now. The first is no shift.
        self._moments = np.zeros((3, CLASSES + 1, count, places))
        self._weights = _with_none(np.zeros((CLASSES, count)))

    def open(self, place: int, evidence: Evidence) -> None:
        before, moments, begun = self._weights, self._moments, evidence.begun[:, :, None]
        calm = before - np.vstack([0 * before[0], evidence.prior])  # there was none, or it has ended
        after_calm = np.einsum("kc,mkcp->mcp", calm / (calm.sum(axis=0) + 1e-300), moments)
        after_any = np.einsum("kc,mkcp->mcp", before, moments)
        moments[:, 1:] *= 1 - begun
        moments[:, 1:] += begun * np.stack([after_calm] * len(SIGNS) + [after_any], axis=1)
        moments[:, 0] = after_calm
        means, self._weights = evidence.means, _with_none(evidence.weights)
        moments[:, 0, :, place] = 0.0
        moments[:, 1:, :, place] = np.ones_like(means), means, means**2 + evidence.variances

    def at(self, place: int) -> Shift:
        probability, mean, square = (self._weights * self._moments[..., place]).sum(axis=1)
        return Shift(probability, mean, np.maximum(square - mean**2, 0.0))


def _with_none(weights: Floats) -> Floats:
    return np.vstack([np.maximum(1 - weights.sum(axis=0), 1e-300), weights])


def rescaling(shift: Floats, usual: Floats) -> Floats:
    """The variance of the factor by which a lasting shift may have changed all movement of a signal."""
    return np.asarray(shift**2 / (usual**2 + 0.01 * shift**2 + 1e-300))
