"""Better estimates of a signal's past from later reports: a fixed-lag smoother for each candidate."""

import numpy as np

from dpfilter_sdk.aliases import Floats

from .bank import PLAIN
from .mixture import Gaussian, Mixture, Update, blend, softmax
from .shifts import PastShifts

RELEVANCE = 0.85  # a step: how fast later reports cease to say which candidate suited an earlier step


class Smoother:
    """Holds the last `lag` + 1 steps that were opened, each in the place of its number modulo that."""

    def __init__(self, mixture: Mixture, lag: int) -> None:
        self._opened = 0
        # The covariance of each step's signal with the present state, for each bank.
        self._cross = [np.zeros((len(bank.x), lag + 1, bank.x.shape[1])) for bank in mixture.banks]
        count = sum(len(bank.x) for bank in mixture.banks)
        self._means, self._variances, self._scores, self._exposures = np.zeros((4, count, lag + 1))
        self._shifts = PastShifts(count, lag + 1)  # the means and variances leave these out
        self._relevance = np.zeros(lag + 1)

    def open(self, motions: list[Floats], update: Update) -> int:
        """Revise the earlier steps by this one, and add it. Returns its place."""
        place, first = self._opened % len(self._relevance), 0
        self._opened += 1
        self._relevance *= RELEVANCE
        self._scores += np.outer(update.likelihoods, self._relevance)
        for cross, A, (e, S, h, Ph) in zip(self._cross, motions, update.corrections, strict=True):
            cross[:, :, PLAIN] = cross[:, :, PLAIN] @ A.swapaxes(1, 2)
            own, first = slice(first, first + len(e)), first + len(e)
            covariance = (cross @ h[:, :, None])[:, :, 0]
            gain = covariance / S[:, None]
            self._means[own] += gain * e[:, None]
            self._variances[own] -= gain * covariance
            cross -= gain[:, :, None] * Ph[:, None]
            cross[:, place] = Ph * update.unexplained[own, None]
        self._shifts.open(place, update.evidence)
        shift, self._exposures[:, place] = self._shifts.at(place), update.exposure
        self._means[:, place] = update.means - update.exposure * shift.mean
        self._variances[:, place] = update.variances - update.exposure**2 * shift.band
        self._scores[:, place], self._relevance[place] = np.log(update.weights + 1e-300), 1.0
        return place

    def gaussian(self, place: int) -> Gaussian:
        shift, exposure = self._shifts.at(place), self._exposures[:, place]
        variances = np.maximum(self._variances[:, place], 0.0) + exposure**2 * shift.band
        return blend(
            softmax(self._scores[:, place]), self._means[:, place] + exposure * shift.mean, variances
        )
