"""Offsets between those who never report at the same step, as when light and heavy users take turns.

Offsets are otherwise learned by comparing one step's reports, which says nothing of how one turn differs
from the next. Only the fleet's level links them, since it moves less than that difference does.

Those who were last heard at the same step are a cohort, and their offsets share an error b. A Kalman filter
follows the level L, a random walk, and each cohort's b. Those who report form a new cohort, whose b is the
mean of the b that they come from, plus a drift. Their reports less their offsets measure L + b. If reports
are lost at random, the cohorts mix and their b become equal, so nothing is corrected.

Candidates run side by side, since the sizes of the walk and the drift are not known, nor whether a cohort of
newcomers differs from the rest. Each of several cells, such as the groups of a masked study, has its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Arrays, Floats, Ints

from ..saving import saved
from .mixture import softmax

# The candidates' variances, in units of the cell's usual squared innovation, and whether newcomers differ.
WALK, DRIFT, DIFFERENT = (
    axis.ravel() for axis in np.meshgrid([0.002, 0.07, 1.0], [0.0, 0.03, 0.2, 0.7], [0.0, 1.0])
)
OVERLAP = 0.25  # of the reporters: if fewer reported at the step before, they are taking turns
MEMORY = 50  # steps, of the scores; and the filter stops when no turn was taken for so long
LARGEST = 4e6  # numbers in the covariances. Beyond that, or 100 cohorts, the oldest cohorts are merged


class Senders(NamedTuple):
    """Those present: participants, or parts of a fleet."""

    cells: Ints
    heard: Ints  # before this step; this step for a newcomer
    weights: Floats  # in this step's mean: 0 for the silent
    sizes: Floats | None = None  # by default 1


class Levels(NamedTuple):
    """One step's reports in each cell."""

    level: Floats  # the mean of the reports less their offsets, or NaN
    noise: Floats  # its variance, were the offsets right
    reports: Floats
    present: Floats


class Correction(NamedTuple):
    offsets: Floats  # to add, for each sender
    variance: Floats  # for each cell: of the error that the corrected offsets leave in its mean


class Turns:
    """Arrays are (cells, candidates, states). The states are L and then the cohorts' b, oldest first."""

    def __init__(self, cells: int) -> None:
        self._last = np.zeros((4, cells))  # the level, its noise, reports and step, when last heard
        self._most = int(np.clip(math.sqrt(LARGEST / (cells * len(WALK))), 4, 100))
        self._stop()

    def _stop(self) -> None:
        self._steps, self._idle = np.zeros(0, np.int64), 0  # each cohort's; the updates since the last turn
        self._x, self._P = np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0))
        self._scores, self._unit = np.zeros((0, 0)), np.zeros((2, 0))  # the unit, and the steps behind it

    def correct(self, clock: int, now: Levels, senders: Callable[[], Senders]) -> Correction | None:
        """None while no turns are taken. That is the rule, and `senders` is then seldom called."""
        seen, found = np.isfinite(now.level), None
        *_, before, last = self._last
        # So many must have reported at both steps, whoever they are.
        apart = seen & (before > 0) & (now.reports + before - now.present < OVERLAP * now.reports)
        if apart.any() or (len(self._steps) and seen.any()):
            who = senders()
            again = (who.heard >= last[who.cells]) & (who.heard < clock)
            both, total = (np.bincount(who.cells, w, len(seen)) for w in (who.weights * again, who.weights))
            self._idle = 0 if (turn := (apart & (both < OVERLAP * total)).any()) else self._idle + 1
            if turn and not len(self._steps):
                self._start(clock)
            if len(self._steps) and self._idle <= MEMORY:
                found = self._update(clock, now, who)
            else:
                self._stop()
        self._last[:3, seen], self._last[3, seen] = np.array(now[:3])[:, seen], clock
        return found

    def _start(self, clock: int) -> None:
        shape = self._last.shape[1], len(WALK)
        self._steps, self._scores = np.array([clock - 1]), np.zeros(shape)
        self._x, self._P = np.zeros((*shape, 2)), np.zeros((*shape, 2, 2))
        self._x[..., 0], self._P[..., 0, 0] = self._last[:2, :, None]
        self._unit = np.zeros((2, shape[0]))

    def _update(self, clock: int, now: Levels, who: Senders) -> Correction:
        seen, count, cells = np.isfinite(now.level), len(self._steps), len(now.level)
        level, noise = np.where(seen, now.level, 0.0), np.where(seen, now.noise, 0.0)
        noise = np.where(seen, noise + 1e-18 * level**2 + 1e-200, 1.0)

        def shares(cohorts: Ints, weights: Floats | None) -> Floats:
            each = np.bincount(who.cells * (count + 1) + cohorts, weights, cells * (count + 1))
            return _normalised(each.reshape(cells, -1).astype(float))

        cohorts = np.where(who.heard < clock, np.searchsorted(self._steps[:-1], who.heard), count)
        origins = shares(cohorts, who.weights)
        first = seen & (self._last[2] == 0)
        self._x[first, :, 0] = level[first, None]
        self._P[first, :, 0, 0] = 1e4 * noise[first, None]
        # A few who are known, among the newcomers, show by themselves how those differ.
        novelty = origins[:, -1] ** 8 * ~first
        origins = _normalised(origins[:, :-1] + 1e-9 * shares(cohorts, who.sizes)[:, :-1])
        weights = self._measure(clock, seen, level, noise, origins, novelty)

        cohorts[who.weights > 0] = count
        sizes = shares(cohorts, who.sizes)
        self._centre(sizes)
        b = np.einsum("gc,gck->gk", weights, self._x[..., 1:])
        self._x[..., 1:] -= b[:, None]
        variance = (weights * (np.abs(self._P[..., -1, -1]) + self._x[..., -1] ** 2)).sum(axis=1)
        kept = np.flatnonzero(sizes.any(axis=0))[-self._most :]
        self._steps, states = np.append(self._steps, clock)[kept], np.append(0, kept + 1)
        self._x, self._P = self._x.take(states, -1), self._P.take(states, -1).take(states, -2)
        return Correction(b[who.cells, cohorts], variance * seen)

    def _measure(
        self, clock: int, seen: Floats, level: Floats, noise: Floats, origins: Floats, novelty: Floats
    ) -> Floats:
        """Add the new cohort, and use its level. Returns the candidates' weights."""
        unit = np.maximum(self._unit[0], noise)[:, None]
        x, old = self._x, self._x.shape[-1]
        x = self._x = np.concatenate([x, np.einsum("gck,gk->gc", x[..., 1:], origins)[..., None]], axis=-1)
        e = (level[:, None] - x[..., 0] - x[..., -1]) * seen[:, None]
        P = np.zeros((*x.shape, old + 1))
        P[..., :old, :old] = self._P
        P[..., :old, -1] = P[..., -1, :old] = np.einsum("gcik,gk->gci", self._P[..., 1:], origins)
        P[..., -1, -1] = np.einsum("gck,gk->gc", P[..., -1, 1:old], origins)
        P[..., -1, -1] += DRIFT * unit * (origins**2).sum(axis=1, keepdims=True)
        P[..., -1, -1] += DIFFERENT * novelty[:, None] * 16 * (unit + e * e)
        P[..., 0, 0] += WALK * unit * (seen * np.minimum(clock - self._last[3], 1e4))[:, None]

        Ph = (P[..., 0] + P[..., -1]) * seen[:, None, None]
        S = np.abs(Ph[..., 0] + Ph[..., -1]) * (1 + 1e-9) + noise[:, None]
        k = Ph / np.sqrt(S)[..., None]
        x += k * (e / np.sqrt(S))[..., None]
        P -= k[..., None] * k[..., None, :]
        self._P = P

        student = np.log(S) / 2 + 3.5 * np.log1p(e * e / (6 * S))
        self._scores = (self._scores - student + student.min(axis=1, keepdims=True)) * (1 - 1 / MEMORY)
        weights = softmax(self._scores)
        square = (weights * e * e).sum(axis=1)
        square += novelty * (np.minimum(square, 4 * unit[:, 0]) - square)
        self._unit[1] += seen
        self._unit[0] += seen * (square - self._unit[0]) / np.clip(self._unit[1], 1, MEMORY / 2)
        return weights

    def _centre(self, sizes: Floats) -> None:
        """Only L + b is ever measured. So the cohorts' mean b can go into L, which keeps both bounded."""
        x, P, sign = self._x, self._P, np.append(1.0, np.full(sizes.shape[1], -1.0))
        x += np.einsum("gck,gk->gc", x[..., 1:], sizes)[..., None] * sign
        cross = np.einsum("gcik,gk->gci", P[..., 1:], sizes)
        cross += np.einsum("gck,gk->gc", cross[..., 1:], sizes)[..., None] * sign / 2
        P += (outer := cross[..., None] * sign) + outer.swapaxes(-1, -2)

    def state(self) -> Arrays:
        state = {name: getattr(self, f"_{name}") for name in ("last", "steps", "x", "P", "scores", "unit")}
        return state | {"idle": np.array(self._idle, np.int64)}

    def restore(self, state: Arrays) -> None:
        """A state of release 2 has none, and one from before groups were added is of other cells."""
        if state and state["last"].shape == self._last.shape:
            for name, array in self.state().items():
                setattr(self, f"_{name}", saved(state, name, (None,) * array.ndim))
            self._idle = int(self._idle)


def _normalised(rows: Floats) -> Floats:
    totals = rows.sum(axis=1, keepdims=True)
    return np.asarray(rows / np.where(totals > 0, totals, 1.0))
