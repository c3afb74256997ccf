"""The filter of a study without matrices, under local noise or masked sums."""

from abc import abstractmethod
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dpfilter.calendars.values import Calendar
from dpfilter.results.doubts import Doubt, Doubts, foremost
from dpfilter.results.estimate import (
    Estimate,
    GroupTable,
    group_places,
    group_table,
    lacking_reports,
    of_nobody,
    with_doubt,
    with_groups,
    with_plain,
)
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Floats, Ints

from ..interface import Filter, LateReports, Reports
from ..misfit import DOUBTFUL_SHARE
from ..plain import plain_means
from ..roster import Roster, as_ids, remove
from ..rows import align_to_roster, drop_model_changers, split_rows
from ..saving import header, prefixed, read_header, section
from ..summary import StepSummary
from .local import LocalMembers
from .masked import MaskedMembers
from .means import Pooling
from .members import Members, ModelSummary
from .seasons import Seasons
from .signal import Posterior, Signal
from .silence import Silence
from .smoother import Smoother

ALARM = 3.0  # a misfit that no candidate explains
_M = TypeVar("_M", bound=Members)


class _Step(NamedTuple):
    clock: int
    posteriors: list[Posterior]  # one for each name
    present: Floats  # in each group, whatever their readings
    reports: Floats
    misfit: float
    doubts: list[Doubts]  # beside those of the posteriors
    plain: Floats  # (mean and variance, names, the fleet and then its groups)


def _misfit_doubts(fits: bool) -> Doubts:
    """The groups' estimates rest on the fleet's, so they share its misfit."""
    return Doubts() if fits else Doubts(Doubt.MISFIT, Doubt.MISFIT)


class SelfTuning(Filter, Generic[_M]):
    hears_late = True
    _impossible = Doubt.REFUSED  # the cause to give where most reports are

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._members = [self._members_of(name) for name in study.models]
        self._poolings = [Pooling(study, output) for output in range(len(study.names))]
        self._seasons = Seasons.of(study)
        self._signals = [Signal(study, pooling.bounds, self._seasons) for pooling in self._poolings]
        self._places = group_places(study.groups)
        self._silence = Silence(len(study.groups), study.forget_after)
        self._lag: int | None = None
        self._past: deque[_Step] = deque()

    @abstractmethod
    def _members_of(self, model: str) -> _M: ...

    @property
    def rosters(self) -> Mapping[str, Roster]:
        return {members.model.name: members.roster for members in self._members}

    @abstractmethod
    def _summarise_models(self, reports: Reports) -> list[ModelSummary]:
        """Also note who is present."""

    def hear_late(self, reports: LateReports) -> None:
        order = np.lexsort((-reports.ago, reports.ids))
        for index, members in enumerate(self._members):
            own = reports.models == index
            for other in self._members:  # only a report on time changes a participant's model
                if other is not members:
                    own &= ~other.roster.find(reports.ids)[1]
            if own.any():
                members.hear_late(reports.only(order[own[order]]), self._clock)

    def skip(self, steps: int) -> None:
        super().skip(steps)
        self._silence.skip(steps)

    def take(self, step: int, reports: Reports) -> Estimate:
        return self._update(self._summarise(step, reports))

    def _summarise(self, step: int, reports: Reports) -> StepSummary:
        models = self._summarise_models(reports)
        present, used = np.sum([(each.present, each.used) for each in models], axis=0)
        readings = [pooling.join(models, self._clock) for pooling in self._poolings]
        return StepSummary(step, step * self.study.period, present, used, readings, self._doubts(models))

    def _doubts(self, models: list[ModelSummary]) -> Doubts:
        """What the numbers of reports say against the fleet's estimate, and against each group's."""
        counts = np.array([(each.present, each.used, each.impossible, each.unmeasured) for each in models])
        silent = self._silence.take(*counts.sum(axis=0)[:2])
        counts = np.concatenate([counts.sum(axis=2, keepdims=True), counts], axis=2)
        present, used, impossible, unmeasured = counts.sum(axis=0)
        causes = foremost(
            (impossible > used) * np.uint8(self._impossible),
            silent * np.uint8(Doubt.SILENT),
            (counts[:, 2] > DOUBTFUL_SHARE * counts[:, 0]).any(axis=0) * np.uint8(Doubt.MISFIT),
            (2 * unmeasured > present) * np.uint8(Doubt.UNCOVERED),
        )
        return Doubts(Doubt(causes[0]), causes[1:])

    def _update(self, summary: StepSummary) -> Estimate:
        self._seasons.move(self._clock, summary.step)
        posteriors = [
            signal.take(self._clock, reading)
            for signal, reading in zip(self._signals, summary.readings, strict=True)
        ]
        misfit = max(signal.mixture.misfit for signal in self._signals)
        doubts = [summary.doubts, _misfit_doubts(misfit < ALARM)]
        bounds = (pooling.bounds for pooling in self._poolings)
        plain = np.stack([*map(plain_means, summary.readings, bounds)], axis=1)
        step = _Step(self._clock, posteriors, summary.present, summary.reports, misfit, doubts, plain)
        if self._lag is not None:
            self._past.append(step)
        return self._estimate(step)

    def forecast(self, ahead: Iterable[int]) -> list[Estimate]:
        sizes = [members.sizes() for members in self._members]
        counts = [np.sum([sizes[i] for i, _ in pooling.sources], axis=0) for pooling in self._poolings]
        misfit = max(signal.mixture.misfit for signal in self._signals)
        silent = self._silence.silent * np.uint8(Doubt.SILENT)
        doubts = [_misfit_doubts(misfit < ALARM), Doubts(Doubt(silent[0]), silent[1:])]
        plain = np.full((2, len(counts), len(sizes[0])), np.nan)

        def at(clock: int) -> _Step:
            posteriors = [signal.forecast(clock, n) for signal, n in zip(self._signals, counts, strict=True)]
            return _Step(clock, posteriors, np.sum(sizes, axis=0), 0 * sizes[0], misfit, doubts, plain)

        return [self._estimate(at(self._clock + steps)) for steps in ahead]

    def use_calendar(self, calendar: Calendar | None) -> None:
        self._seasons.calendar = calendar

    def look_back(self, lag: int) -> None:
        self._lag = lag
        for signal in self._signals:
            signal.smoother = Smoother(signal.mixture, lag)

    def revised(self, *, everything: bool = False) -> list[tuple[int, Estimate]]:
        found = []
        while self._past and (everything or self._past[0].clock + (self._lag or 0) <= self._clock):
            step = self._past.popleft()
            posteriors = [
                signal.revised(each) for signal, each in zip(self._signals, step.posteriors, strict=True)
            ]
            found.append((self._clock - step.clock, self._estimate(step._replace(posteriors=posteriors))))
        return found

    def _estimate(self, step: _Step) -> Estimate:
        """The names are filtered apart, so their errors are taken to be uncorrelated."""
        if not step.present.any():
            return of_nobody(len(self.study.names), self._places)
        fleet, groups = [], []
        for signal, posterior in zip(self._signals, step.posteriors, strict=True):
            whole, each = signal.published(posterior)
            fleet.append(self._statistic(posterior.present.sum(), *whole))
            if each:
                groups.append(self._statistic(posterior.present, *each))
        value, variance = np.array(fleet).T
        sizes = np.array([np.append(each.present.sum(), each.present[1:]) for each in step.posteriors])
        plain, plain_variance = self._statistic(sizes, *step.plain)
        counts = int(step.present.sum()), int(step.reports.sum())
        estimate = Estimate(value, np.diag(variance), *counts, step.misfit)
        estimate = with_plain(estimate, plain[:, 0], np.sqrt(plain_variance[:, 0]))
        doubts = [*step.doubts, *(each.doubts for each in step.posteriors)]
        if groups:
            values, variances = np.array(groups)[:, :, 1:].transpose(1, 2, 0)
            present, reports = (counts[1:].astype(np.int64) for counts in (step.present, step.reports))
            causes = foremost(np.zeros(len(step.present), np.uint8), *(each.groups for each in doubts))
            numbers = values, np.sqrt(variances), plain.T[1:], np.sqrt(plain_variance.T[1:])
            estimate = with_groups(estimate, GroupTable(self._places, present, reports, *numbers, causes[1:]))
        return with_doubt(estimate, Doubt(int(foremost(*(each.fleet for each in doubts)))))

    def _statistic(
        self, present: Floats, mean: Floats | float, variance: Floats | float
    ) -> tuple[Floats, Floats]:
        factor = np.where(present > 0, present if self.study.statistic == "sum" else 1.0, np.nan)
        return factor * mean, factor**2 * variance

    def leave(self, ids: ArrayLike | Iterable[int | str]) -> None:
        remove(self.rosters.values(), leaving := as_ids(ids))
        for members in self._members:
            members.presence.leave(leaving)

    def _forget(self) -> None:
        for members in self._members:
            members.presence.forget(self._clock)

    def retune(self, study: Study) -> None:
        """All that is known is kept, but for the fleet's signals if the cycles change."""
        new, old = type(self)(study), self.study
        places = [0, *(new._places[name] + 1 for name in old.groups)]
        before = {members.model.name: members for members in self._members}
        for members in new._members:
            if found := before.get(members.model.name):
                members.restore(found.state())
                members.roster["group"][:] = np.array(places)[members.roster["group"]]
        for signal, name in zip(new._signals, study.names, strict=True):
            if name in old.names:
                signal.inherit(self._signals[old.names.index(name)], old.cycles == study.cycles, places)
        new._clock = self._clock
        new._silence.inherit(self._silence, places)
        new._seasons.inherit(self._seasons)
        self.__dict__.update(new.__dict__)
        self._forget()

    def state(self) -> Arrays:
        state = header(self._clock, self._clock) | prefixed("seasons", self._seasons.state())
        state |= prefixed("silence", self._silence.state())
        for index, members in enumerate(self._members):
            state |= prefixed(f"model{index}", members.state())
        for index, (signal, pooling) in enumerate(zip(self._signals, self._poolings, strict=True)):
            state |= {
                f"signal{index}.{name}": array for name, array in (signal.state() | pooling.state()).items()
            }
        return state

    @classmethod
    def restore(cls, study: Study, state: Arrays) -> Self:
        restored = cls(study)
        restored._clock = read_header(state)[0]
        restored._seasons.restore(section("seasons", state))
        restored._silence.restore(section("silence", state))
        for index, members in enumerate(restored._members):
            members.restore(section(f"model{index}", state))
        for index, parts in enumerate(zip(restored._signals, restored._poolings, strict=True)):
            for part in parts:
                part.restore(section(f"signal{index}", state))
        return restored


class SelfTuningFleet(SelfTuning[LocalMembers]):
    def _members_of(self, model: str) -> LocalMembers:
        return LocalMembers(self.study, model)

    def _summarise_models(self, reports: Reports) -> list[ModelSummary]:
        split = split_rows(self.study, [members.sigma for members in self._members], reports)
        self._advance(1)
        drop_model_changers([*self.rosters.values()], split)
        summaries = []
        for index, (members, rows) in enumerate(zip(self._members, split, strict=True)):
            before = None if rows.groups is None else members.roster["group"].copy()
            y, sigma = align_to_roster(members.roster, rows, members.sigma, self._clock)
            if before is not None and not np.array_equal(before, members.roster["group"]):
                self._regroup(index, before)
            summaries.append(members.summarise(y, sigma, self._clock))
        return summaries

    def _regroup(self, model: int, before: Ints) -> None:
        """`before` has the groups of this model's participants, without this step's newcomers."""
        members = self._members[model]
        sizes = members.sizes(np.flatnonzero(members.roster["heard"] < self._clock))
        for signal, pooling in zip(self._signals, self._poolings, strict=True):
            if any(i == model for i, _ in pooling.sources):
                signal.regroup(sizes - np.bincount(before, minlength=len(sizes)))


class SelfTuningSums(SelfTuning[MaskedMembers]):
    _impossible = Doubt.DISCARDED

    def _members_of(self, model: str) -> MaskedMembers:
        return MaskedMembers(self.study, model)

    def _summarise_models(self, reports: Reports) -> list[ModelSummary]:
        self._advance(1)
        sums = {name: each for name, each in reports.sums.items() if len(each.ids)}
        for members in self._members:
            if given := sums.get(members.model.name):
                remove((each.roster for each in self._members if each is not members), given.ids)
        return [each.summarise(sums.get(each.model.name), self._clock) for each in self._members]

    def take(self, step: int, reports: Reports) -> Estimate:
        estimate = super().take(step, reports)
        if not reports.lack_a_sum:
            return estimate
        doubted = lacking_reports(estimate, complete=True)
        return doubted if reports.lack_a_model else with_groups(doubted, group_table(estimate))
