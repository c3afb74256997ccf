"""What a step's reports say about the mean of one reading, whoever is silent, for some parts of a fleet."""

from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Arrays, Floats

from ..saving import saved

FORGETTING = 0.05  # a step: how fast a part's place in the fleet is learned anew


class Means(NamedTuple):
    """An entry for each part. The truth is the mean over all who are present, and y is NaN with no report."""

    present: Floats
    y: Floats
    fresh: Floats  # the variance of the part of y's error that is new at each step, so a filter can cut it
    lasting: Floats  # and of the part that is not

    @classmethod
    def one(cls, present: float, y: float = np.nan, fresh: float = 0.0, lasting: float = 0.0) -> "Means":
        return cls(*np.array([[present], [y], [fresh], [lasting]], float))


class Pool:
    """Joins the means of a fleet's parts, such as its models, into the mean of each of several fleets.

    A part without a report counts at its usual distance from the others.
    """

    def __init__(self, shape: tuple[int, int], widest: float) -> None:
        self.offset = np.zeros(shape)  # (parts, fleets)
        self.variance = np.full(shape, widest)  # of a part around its offset
        self._known = np.zeros(shape)  # the steps behind each offset

    def join(self, parts: Means) -> Means:
        """`parts` has arrays of the pool's shape."""
        if len(parts.y) == 1:
            return Means(*(array[0] for array in parts))
        seen, present = np.isfinite(parts.y), parts.present.sum(axis=0)
        share = parts.present / np.maximum(present, 1)
        heard = (share * seen).sum(axis=0)
        weight = share * seen / np.where(heard > 0, heard, 1)
        y = np.where(seen, parts.y, 0.0)
        mean = (weight * y + (share - weight) * self.offset).sum(axis=0)
        # A part's own error is counted once as the pool's, and once more through the parts it stands for.
        guessed = (share**2 * ~seen * self.variance).sum(axis=0) / np.maximum(heard, 0.5) ** 2
        joined = Means(
            present,
            np.where(heard > 0, mean, np.nan),
            (weight**2 * parts.fresh).sum(axis=0),
            (weight**2 * parts.lasting).sum(axis=0) + guessed,
        )
        compared = seen & (seen.sum(axis=0) > 1)
        self._known += compared
        rate, e = compared * np.maximum(1 / np.maximum(self._known, 1), FORGETTING), y - mean - self.offset
        self.offset += rate * e
        self.variance += rate * (e * e + rate * parts.fresh - self.variance)
        return joined

    def state(self) -> Arrays:
        return {"pool": np.array([self.offset, self.variance, self._known])}

    def restore(self, state: Arrays) -> None:
        self.offset, self.variance, self._known = saved(state, "pool", (3, *self.offset.shape))
