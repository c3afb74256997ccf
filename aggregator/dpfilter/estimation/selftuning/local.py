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

from ..interface import LateReports
from ..outliers import possible
from ..rows import LARGEST_SIGMA, Sigma
from ..saving import prefixed, restore_into, saved, section
from ..summary import Means, Tally
from .backlogs import Backlogs
from .lasting import LastingError
from .members import Members, ModelSummary
from .turns import Levels, Senders, Turns

TAUGHT = 32_768  # the most participants whose offsets learn from one step; a larger fleet takes turns
MEMORY = 20  # steps over which variances are averaged
SAMPLE = 4096  # participants who stand for all where only an average is needed
DRIFT = 0.002  # of the fleet's variance: what one step adds to the variance of an offset


class _Weighted(NamedTuple):
    """One reading of everybody present. Most have a weight of 1, so only the others are listed."""

    values: Floats
    weighted: Floats  # the values times their weights
    sigma: float  # of those with a weight of 1
    light: Ints  # who has less, in order
    weights: Floats  # theirs: 0 without a usable report
    noise: Floats  # their weights times their sigmas, squared
    clock: int


class LocalMembers(Members):
    def __init__(self, study: Study, name: str) -> None:
        zeros = np.zeros(len(study.readings(name)))
        # `doubt` is an offset's variance over the fleet's, and `excess` is s_i^2 less the usual one.
        super().__init__(study, name, {"offset": zeros, "doubt": zeros + 1, "excess": zeros})
        self.sigma = study.sigma(name)
        # For each reading: the reports so far, the variance across the fleet, and the usual s^2.
        self._spread = np.zeros((len(zeros), 3))
        self._tau, self._cycle = tau(study, name), self.model.lasting_cycle
        self._lasting = [LastingError(self._tau, self._cycle) for _ in zeros if self._tau]
        self._sample, self._began = np.zeros(0, np.int64), -1  # of those present when this cycle began
        self.widest += self._tau**2
        self._turns, self._backlogs = [Turns(1) for _ in zeros], [Backlogs(study.cycles) for _ in zeros]

    def summarise(self, y: Floats, sigma: Sigma, clock: int) -> ModelSummary:
        """`y` is (readings, participants), in the roster's order."""
        roster, silent = self.roster, np.flatnonzero(~np.isfinite(y[0]))
        for values in y[1:]:
            silent = silent[~np.isfinite(values[silent])]
        if (staying := self.presence.forget(clock, silent)) is not None:
            return self.summarise(y[:, staying], sigma if isinstance(sigma, float) else sigma[staying], clock)
        if self._lasting and self._cycle > 1 and (clock - 1) // self._cycle > self._began:
            self._begin_cycle((clock - 1) // self._cycle)
        present, count, true = self.sizes(), len(roster), isinstance(sigma, float) and not sigma
        tallies, fleet, groups, impossible, taken = [], [], [], 0 * present, np.zeros(0, bool)
        for j, values in enumerate(y):
            used = possible(self.bounds, j, values, (sigma**2 + self._tau**2) ** 0.5 if self._tau else sigma)
            reports, taken = int(np.count_nonzero(used)), taken | used if j else used
            lost = silent if reports + len(silent) == count else np.flatnonzero(~used)
            if lost is not silent:
                impossible = np.maximum(impossible, self.sizes(lost[np.isfinite(values[lost])]))
            step = self._weigh(j, values, sigma, used, lost, clock)
            level, means = self._mean(j, step) if reports else (0.0, Means.one(count))
            late = self._late(j, lost, clock)
            means = self._backlogs[j].allowed_for(means, late.sum(keepdims=True), clock)
            lasting = self._lasting[j] if self._lasting and not true else None
            fleet.append(lasting.removed(means, clock) if lasting else means)
            tallies.append(tally := self._tally(step, present, self._tau if lasting else 0.0))
            if self.study.groups:
                each = self._backlogs[j].allowed_for(self._group_means(j, step, present, tally), late, clock)
                groups.append(lasting.allowed_for(each) if lasting else each)
            if reports > 1:
                self._learn(j, step, sigma, level, clock)
        self.presence.note(clock, silent)
        unused = self.sizes(lost if len(y) == 1 else np.flatnonzero(~taken))
        return ModelSummary(tallies, fleet, groups, present, present - unused, impossible, 0 * present)

    def hear_late(self, reports: LateReports, clock: int) -> None:
        noise = reports.sigmas**2 + self._tau**2
        usable = [possible(self.bounds, j, reports.values[:, j], noise**0.5) for j in range(len(self.bounds))]
        if not (some := np.any(usable, axis=0)).any():
            return
        reports, roster = self._admit_late(reports.only(some), clock)[0], self.roster
        for j, backlogs in enumerate(self._backlogs):
            noise = reports.sigmas**2 + self._tau**2
            used = reports.only(possible(self.bounds, j, reports.values[:, j], noise**0.5))
            who, (across, usual) = roster.find(used.ids)[0], self._variances(j)
            offset, doubt = roster["offset"][j], roster["doubt"][j]
            prior = np.minimum(doubt[who] + DRIFT * used.ago, 1) * across
            taught, gain, error = backlogs.compare(
                who, clock - used.ago, used.values[:, j] - offset[who], used.sigmas**2 + usual, prior
            )
            offset[taught] += gain * error
            doubt[taught] = np.minimum(doubt[taught] + DRIFT, 1) * (1 - gain)

    def _late(self, j: int, lost: Ints, clock: int) -> Floats:
        """How many in each group are expected to send this step's report late."""
        return self.sizes(lost[self.roster["awaited"][lost] >= clock] if self._backlogs[j].used else lost[:0])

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

    def _weigh(self, j: int, values: Floats, sigma: Sigma, used: Flags, lost: Ints, clock: int) -> _Weighted:
        """A participant with a larger rho counts for less, so that its noise cannot drown the rest."""
        least = sigma if isinstance(sigma, float) else float(sigma.min(initial=LARGEST_SIGMA, where=used))
        weighted = values.copy() if len(lost) or not isinstance(sigma, float) else values
        if isinstance(sigma, float) or not (larger := used & (sigma > least)).any():
            light, weights, noise = lost, np.zeros(len(lost)), np.zeros(len(lost))
            if len(lost):
                weighted[lost] = 0.0
        else:
            usual = self._variances(j)[1] if self._spread[j, 0] else self.sigma**2
            own = sigma[light := np.flatnonzero(larger | ~used)]
            weights = used[light] * (least**2 + usual) / (own**2 + usual)
            weighted[light], noise = np.where(used[light], values[light], 0.0) * weights, (weights * own) ** 2
        return _Weighted(values, weighted, least, light, weights, noise, clock)

    def _rest(self, j: int, step: _Weighted, stride: int = 1) -> tuple[Floats, Flags]:
        """For those who count for less: s_i^2, and whether they did so at the last step too."""
        (across, usual), roster, who = self._variances(j), self.roster, step.light[::stride]
        unknown = roster["doubt"][j][who] * max(across - usual, 0.0)
        again = (step.weights[::stride] > 0) | (roster["heard"][who] < step.clock - 1)
        return usual + unknown + np.maximum(roster["excess"][j][who], 0.0), again

    def _mean(self, j: int, step: _Weighted) -> tuple[float, Means]:
        """mu, and the mean."""
        count, offset, w = len(step.values), self.roster["offset"][j], step.weights
        full, reported = count - len(w), float(step.weighted.sum())
        total, usual = full + float(w.sum()), self._variances(j)[1]
        noise = (full * step.sigma**2 + float(step.noise.sum())) / total**2

        def levels() -> tuple[float, float]:
            offsets = float(offset.sum())
            return (reported - offsets + float((1 - w) @ offset[step.light])) / total, offsets

        def senders() -> Senders:
            weights = np.ones(count)
            weights[step.light] = w
            return Senders(np.zeros(count, np.int64), self.roster["heard"], weights)

        (level, offsets), turning = levels(), 0.0
        own = noise + usual * (1 / total - 1 / count)
        now = Levels(*np.array([[level], [own], [full + np.count_nonzero(w)], [count]]))
        if correction := self._turns[j].correct(step.clock, now, senders):
            offset += correction.offsets
            (level, offsets), turning = levels(), float(correction.variance[0])
        self._backlogs[j].remember(step.clock, level, own + turning)
        rest, again = self._rest(j, step, stride := len(w) // SAMPLE + 1)
        errors = (w[::stride] / total - 1 / count) ** 2 * rest * (len(w) / max(len(rest), 1))
        others = full * (1 / total - 1 / count) ** 2 * usual
        # The error that the others bring by standing in lasts as long as that of those they stand in for.
        lasting = float(errors @ again) * (1 + others / max(error := float(errors.sum()), 1e-300))
        fresh = noise + max(error + others - lasting, 0.0) + turning
        return level, Means.one(count, level + offsets / count, fresh, lasting)

    def _totals(self, values: Floats, who: Ints | slice = slice(None)) -> Floats:
        """For each group, the sum of these participants' values, or their number."""
        if not self.study.groups:
            return np.asarray(values.sum(keepdims=True))
        return np.asarray(np.bincount(self.roster["group"][who], values, len(self.study.groups) + 1), float)

    def _tally(self, step: _Weighted, present: Floats, tau: float) -> Tally:
        light, w, squares = step.light, step.weights, np.square(step.weighted)
        squares[light] /= np.where(w > 0, w, 1.0)
        full = present - self.sizes(light)
        return Tally(
            full + self._totals(w, light),
            self._totals(step.weighted),
            self._totals(squares),
            full * step.sigma**2 + self._totals(step.noise, light),
            tau**2 * (full + self._totals(w * w, light)) if tau else 0 * full,
        )

    def _group_means(self, j: int, step: _Weighted, present: Floats, tally: Tally) -> Means:
        """The same formula within each group."""
        light, offset, w = step.light, self.roster["offset"][j], step.weights
        theirs, sizes, full = self.roster["group"][light], np.maximum(present, 1), present - self.sizes(light)
        total = np.where(seen := tally.weight > 0, tally.weight, 1.0)
        offsets = self._totals(offset) if len(w) else 0.0
        level = (tally.total - offsets + self._totals((1 - w) * offset[light], light)) / total
        rest, again = self._rest(j, step)
        errors = (w / total[theirs] - 1 / sizes[theirs]) ** 2 * rest
        others = full * (1 / total - 1 / sizes) ** 2 * self._variances(j)[1]
        lasting = self._totals(errors * again, light)
        fresh = tally.noise / total**2 + np.maximum(self._totals(errors, light) - lasting, 0.0) + others
        return Means(present, np.where(seen, level + offsets / sizes, np.nan), fresh, lasting * seen)

    def _learn(self, j: int, step: _Weighted, sigma: Sigma, level: float, clock: int) -> None:
        """A scalar Kalman filter for each offset. Whoever keeps surprising it is followed more closely."""
        turns = -(-(count := len(step.values)) // TAUGHT)
        part = slice(clock % turns * count // turns, (clock % turns + 1) * count // turns)
        offset, doubt, excess = (self.roster[name][j, part] for name in ("offset", "doubt", "excess"))
        weights, light = np.ones(len(offset)), slice(*np.searchsorted(step.light, [part.start, part.stop]))
        weights[step.light[light] - part.start] = step.weights[light] ** 2
        used, noise = weights > 0, (sigma if isinstance(sigma, float) else sigma[part]) ** 2
        if not (total := float(weights.sum())):
            return
        distance, reports = (
            np.where(used, step.values[part] - level, 0.0),
            total**2 / float(weights @ weights),
        )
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
        state = super().state() | {"spread": self._spread, "sample": self._sample}
        for j, (turns, backlogs) in enumerate(zip(self._turns, self._backlogs, strict=True)):
            state |= prefixed(f"turns{j}", turns.state()) | prefixed(f"backlogs{j}", backlogs.state())
        for j, lasting in enumerate(self._lasting):
            state |= prefixed(f"lasting{j}", lasting.state())
        return state | {"began": np.array(self._began, np.int64)}

    def restore(self, state: Arrays) -> None:
        super().restore(state)
        for j, (turns, backlogs) in enumerate(zip(self._turns, self._backlogs, strict=True)):
            turns.restore(section(f"turns{j}", state))
            backlogs.restore(section(f"backlogs{j}", state))
        self._spread = saved(state, "spread", self._spread.shape)
        self._sample, self._began = saved(state, "sample", (None,)), int(saved(state, "began", ()))
        for j, lasting in enumerate(self._lasting):
            restore_into(lasting.state(), section(f"lasting{j}", state))
