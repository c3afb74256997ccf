"""A Kalman filter for each candidate, run side by side on one signal."""

import math
from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Floats

from ..dynamics import transition
from .candidates import AUTOREGRESSIVE, LEVEL, PLAIN_STATES, TREND, Candidates, candidates
from .seasons import Seasons

PLAIN = slice(PLAIN_STATES)
QUIETEST = 0.03  # g where the signal is zero
LONGEST_GAP = 10**7  # steps: after these nothing is known, and more would only cost precision


class Scale(NamedTuple):
    """How large the signal has been. The candidates' sizes are relative to this."""

    variance: float  # over a few hundred steps
    cycle_variance: float  # over a few cycles
    size: float  # the mean of its absolute value
    peak: float


class Correction(NamedTuple):
    """One update, for each candidate."""

    e: Floats  # the innovation
    S: Floats  # its variance
    h: Floats  # the signal is h x + white noise
    Ph: Floats


class CandidateBank:
    def __init__(self, models: Candidates, seasons: Seasons) -> None:
        self.models, self._seasons = models, seasons
        count, states = len(models.A), PLAIN_STATES + models.prior.shape[1]
        self.x, self.P = np.zeros((count, states)), np.zeros((count, states, states))
        self.activity = np.ones(count)  # multiplies the noises

    def retune(self, seasons: Seasons, variance: float) -> None:
        """Follow the same cycles by another calendar. `variance` is the harmonics' widening so far."""
        old, new = self.models, candidates(seasons)
        # The harmonics of days off come last, among the cosines and among the sines.
        both = np.arange(PLAIN_STATES, PLAIN_STATES + min(len(old.orders), len(new.orders)))
        before, after = (np.r_[:PLAIN_STATES, both, both + len(each.orders)] for each in (old, new))
        grown = CandidateBank(new, seasons)
        grown.widen_harmonics(variance)
        grown.x[:, after], grown.P[:, after[:, None], after] = (
            self.x[:, before],
            self.P[:, before[:, None], before],
        )
        self.models, self._seasons, self.x, self.P = new, seasons, grown.x, grown.P

    def start(self, y: float, variance: float) -> None:
        self.x[:, LEVEL], self.P[:, LEVEL, LEVEL] = y, variance

    def widen_harmonics(self, variance: Floats | float) -> None:
        np.einsum("mii->mi", self.P)[:, PLAIN_STATES:] += self.models.prior * variance

    def motion(self, steps: int, scale: Scale) -> tuple[Floats, Floats, Floats]:
        """Over these steps: A and Q of the plain states, and the variance that the harmonics gain."""
        models, g = self.models, self._loading(self.x[:, LEVEL] + self.x[:, TREND], scale)
        steps, noise = min(steps, LONGEST_GAP), models.noise * (self.activity * scale.variance)[:, None]
        noise[:, :AUTOREGRESSIVE] *= g[:, None] ** 2  # the autoregression has its g in h
        A, Q = transition(models.A, noise[:, :, None] * np.eye(PLAIN_STATES), steps)
        return A, Q, np.minimum(models.drift * steps, 1.0) * (scale.cycle_variance * g**2)[:, None]

    def predict(self, steps: int, scale: Scale) -> Floats:
        """Move on. Returns the A of the plain states."""
        (A, Q, drift), P = self.motion(steps, scale), self.P
        self.x[:, PLAIN] = np.einsum("mij,mj->mi", A, self.x[:, PLAIN])
        rows = A @ P[:, PLAIN]
        corner = rows[:, :, PLAIN] @ A.swapaxes(1, 2) + Q
        rows[:, :, PLAIN] = (corner + corner.swapaxes(1, 2)) / 2
        P[:, PLAIN], P[:, :, PLAIN] = rows, rows.swapaxes(1, 2)
        self.widen_harmonics(drift)
        return A

    def observe(self, x: Floats, clock: int, scale: Scale) -> tuple[Floats, Floats, Floats]:
        """At this step and in the state x: h, the signal h x, and the variance of its white noise."""
        models, h = self.models, np.zeros_like(x)
        angles = 2 * np.pi * models.orders * self._seasons.phases(clock, models.cycles)
        today = models.days[:, :, self._seasons.kind_of_day(clock)]
        h[:, PLAIN_STATES:] = np.hstack([today * np.cos(angles), today * np.sin(angles)])
        h[:, [LEVEL, TREND]] = 1.0
        smooth = np.einsum("mi,mi->m", h, x)
        h[:, AUTOREGRESSIVE] = g = self._loading(smooth, scale)
        return h, smooth + g * x[:, AUTOREGRESSIVE], models.white * self.activity * scale.variance * g**2

    def innovation(self, y: float, r: float, clock: int, scale: Scale) -> Correction:
        """What y says, if it is the signal plus noise of variance r."""
        h, signal, white = self.observe(self.x, clock, scale)
        Ph, e = (self.P @ h[:, :, None])[:, :, 0], y - signal
        S = np.abs(np.einsum("mi,mi->m", h, Ph))
        # A far more precise report than prediction would cost P its positive diagonal.
        return Correction(e, S + white + r + 1e-10 * (S + e * e), h, Ph)

    def correct(self, correction: Correction) -> None:
        e, S, _, Ph = correction
        self.x += Ph * (e / S)[:, None]
        k = Ph / np.sqrt(S)[:, None]
        self.P -= np.einsum("mi,mj->mij", k, k)

    def adapt(self, e: Floats, S: Floats, r: float) -> None:
        """Raise the noises after a surprise, and lower them after none."""
        rate = self.models.volatility
        self.activity *= 1 + rate * (1 - r / S) * (np.minimum(e * e / S, 50) - 1)
        self.activity = np.clip(self.activity ** (1 - rate / 20), 1e-4, 1e3)

    def forecast(self, steps: int, clock: int, scale: Scale) -> tuple[Floats, Floats]:
        """Each candidate's mean and variance of the signal, `steps` after its state, at `clock`."""
        (A, Q, drift), x = self.motion(steps, scale), self.x.copy()
        x[:, PLAIN] = np.einsum("mij,mj->mi", A, x[:, PLAIN])
        h, signal, white = self.observe(x, clock, scale)
        added = np.einsum("mi,mij,mj->m", h[:, PLAIN], Q, h[:, PLAIN])
        added += (drift * self.models.prior * h[:, PLAIN_STATES:] ** 2).sum(axis=1)
        h[:, PLAIN] = np.einsum("mi,mij->mj", h[:, PLAIN], A)
        known = np.einsum("mi,mi->m", h, (self.P @ h[:, :, None])[:, :, 0])
        return signal, np.abs(known) + added + white

    def _loading(self, signal: Floats, scale: Scale) -> Floats:
        """g: loads vary most when they are high, and speeds when they are low."""
        margin = 0.3 * math.sqrt(scale.variance)
        below = (np.maximum(scale.peak - signal, 0) + margin) / (max(scale.peak - scale.size, 0) + margin)
        above = (np.abs(signal) / scale.size + QUIETEST) / (1 + QUIETEST)
        return np.asarray(
            np.minimum(np.where(self.models.power < 0, below, above), 100) ** np.abs(self.models.power)
        )


def banks(seasons: Seasons) -> list[CandidateBank]:
    """The candidates without harmonics and then, if there are cycles, those with them."""
    cyclic = [candidates(seasons)] if seasons.cycles else []
    return [CandidateBank(each, seasons) for each in (candidates(Seasons()), *cyclic)]
