"""One signal's estimate: the candidates' estimates, weighted by how well each has predicted the reports.

A step's mean report y is the signal plus noise of a known variance v. A candidate that predicts it with
the error e and the variance S estimates the signal as y - (v / S) e, with the variance v (1 - v / S).
So whichever candidate predicts the noisy means best also estimates best, and no true reading is needed.
"""

import math
from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Arrays, Flags, Floats

from ..misfit import LARGEST_SQUARE, MEMORY
from ..saving import saved
from .bank import Correction, Scale, banks
from .candidates import LEVEL, PLAIN_STATES
from .jitter import Jitter
from .seasons import Seasons
from .shifts import Evidence, Shift, Shifts, left_over, rescaling

# The candidates are ranked over three spans, and the rankings by their own record. The longer spans
# count their evidence at a discount: no candidate is the truth, so a blend of the best does better.
MEMORIES = np.array([[20.0], [150.0], [2000.0]])
TEMPERING = np.array([[1.0], [0.8], [0.7]])
FLATTEST = 8  # steps ahead, from which a forecast discounts the scores no further
RANKING_MEMORY = 200.0
FAVOUR = np.array([0.0, 1.0, 2.5])  # log prior: where noise hides all, short spans would only chase it
SCALE_MEMORY = 300.0
LEAST_WEIGHT = 1e-4  # shared by all candidates, so that none is ever ruled out
# Candidates whose harmonics drift by more than this in a cycle learn from the whole report, shift and all.
# One event costs them their weight, but they take over if it comes back in every cycle.
UNGUARDED = 0.04
EVENT = 2.0  # of the reports' standard deviations: the most of a shift that counts for the scale
LEARNING = 8.0  # steps before which the estimate stays close to the plain mean


class Gaussian(NamedTuple):
    mean: float
    variance: float


class Update(NamedTuple):
    """What one report did, for `Smoother`."""

    corrections: list[Correction]
    unexplained: Floats  # v / S
    means: Floats  # of the signal, for each candidate
    variances: Floats
    weights: Floats
    likelihoods: Floats  # their logarithms
    evidence: Evidence
    exposure: Floats  # the share of a shift that reaches the estimate through the model, and not through y

    @property
    def shift(self) -> Shift:
        """Over all candidates. Each array has one entry."""
        probability, means, variances = self.evidence.shift
        return Shift(*np.array([[self.weights @ probability, *blend(self.weights, means, variances)]]).T)


def blend(weights: Floats, means: Floats, variances: Floats) -> Gaussian:
    """The mixture's moments: candidates that disagree widen the band."""
    best = float(means[weights.argmax()])
    mean = best + float(weights @ (means - best))
    return Gaussian(mean, float(weights @ (variances + (means - mean) ** 2)))


def softmax(scores: Floats) -> Floats:
    weights = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


class Mixture:
    def __init__(self, seasons: Seasons) -> None:
        self.banks = banks(seasons)
        self._memories = np.array([SCALE_MEMORY, max(SCALE_MEMORY, 3 * min(seasons.cycles, default=0))])
        self._scores = np.zeros((len(MEMORIES), sum(len(bank.x) for bank in self.banks)))
        self._rankings = np.zeros(len(MEMORIES))
        drifts = np.hstack([bank.models.drift.max(axis=1, initial=0.0) for bank in self.banks])
        self._unguarded = drifts * min(seasons.cycles, default=0.0) > UNGUARDED
        self._ends = np.cumsum([len(bank.x) for bank in self.banks])
        self._shifts, self.jitter = Shifts(self._ends[-1], seasons.cycles), Jitter()  # each has its own shift
        self._moments = np.zeros((3, 2))  # y's mean, y's variance and v's mean, over each of `_memories`
        self.count = self.clock = 0  # of the updates so far; the step that the states refer to
        self.misfit, self._largest = 1.0, 0.0  # the cycle variance for which the harmonics have room
        self.scale = Scale(1.0, 1.0, 1.0, 0.0)

    def predict(self, clock: int) -> list[Floats]:
        """Move on to a later step. Returns each bank's A."""
        steps, self.clock = clock - self.clock, clock
        self._shifts.predict(steps)
        return [bank.predict(steps, self.scale) for bank in self.banks]

    def update(self, y: float, v: float) -> tuple[Gaussian, Update]:
        """Use y = signal + noise of variance v, at the step that `predict` has moved to."""
        r = v + 1e-24 * y * y + 1e-200
        if not self.count:
            self._start(y, r)
        self.count += 1
        white = r * (LEARNING / self.count) ** 3 + self.jitter.variance
        innovations = [bank.innovation(y, r + white, self.clock, self.scale) for bank in self.banks]
        e, S = np.hstack([each[:2] for each in innovations])
        before = self._shifts.now
        evidence = self._shifts.weigh(e, S, 0.5 / self.count**2)
        shift, likelihoods = self._shifts.update(evidence), np.log(evidence.likelihood)
        surprise, spread, corrections = e - before.mean, S + before.variance, []
        kept_e, kept_S = np.where(self._unguarded, (e, S), left_over(e, S, shift))
        for bank, each, own in zip(self.banks, innovations, self._slices(), strict=True):
            bank.adapt(surprise[own], spread[own], r)
            corrections.append(each._replace(e=kept_e[own], S=kept_S[own]))
            bank.correct(corrections[-1])

        priors = self._priors()
        prior = softmax(FAVOUR + self._rankings) @ priors
        self.jitter.learn(e, S, prior * evidence.calm, float(prior @ evidence.shifted))
        joint = priors * np.exp(likelihoods - likelihoods.max())
        weights = softmax(FAVOUR + self._rankings) @ joint
        weights /= weights.sum()
        self._scores = (self._scores + likelihoods - likelihoods.max()) * (1 - 1 / MEMORIES)
        self._rankings = (self._rankings + np.log(joint.sum(axis=1))) * (1 - 1 / RANKING_MEMORY)
        squares = (e - shift.mean) ** 2 / S
        self.misfit += (min(float(weights @ squares), LARGEST_SQUARE) - self.misfit) / MEMORY
        means, variances = y - v / S * (e - shift.mean), v * (1 - v / S) + (v / S) ** 2 * shift.band
        gaussian = blend(weights, means, variances)
        reach, moved = EVENT * math.sqrt(self._moments[1, 0] + r), float(weights @ shift.mean)
        event = moved - min(max(moved, -reach), reach)
        self._rescale(y - event, r, gaussian.mean - event)
        if (lasted := self._shifts.hand_over(shift, self.count)).any():
            self._absorb(lasted, shift, y - e, innovations)
        return gaussian, Update(
            corrections, v / kept_S, means, variances, weights, likelihoods, evidence, v / S
        )

    def _slices(self) -> list[slice]:
        """Each bank's candidates among all."""
        return [slice(end - len(bank.x), end) for bank, end in zip(self.banks, self._ends, strict=True)]

    def _absorb(self, lasted: Flags, shift: Shift, usual: Floats, innovations: list[Correction]) -> None:
        """These candidates' shifts become part of their level, and may have rescaled their cycles."""
        for bank, each, own in zip(self.banks, innovations, self._slices(), strict=True):
            who = np.flatnonzero(lasted[own])
            by, waves = shift.mean[own][who], bank.x[who]
            waves[:, :PLAIN_STATES] = 0.0
            waves[:, LEVEL] = -np.einsum("mi,mi->m", each.h[who], waves)  # this step's signal is known
            waves *= np.sqrt(rescaling(by, usual[own][who]))[:, None]
            bank.P[who] += np.einsum("mi,mj->mij", waves, waves)
            bank.x[who, LEVEL] += by
            bank.P[who, LEVEL, LEVEL] += shift.variance[own][who] + each.S[who]

    def unheard(self) -> Update:
        """What stands for the update of a step without reports."""
        corrections, gaussians = [], []
        for bank in self.banks:
            h, zeros = bank.observe(bank.x, self.clock, self.scale)[0], np.zeros(len(bank.x))
            corrections.append(Correction(zeros, zeros + np.inf, h, (bank.P @ h[:, :, None])[:, :, 0]))
            gaussians.append(bank.forecast(0, self.clock, self.scale))
        means, variances = self._with_shifts(gaussians, 0)
        weights = softmax(FAVOUR + self._rankings) @ self._priors()
        ones = np.ones(len(means))
        return Update(corrections, ones, means, variances, weights, 0 * ones, self._shifts.unheard(), ones)

    def _with_shifts(self, usual: list[tuple[Floats, Floats]], steps: int) -> tuple[Floats, Floats]:
        """Each candidate's forecast of the signal, from each bank's of its usual course."""
        (means, variances), shift = np.hstack(usual), self._shifts.forecast(steps)
        return means + shift.mean, variances + shift.band + self.jitter.variance

    def forecast(self, clock: int) -> Gaussian:
        """The signal at this step, or a later one. The further ahead, the longer the span that ranks."""
        steps = clock - self.clock
        each = [bank.forecast(steps, clock, self.scale) for bank in self.banks]
        spans = softmax(
            FAVOUR + self._rankings - 1e3 * (np.minimum(4 * steps, MEMORIES[-1]) > MEMORIES[:, 0])
        )
        # The scores are for one step ahead, and say less of which candidate will do well further on.
        weights = softmax(self._scores * TEMPERING / min(max(steps, 1), FLATTEST))
        return blend(spans @ weights, *self._with_shifts(each, steps))

    def shift(self, by: float, variance: float) -> None:
        """The signal has jumped by a known amount, whose error has this variance."""
        for bank in self.banks:
            bank.x[:, LEVEL] += by
            bank.P[:, LEVEL, LEVEL] += variance
        mean, (size, peak) = float(self._moments[0, 0]), self.scale[2:]
        self._moments[0] += by
        self.scale = self.scale._replace(
            size=max(size - abs(mean), 0.01 * size) + abs(mean + by), peak=peak + by
        )

    def retune(self, seasons: Seasons) -> None:
        """Follow the same cycles by another study's calendar."""
        self.banks[-1].retune(seasons, self._largest)

    def _priors(self) -> Floats:
        return softmax(self._scores * TEMPERING) * (1 - LEAST_WEIGHT) + LEAST_WEIGHT / self._scores.shape[1]

    def _start(self, y: float, r: float) -> None:
        for bank in self.banks:
            bank.P[:] = 0.0
            bank.start(y, 1e6 * r)
        self._moments[0], self.scale = y, Scale(r, r, abs(y) + math.sqrt(r), y)

    def _rescale(self, y: float, r: float, estimate: float) -> None:
        """The signal's variance is y's less the noise's. What chance may hide of it is added back."""
        rate, (mean, variance, noise) = 1 / np.minimum(self.count, self._memories), self._moments
        if self.count > 1:  # a step with far more noise than most says little
            rate *= np.minimum(1, 4 * (variance + noise) / r)
        variance[:] = (1 - rate) * (variance + rate * (y - mean) ** 2)
        mean += rate * (y - mean)
        noise += rate * (r - noise)
        recent, long = np.maximum(variance - noise * (1 - rate - 1.5 * np.sqrt(rate)), 0.02 * noise).tolist()
        size, peak = self.scale.size, self.scale.peak
        size += rate[0] * (abs(estimate) + 0.1 * math.sqrt(noise[0]) - size)
        self.scale = Scale(recent, long, size, max(estimate, peak + rate[0] * (mean[0] - peak) / 5))
        if long > self._largest:
            self.banks[-1].widen_harmonics(long - self._largest)
            self._largest = long

    def _arrays(self) -> Arrays:
        state = {"scores": self._scores, "rankings": self._rankings, "moments": self._moments}
        state |= {"steps": np.array([self.count, self.clock], np.int64)}
        state |= {"sizes": np.array([self.misfit, self._largest, *self.scale])}
        for index, bank in enumerate(self.banks):
            state |= {f"x{index}": bank.x, f"P{index}": bank.P, f"activity{index}": bank.activity}
        return state

    def state(self) -> Arrays:
        return self._arrays() | self._shifts.state() | self.jitter.state()

    def restore(self, state: Arrays) -> None:
        arrays = {name: saved(state, name, array.shape) for name, array in self._arrays().items()}
        self._scores, self._rankings, self._moments = arrays["scores"], arrays["rankings"], arrays["moments"]
        self.count, self.clock = arrays["steps"].tolist()
        self.misfit, self._largest, *scale = arrays["sizes"].tolist()
        self.scale = Scale(*scale)
        self._shifts.restore(state)
        self.jitter.restore(state, self.count)
        for index, bank in enumerate(self.banks):
            bank.x, bank.P, bank.activity = (arrays[f"{name}{index}"] for name in ("x", "P", "activity"))
