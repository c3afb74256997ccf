"""The filter of a masked study, where the aggregator sees one noisy sum for each model and step."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from dpfilter.results.estimate import Estimate, lacking_reports
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Arrays, Floats, Ints
from dpfilter_sdk.study.fixed_point import fixed_point
from dpfilter_sdk.study.values import Model

from ..batch import positive
from ..dynamics import jump_shapes, own_dynamics
from ..interface import Filter, Reports
from ..misfit import ALARM, InnovationSums, fresh_misfit, misfit_of, update_misfit
from ..outliers import COVER, GATE, LARGEST, WIDEST
from ..plain_readings import PlainReadings
from ..retuning import check_same_devices, same_states
from ..roster import Roster, as_ids, check_distinct
from ..rows import as_numbers
from ..saving import header, read_header, saved
from .totals import SUMMED, ModelTotals, Totals

SCATTER_GATE = 5.0  # deviations; a wrong alarm only widens the band
MAX_TOTALS = 512  # each participant costs this many numbers for each of its states


class SumFilter(Filter):
    """Estimates the statistic over everybody present, from sums over those who reported.

    The band allows for who is missing. Where a participant's own state drifts, as a position does,
    every change in who reports costs most of that step's information, and the band widens to match.
    """

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.check(study)
        self._totals = Totals(study)
        self._noises = [2 * fixed_point(study, name).sigma ** 2 for name in study.models]
        self._records = [fresh_misfit(len(model.readings)) for model in study.models.values()]
        self._plain = PlainReadings(study)
        self._moved = 0  # the step that the states refer to; 0 until somebody reports

    @staticmethod
    def check(study: Study) -> None:
        """Raise `InputError`, with the reason, if masked sums cannot give an honest estimate."""
        if not study.models:
            raise InputError("masked sums need a study with [models]; this is an event study")
        size = len(study.shared.states) if study.shared else 0
        for name, model in study.models.items():
            own = own_dynamics(model, study.sigma(name))
            size += 2 * len(own.A)
            if own.unstable:
                raise InputError(
                    f"models.{name}.A is unstable: its participants drift apart exponentially, "
                    "so a masked sum says nothing once one of them is missing"
                )
        if size > MAX_TOTALS:
            raise InputError(
                f"masked sums allow {MAX_TOTALS} states, counting each model's twice; this study has {size}"
            )

    @property
    def rosters(self) -> Mapping[str, Roster]:
        return {name: each.roster for name, each in zip(self.study.models, self._totals.cohorts, strict=True)}

    def take(self, step: int, reports: Reports) -> Estimate:
        estimate = self.step({name: (each.ids, each.total) for name, each in reports.sums.items()})
        return lacking_reports(estimate, complete=True) if reports.lack_a_sum else estimate

    def step(self, sums: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> Estimate:
        """Use one step's sums: for each model that has one, who is in it, and its noisy value."""
        given = self._checked(sums)
        self._advance(1)
        totals, reports, alarmed = self._totals, 0, False
        usable: dict[int, tuple[int, Floats, float]] = {}
        with np.errstate(over="ignore", invalid="ignore"):
            if self._moved:
                totals.predict(self._clock - self._moved)
                if not np.isfinite(totals.P).all():  # a gap too long for floating point
                    totals = self._totals = self._fresh_totals(self.study)
            if self._moved or given:
                self._moved = self._clock
            for index, (ids, y) in given.items():
                cohort, model = totals.cohorts[index], self.study.models[self.study.model_names[index]]
                changes, noise = self._align_members(cohort, ids), self._noises[index]
                tallies = [
                    self._update(cohort, model, j, y[j], len(ids), changes, noise) for j in range(len(y))
                ]
                alarmed |= update_misfit(self._records[index], tallies) or any(
                    tally.impossible for tally in tallies
                )
                reports += len(ids) * any(tally.count for tally in tallies)
                usable[index] = len(ids), np.where([tally.count for tally in tallies], y, np.nan), noise
        self._forget()
        return self._plain.of_sums(self._estimate(reports, alarmed), usable)

    def leave(self, ids: ArrayLike | Iterable[int | str]) -> None:
        keys = as_ids(ids)
        for cohort in self._totals.cohorts:
            self._totals.remove(cohort, cohort.roster.without(keys))

    def retune(self, study: Study) -> None:
        """What is known is kept if all states keep their names, and starts again from x0 and P0 if not."""
        new = SumFilter(study)
        check_same_devices(self.study, new.study)
        sizes = [[len(cohort.own.A) for cohort in each._totals.cohorts] for each in (self, new)]
        if (
            self._moved
            and self.study.model_names == new.study.model_names
            and sizes[0] == sizes[1]
            and all(same_states(self.study, new.study, name) for name in self.study.models)
        ):
            new._totals.restore(self._totals.state())
        else:
            new._totals = self._fresh_totals(new.study)
        new._clock, new._moved = self._clock, self._moved
        self.__dict__.update(new.__dict__)
        self._forget()

    def state(self) -> Arrays:
        return header(self._clock, self._moved) | self._totals.state() | {"records": np.vstack(self._records)}

    @classmethod
    def restore(cls, study: Study, state: Arrays) -> "SumFilter":
        sums = cls(study)
        sums._clock, sums._moved = read_header(state)
        sums._totals.restore(state)
        records = saved(state, "records", np.vstack(sums._records).shape)
        sums._records = np.split(records, np.cumsum([len(record) for record in sums._records])[:-1])
        return sums

    def _checked(self, sums: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> dict[int, tuple[Ints, Floats]]:
        """The sums that hold somebody, by the index of their model, with their ids sorted."""
        given = {}
        for name, (ids, noisy) in sums.items():
            width = len(self.study.readings(name))
            keys, y = np.sort(as_ids(ids)), np.atleast_1d(as_numbers("a sum", noisy))
            if y.shape != (width,):
                raise InputError(f"a sum of model {name!r} must have the shape ({width},), not {y.shape}")
            if len(keys) and np.isfinite(y).any():
                given[self.study.model_names.index(name)] = keys, y
        if given:
            check_distinct(np.sort(np.concatenate([keys for keys, _ in given.values()]), kind="stable"))
        return dict(sorted(given.items()))

    def _admit(self, model: str, ids: Ints, heard: Ints) -> None:
        if len(ids):
            self._totals.include(self._totals.cohorts[self.study.model_names.index(model)], ids, heard)
            self._moved = self._clock

    def _fresh_totals(self, study: Study) -> Totals:
        """The present participants, with nothing known of their states."""
        totals = Totals(study)
        for name, old in zip(self.study.models, self._totals.cohorts, strict=True):
            if len(old.roster):
                totals.include(
                    totals.cohorts[study.model_names.index(name)], old.roster["ids"], old.roster["heard"]
                )
        return totals

    def _align_members(self, cohort: ModelTotals, ids: Ints) -> int:
        """Make these the members of the sum. Returns how many have entered or left the last one, if any."""
        new = ids[~cohort.roster.find(ids)[1]]
        if len(new):
            self.leave(new)  # whoever reports under another model starts afresh there
            cohort.roster.admit(new, self._clock)
        summed = ~cohort.roster.without(ids)
        cohort.roster["heard"][summed] = self._clock
        before = cohort.roster["cell"] == SUMMED
        self._totals.regroup(cohort, summed, np.ones(len(summed), bool))
        return int(np.count_nonzero(summed != before)) if before.any() else 0

    def _update(
        self, cohort: ModelTotals, model: Model, j: int, y: float, count: int, changes: int, noise: float
    ) -> InnovationSums:
        """Use reading j of a sum: y = C (S + sum of m_i) + count H c + noise."""
        totals, own = self._totals, cohort.own
        low, high = (-LARGEST, LARGEST) if model.bounds is None else count * model.bounds[j]
        if not low - GATE * math.sqrt(noise) <= y <= high + GATE * math.sqrt(noise):
            return InnovationSums(impossible=1)  # no honest fleet can add up to this
        h, r = np.zeros(len(totals.k)), noise + count * own.r[j]
        h[totals.c], h[cohort.S] = count * model.H[j], own.C[j]
        e = y - h @ totals.k - own.C[j] @ cohort.roster["m"] @ (cohort.roster["cell"] == SUMMED)
        z = e / math.sqrt(totals.variance(h) + r)
        scattered = abs(z) > SCATTER_GATE and changes and cohort.drifting[j]
        if scattered:  # those who came and went may lie further from the rest than the study says
            offset = np.pad(jump_shapes(model.A, model.C)[0][j], (0, len(own.A) - len(model.A)))
            totals.disturb(cohort, min(e**2 / changes, WIDEST**2 * r) * np.outer(offset, offset))
        if scattered or abs(z) > GATE:
            widest = WIDEST * math.sqrt(r)
            covered = min(max(e, -widest), widest)
            self._widen(cohort, model, j, covered / count, (e - covered) / count, count)
            e = covered
        totals.update(h, e, r)
        return InnovationSums(1, z * z, z)

    def _widen(
        self, cohort: ModelTotals, model: Model, j: int, jump: float, excess: float, count: int
    ) -> None:
        """A sum that the model cannot explain: allow that any state has jumped, for everybody alike.

        What is too much for the covariance to cover, the `excess`, moves the estimate directly.
        """
        totals, n = self._totals, len(model.A)
        offset, anything = (shape[j] for shape in jump_shapes(model.A, model.C))
        where = np.zeros((len(totals.k), n))
        where[cohort.T][:n], where[cohort.S][:n] = len(cohort.roster) * np.eye(n), count * np.eye(n)
        if totals.shared and not anything.any():
            offset, anything = (shape[j] for shape in jump_shapes(totals.shared.A, model.H))
            where = np.eye(len(totals.k))[:, totals.c]
        totals.k += excess * where @ offset
        totals.P += jump**2 * where @ (COVER * np.outer(offset, offset) + np.diag(anything**2)) @ where.T

    def _forget(self) -> None:
        oldest = max(self._clock - self.study.forget_after, 0)
        for cohort, record in zip(self._totals.cohorts, self._records, strict=True):
            self._totals.remove(cohort, cohort.roster["heard"] >= oldest)
            if not len(cohort.roster):
                record[:] = fresh_misfit(len(record))

    def _estimate(self, reports: int, alarmed: bool) -> Estimate:
        totals, present, outputs = self._totals, self.participants, len(self.study.names)
        if not present:
            return Estimate.of_nobody(outputs)
        L, known = np.zeros((outputs, len(totals.k))), np.zeros(outputs)
        if totals.shared:
            L[:, totals.c] = present * totals.shared.L
        for cohort in totals.cohorts:
            L[:, cohort.T] = cohort.own.L
            known += cohort.own.L @ cohort.roster["m"].sum(axis=1)
        scale = 1 / present if self.study.statistic == "mean" else 1.0
        if (np.diag(L @ totals.P @ L.T) < 0).any():  # by rounding, after a very long gap
            totals.P, alarmed = np.ascontiguousarray(positive(totals.P[:, :, None])[:, :, 0]), True
        covariance = scale**2 * (L @ totals.P @ L.T)
        misfit = max(
            misfit_of(r) for r, g in zip(self._records, totals.cohorts, strict=True) if len(g.roster)
        )
        trusted = misfit < ALARM and not alarmed
        value = scale * (L @ totals.k + known)
        return Estimate(value, (covariance + covariance.T) / 2, present, reports, misfit, trusted)
