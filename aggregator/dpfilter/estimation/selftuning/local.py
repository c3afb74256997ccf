"""From the reports of one model, each with its own noise, to their mean.

Participant i reads mu + d_i + eps_i: the fleet's level, an offset of its own that is learned slowly, and
a rest of variance s_i^2. With weights a_i that add up to 1, and are 0 for the silent,

    y = sum a_i (y_i - d_i) + mean d_i,    Var(y - mean reading) = sum a_i^2 sigma_i^2 + (a_i - 1/n)^2 s_i^2.

When all report with one sigma this is the plain mean, whatever the offsets are. Lasting noise counts
as a part of the reading here, and is taken out of the mean afterwards.
"""

import math
from typing import NamedTuple

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Flags, Floats, Ints
from dpfilter_sdk.study.values import tau

from ..outliers import possible
from ..rows import Sigma
from ..saving import prefixed, restore_into, saved, section
from .lasting import LastingNoise
from .means import Means
from .members import Members, Summary

DOUBTFUL_SHARE = 0.1  # of those present: with more impossible reports, the band is not trusted
TAUGHT = 32_768  # the most participants whose offsets learn from one step; a larger fleet takes turns
MEMORY = 20  # steps over which variances are averaged
SAMPLE = 4096  # participants by whom the turnover of a cycle of lasting noise is measured
DRIFT = 0.002  # of the fleet's variance: what one step adds to the variance of an offset


class _Step(NamedTuple):
    """One reading of everybody present."""

    y: Floats  # 0 where there is none
    weights: Floats | None  # before they are scaled to add up to 1; None if they are all the same
    sigma: Sigma
    used: Flags


class LocalMembers(Members):
    def __init__(self, study: Study, name: str) -> None:
        zeros = np.zeros(len(study.readings(name)))
        # `doubt` is an offset's variance over the fleet's, and `excess` is s_i^2 less the usual one.
        super().__init__(study, name, {"offset": zeros, "doubt": zeros + 1, "excess": zeros})
        self.sigma = study.sigma(name)
        # For each reading: the reports so far, the variance across the fleet, and the usual s^2.
        self._spread = np.zeros((len(zeros), 3))
        self._tau, self._cycle = tau(study, name), self.model.lasting_cycle
        self._lasting = [LastingNoise(self._tau, self._cycle) for _ in zeros if self._tau]
        self._sample, self._began = np.zeros(0, np.int64), -1  # of those present when this cycle began
        self.widest += self._tau**2

    def summarise(self, y: Floats, sigma: Sigma, clock: int) -> Summary:
        """`y` is (readings, participants), in the roster's order."""
        roster, finite = self.roster, np.isfinite(y)
        heard = np.asarray(finite[0] if len(y) == 1 else finite.any(axis=0))
        if (
            not heard.all()
            and not (staying := heard | (roster["heard"] >= clock - self.study.forget_after)).all()
        ):
            roster.keep(staying)
            y, heard, sigma = (
                y[:, staying],
                heard[staying],
                sigma if isinstance(sigma, float) else sigma[staying],
            )
        present = self.sizes()
        fleet, groups, count, impossible = [], [], len(roster), 0
        taken, true = heard, isinstance(sigma, float) and not sigma
        if self._lasting and self._cycle > 1 and (clock - 1) // self._cycle > self._began:
            self._begin_cycle((clock - 1) // self._cycle)
        for j, values in enumerate(y):
            kept = possible(self.bounds, j, values, (sigma**2 + self._tau**2) ** 0.5 if self._tau else sigma)
            reports = int(np.count_nonzero(kept))
            if reports < count:
                impossible = max(impossible, int(np.count_nonzero(np.isfinite(values))) - reports)
            taken = taken | kept if j else kept
            step = self._weigh(j, values, sigma, kept, reports)
            level, means = self._mean(j, step, clock) if reports else (0.0, Means.one(count))
            lasting = self._lasting[j] if self._lasting and not true else None
            fleet.append(lasting.removed(means, clock) if lasting else means)
            if self.study.groups:
                each = self._group_means(j, step, present, clock)
                groups.append(lasting.allowed_for(each) if lasting else each)
            if reports > 1:
                self._learn(j, step, level, clock)
        np.maximum(roster["heard"], clock if heard.all() else heard * clock, out=roster["heard"])
        used = present if taken.all() else present - self.sizes(np.flatnonzero(~taken))
        return Summary(fleet, groups, present, used, impossible > DOUBTFUL_SHARE * count)

    def _begin_cycle(self, number: int) -> None:
        retained, count = self.roster.find(self._sample)[1], len(self.roster)
        for lasting in self._lasting:
            lasting.begin_cycle(count, retained.sum() / max(len(retained), 1))
        self._sample, self._began = self.roster["ids"][:: count // SAMPLE + 1].copy(), number

    def _variances(self, j: int) -> tuple[float, float]:
        """The variance across the fleet, and the usual s^2, with what the noise may hide of them added."""
        reports, *variances = self._spread[j].tolist()
        if not reports:
            return float(self.widest[j]), float(self.widest[j])
        least = 1e-12 * self.sigma**2
        margin = (self.sigma**2 + max(variances[0], 0.0)) * math.sqrt(2 / reports)
        across, usual = (min(max(each, least) + margin, float(self.widest[j])) for each in variances)
        return across, usual

    def _weigh(self, j: int, values: Floats, sigma: Sigma, used: Flags, reports: int) -> _Step:
        """A participant with a larger rho counts for less, so that its noise cannot drown the rest."""
        if not isinstance(sigma, float) and reports and sigma.min() == sigma.max():
            sigma = float(sigma[0])
        if reports == len(values) and isinstance(sigma, float):
            return _Step(values, None, sigma, used)
        y = (values.view(np.int64) * used).view(np.float64)  # clears NaN too, unlike a product of floats
        if isinstance(sigma, float):
            return _Step(y, used.astype(float), sigma, used)
        usual = self._variances(j)[1] if self._spread[j, 0] else self.sigma**2
        return _Step(y, used * (usual / (sigma**2 + usual)), sigma, used)

    def _rest(self, j: int, who: slice | Ints) -> Floats:
        """s_i^2 of these participants."""
        across, usual = self._variances(j)
        unknown = self.roster["doubt"][j][who] * max(across - usual, 0.0)
        return np.asarray(usual + unknown + np.maximum(self.roster["excess"][j][who], 0.0))

    def _underweight(self, step: _Step, clock: int) -> tuple[Ints, Flags]:
        """Who counts for less than the rest, and which of them did so at the last step too."""
        assert step.weights is not None
        who = np.flatnonzero(
            ~step.used if isinstance(step.sigma, float) else step.weights < step.weights.max(initial=0.0)
        )
        return who, step.used[who] | (self.roster["heard"][who] < clock - 1)

    def _mean(self, j: int, step: _Step, clock: int) -> tuple[float, Means]:
        """mu, and the mean."""
        count, offset, w = len(step.y), self.roster["offset"][j], step.weights
        if w is None:
            y = float(step.y.mean())
            return y - float(offset.mean()), Means.one(count, y, float(step.sigma) ** 2 / count)
        total = float(w.sum())
        level = float(w @ step.y - w @ offset) / total
        noise = (
            step.sigma**2 / total
            if isinstance(step.sigma, float)
            else float(((w * step.sigma) ** 2).sum()) / total**2
        )
        who, again = self._underweight(step, clock)
        errors = (w[who] / total - 1 / count) ** 2 * self._rest(j, who)
        others = (count - len(who)) * (float(w.max()) / total - 1 / count) ** 2 * self._variances(j)[1]
        lasting = float(errors[again].sum())
        share = lasting / max(float(errors.sum()), 1e-300)
        fresh = noise + float(errors[~again].sum()) + (1 - share) * others
        return level, Means.one(count, level + float(offset.mean()), fresh, lasting + share * others)

    def _group_means(self, j: int, step: _Step, present: Floats, clock: int) -> Means:
        """The same formula within each group."""
        group, offset, w = self.roster["group"], self.roster["offset"][j], step.weights

        def totals(values: Floats, who: slice | Ints = slice(None)) -> Floats:
            return np.asarray(np.bincount(group[who], values, len(present)), float)

        sizes = np.maximum(present, 1)
        if w is None:
            y = np.where(present > 0, totals(step.y) / sizes, np.nan)
            return Means(present, y, step.sigma**2 / sizes, 0 * sizes)
        total = totals(w)
        seen, total = total > 0, np.where(total > 0, total, 1.0)
        y = totals(w * (step.y - offset)) / total + totals(offset) / sizes
        noise = (
            step.sigma**2 / total
            if isinstance(step.sigma, float)
            else totals((w * step.sigma) ** 2) / total**2
        )
        who, again = self._underweight(step, clock)
        errors = (w[who] / total[group[who]] - 1 / sizes[group[who]]) ** 2 * self._rest(j, who)
        full = present - totals(np.ones(len(who)), who)
        others = full * (float(w.max(initial=0.0)) / total - 1 / sizes) ** 2 * self._variances(j)[1]
        return Means(
            present,
            np.where(seen, y, np.nan),
            noise + totals(errors * ~again, who) + others,
            totals(errors * again, who) * seen,
        )

    def _learn(self, j: int, step: _Step, level: float, clock: int) -> None:
        """A scalar Kalman filter for each offset. Whoever keeps surprising it is followed more closely."""
        turns = -(-len(step.y) // TAUGHT)
        part = slice(clock % turns * len(step.y) // turns, (clock % turns + 1) * len(step.y) // turns)
        offset, doubt, excess = (self.roster[name][j, part] for name in ("offset", "doubt", "excess"))
        used, noise = (
            step.used[part],
            (step.sigma if isinstance(step.sigma, float) else step.sigma[part]) ** 2,
        )
        weights = used.astype(float) if step.weights is None else step.weights[part] ** 2
        if not (total := float(weights.sum())):
            return
        distance, reports = step.y[part] - level, total**2 / float(weights @ weights)
        e = (distance - offset) * used
        distance -= float(weights @ distance) / total
        bessel = reports / max(reports - 1, 0.5)  # the level was taken from the same reports
        seen = [float(weights @ (each * each * bessel - noise)) / total for each in (distance, e)]
        self._spread[j, 0] = self._spread[j, 0] * (1 - 1 / MEMORY) + (gained := max(reports - 1, 0.5))
        self._spread[j, 1:] += gained / self._spread[j, 0] * (seen - self._spread[j, 1:])

        across, usual = self._variances(j)
        expected = noise + usual
        # Only what the noise cannot explain counts as excess, so most participants have none.
        excess += weights / (MEMORY * weights.max()) * (e * e - 2 * expected - excess)
        np.clip(excess, -4 * (self.sigma**2 + usual), 4 * self.widest[j], out=excess)
        doubt += DRIFT * turns * (1 - doubt)
        variance = doubt * across + 0.5 * np.maximum(excess, 0.0)
        gain = used * variance / (variance + expected + 0.5 * np.maximum(excess, 0.0))
        offset += gain * e
        doubt *= 1 - gain

    def state(self) -> Arrays:
        state = {**self.roster.arrays, "spread": self._spread, "sample": self._sample}
        for j, lasting in enumerate(self._lasting):
            state |= prefixed(f"lasting{j}", lasting.state())
        return state | {"began": np.array(self._began, np.int64)}

    def restore(self, state: Arrays) -> None:
        self.roster.restore(state)
        self._spread = saved(state, "spread", self._spread.shape)
        self._sample, self._began = saved(state, "sample", (None,)), int(saved(state, "began", ()))
        for j, lasting in enumerate(self._lasting):
            restore_into(lasting.state(), section(f"lasting{j}", state))
