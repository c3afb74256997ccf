"""The Kalman filter of a study with matrices and local noise, at a cost linear in the fleet's size."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from dpfilter.results.estimate import Estimate
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Ints

from ..interface import Filter, Reports
from ..misfit import AFTERMATH, ALARM, DOUBTFUL_SHARE, fresh_misfit, misfit_of, update_misfit
from ..plain_readings import PlainReadings
from ..retuning import check_same_devices, same_shared_states, same_states
from ..roster import Roster, as_ids, remove
from ..rows import align_to_roster, drop_model_changers, split_rows
from ..saving import header, prefixed, read_header, saved, section
from .bank import ParticipantBank
from .factors import FactorUpdate
from .shared import SharedState
from .statistic import fleet_mean


class FleetKalman(Filter):
    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._banks = [ParticipantBank(study, name) for name in study.models]
        self._shared = SharedState(study, study.shared) if study.shared else None
        self._moved = 0  # the step that the states refer to; `skip` leaves them behind
        self._plain = PlainReadings(study)
        self._match_factors()

    @property
    def rosters(self) -> Mapping[str, Roster]:
        return {bank.model.name: bank.roster for bank in self._banks}

    def take(self, step: int, reports: Reports) -> Estimate:
        banks, shared = self._banks, self._shared
        split = split_rows(self.study, [bank.sigma for bank in banks], reports)
        self._advance(1)
        # Absurd reports and runaway states may overflow on their way to being set aside.
        with np.errstate(over="ignore", invalid="ignore"):
            self._predict()
            drop_model_changers([bank.roster for bank in banks], split)
            aligned = [
                align_to_roster(b.roster, rows, b.sigma, self._clock)
                for b, rows in zip(banks, split, strict=True)
            ]
            ys, noises = zip(*aligned, strict=True)
            if shared and self.participants:
                shared.started = True
                shared.follow_jump(banks, ys, noises, self._clock)
            factors = FactorUpdate(shared.c, shared.Uc) if shared else None
            taken, alarmed = 0, False
            for bank, y, sigma in zip(banks, ys, noises, strict=True):
                used, tallies = bank.update(y, sigma, self._clock, factors)
                taken += used
                alarmed |= update_misfit(bank.record, tallies)
                alarmed |= any(t.impossible + t.jumps > DOUBTFUL_SHARE * len(bank.roster) for t in tallies)
            if shared and factors and self.participants:
                shared.absorb(banks, factors)
                alarmed |= self._clock - shared.jumped <= AFTERMATH
            self._forget()
            return self._plain.of_reports(self._estimate(taken, alarmed), ys, noises)

    def leave(self, ids: ArrayLike | Iterable[int | str]) -> None:
        remove(self.rosters.values(), as_ids(ids))

    def retune(self, study: Study) -> None:
        """What is known of a model's participants is kept if its states and the shared ones keep their
        names. Otherwise they start again from x0 and P0 at the next step.
        """
        check_same_devices(self.study, study)
        new = FleetKalman(study)
        new._clock, new._moved = self._clock, self._moved
        if (
            same_shared_states(self.study, new.study)
            and self._shared
            and new._shared
            and self._shared.started
        ):
            new._shared.restore(self._shared.state())
            new._match_factors()
        elif new._shared:
            new._shared.started = self.participants > 0
        before = {bank.model.name: bank for bank in self._banks}
        for bank in new._banks:
            if old := before.get(bank.model.name):
                bank.inherit(old, same_states(self.study, new.study, bank.model.name))
        self.__dict__.update(new.__dict__)
        self._forget()

    def state(self) -> Arrays:
        state = header(self._clock, self._moved)
        for index, bank in enumerate(self._banks):
            state |= prefixed(f"model{index}", {**bank.roster.arrays, "record": bank.record})
        return state | (prefixed("shared", self._shared.state()) if self._shared else {})

    @classmethod
    def restore(cls, study: Study, state: Arrays) -> "FleetKalman":
        fleet = cls(study)
        fleet._clock, fleet._moved = read_header(state)
        if fleet._shared:
            fleet._shared.restore(section("shared", state))
            fleet._match_factors()
        for index, bank in enumerate(fleet._banks):
            arrays = section(f"model{index}", state)
            bank.roster.restore(arrays)
            bank.record = saved(arrays, "record", bank.record.shape)
        return fleet

    def _match_factors(self) -> None:
        """Give banks that are still empty the shared state's number of factors."""
        for bank in self._banks:
            bank.set_factors(np.zeros((len(bank.own.A), self._shared.Uc.shape[1] if self._shared else 0, 0)))

    def _predict(self) -> None:
        steps, self._moved = self._clock - self._moved, self._clock
        for bank in self._banks:
            if len(bank.roster):
                bank.predict(steps)
        if self._shared and self._shared.started:
            self._shared.predict(self._banks, steps)

    def _admit(self, model: str, ids: Ints, heard: Ints) -> None:
        super()._admit(model, ids, heard)
        self._moved = self._clock
        if self._shared:
            self._shared.started = self.participants > 0

    def _forget(self) -> None:
        for bank in self._banks:
            bank.roster.forget(self._clock - self.study.forget_after)
            if not len(bank.roster):
                bank.record = fresh_misfit(len(bank.record))

    def _estimate(self, reports: int, alarmed: bool) -> Estimate:
        banks = [bank for bank in self._banks if len(bank.roster)]
        if not (present := sum([len(bank.roster) for bank in banks])):
            return Estimate.of_nobody(len(self.study.names))
        value, covariance, outliers_matter = fleet_mean(banks, self._shared)
        if self.study.statistic == "sum":
            value, covariance = value * present, covariance * float(present) ** 2
        misfit = max(misfit_of(bank.record) for bank in banks)
        trusted = misfit < ALARM and not alarmed and not outliers_matter
        return Estimate(value, covariance, present, reports, misfit, trusted)
