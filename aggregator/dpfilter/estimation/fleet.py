"""The filter that the daemon, replay and simulation all use."""

from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.study import as_study
from dpfilter_sdk.toml_file import FilePath

from ..estimate import Estimate
from .bank import Bank
from .common import Common
from .factors import Evidence
from .misfit import AFTERMATH, ALARM, fresh_record, misfit_of, note
from .retuning import check_same_devices, same_shared_states, same_states
from .roster import as_ids, later
from .rows import Rows, split_rows
from .saving import header, prefixed, read_header, saved, section
from .statistic import fleet_mean

DOUBTFUL_SHARE = 0.1  # of the fleet: with more surprising reports, the band is not trusted


class FleetFilter:
    """The Kalman filter of a fleet whose devices add their own noise, at a cost linear in its size.

    Call `step` once for every step of the study, in order, or `skip` for steps without reports.
    """

    def __init__(self, study: Study | FilePath) -> None:
        self.study = study = as_study(study)
        if study.events:
            raise InputError("FleetFilter needs a study with [models]; this is an event study")
        self._banks = [Bank(study, name) for name in study.models]
        self._common = Common(study, study.shared) if study.shared else None
        self._clock = 0  # the steps so far
        self._moved = 0  # the step that the states refer to; `skip` leaves them behind
        self._earliest = 0  # nobody present was last heard before this step
        self._match_factors()

    @property
    def participants(self) -> int:
        """How many are present now."""
        return sum(len(bank.roster) for bank in self._banks)

    def step(
        self,
        noisy: ArrayLike,
        ids: ArrayLike | Iterable[int | str] | None = None,
        models: ArrayLike | None = None,
        sigmas: ArrayLike | None = None,
    ) -> Estimate:
        """Use one step's reports, and estimate the statistic at that step.

        noisy: (participants, readings), NaN where missing. Narrower models are padded with NaN.
        ids: an integer or a string for each row, in any order. The default is the row's number.
        models: one name, or a name or an index for each row. Needed if the study has several.
        sigmas: the privacy noise, for all or for each row. The default is the study's. With 0, a row
            is taken to be a true reading, and is never treated as an outlier.
        """
        banks, common = self._banks, self._common
        split = split_rows(self.study, [bank.sigma for bank in banks], noisy, ids, models, sigmas)
        self._clock = later(self._clock, 1)
        # Absurd reports and runaway states may overflow on their way to being set aside.
        with np.errstate(over="ignore", invalid="ignore"):
            self._predict()
            if len(banks) > 1:
                self._drop_turncoats(split)
            ys, noises = zip(*map(Bank.seat, banks, split, repeat(self._clock)), strict=True)
            if common and self.participants:
                common.started = True
                common.follow_jump(banks, ys, noises, self._clock)
            evidence = Evidence(common.c, common.Uc) if common else None
            reports, troubled = 0, False
            for bank, y, sigma in zip(banks, ys, noises, strict=True):
                used, tallies = bank.update(y, sigma, self._clock, evidence)
                reports += used
                troubled |= note(bank.record, tallies)
                troubled |= any(t.impossible + t.jumps > DOUBTFUL_SHARE * len(bank.roster) for t in tallies)
            if common and evidence and self.participants:
                common.absorb(banks, evidence)
                troubled |= self._clock - common.jumped <= AFTERMATH
            self._forget()
            return self._estimate(reports, troubled)

    def skip(self, steps: int) -> None:
        """Pass over steps at which nobody reported. The cost grows only with log(steps)."""
        self._clock = later(self._clock, steps)
        self._forget()

    def leave(self, ids: ArrayLike | Iterable[int | str]) -> None:
        """These participants are absent from the next step on. Unknown ids are ignored."""
        self._remove(as_ids(ids))

    def retune(self, study: Study | FilePath) -> None:
        """Carry on under another study for the same devices. Everybody stays present.

        What is known of a model's participants is kept if its states and the shared ones keep their
        names. Otherwise they start again from x0 and P0 at the next step.
        """
        new = FleetFilter(study)
        check_same_devices(self.study, new.study)
        new._clock, new._moved = self._clock, self._moved
        if (
            same_shared_states(self.study, new.study)
            and self._common
            and new._common
            and self._common.started
        ):
            new._common.restore(self._common.state())
            new._match_factors()
        elif new._common:
            new._common.started = self.participants > 0
        before = {bank.model.name: bank for bank in self._banks}
        for bank in new._banks:
            if old := before.get(bank.model.name):
                bank.inherit(old, same_states(self.study, new.study, bank.model.name))
        self.__dict__.update(new.__dict__)
        self._forget()

    def state(self) -> dict[str, NDArray[Any]]:
        """Everything that `restore` needs, as plain arrays that `numpy.savez` can write."""
        state = header(self._clock, self._moved)
        for index, bank in enumerate(self._banks):
            state |= prefixed(f"model{index}", {**bank.roster.arrays, "record": bank.record})
        return state | (prefixed("shared", self._common.state()) if self._common else {})

    @classmethod
    def restore(cls, study: Study | FilePath, state: Mapping[str, NDArray[Any]]) -> "FleetFilter":
        """The filter that gave this `state` under this study. It continues bit for bit."""
        fleet = cls(study)
        fleet._clock, fleet._moved = read_header(state)
        if fleet._common:
            fleet._common.restore(section("shared", state))
            fleet._match_factors()
        for index, bank in enumerate(fleet._banks):
            arrays = section(f"model{index}", state)
            bank.roster.restore(arrays)
            bank.record = saved(arrays, "record", bank.record.shape)
        return fleet

    def _match_factors(self) -> None:
        """Give banks that are still empty the shared state's number of factors."""
        for bank in self._banks:
            bank.set_factors(np.zeros((len(bank.own.A), self._common.Uc.shape[1] if self._common else 0, 0)))

    def _predict(self) -> None:
        steps, self._moved = self._clock - self._moved, self._clock
        for bank in self._banks:
            if len(bank.roster):
                bank.predict(steps)
        if self._common and self._common.started:
            self._common.predict(self._banks, steps)

    def _drop_turncoats(self, split: list[Rows]) -> None:
        """Whoever reports under another model than before starts afresh there."""
        for bank, rows in zip(self._banks, split, strict=True):
            ids = np.arange(rows.y.shape[1]) if rows.ids is None else rows.ids
            ids = ids[np.isfinite(rows.y).any(axis=0)]
            self._remove(ids[~bank.roster.find(ids)[1]])

    def _remove(self, ids: NDArray[np.int64]) -> None:
        if len(ids):
            for bank in self._banks:
                bank.roster.keep(bank.roster.without(ids))

    def _forget(self) -> None:
        oldest = self._clock - self.study.forget_after
        if self._earliest < oldest:
            self._earliest = self._clock
            for bank in self._banks:
                bank.roster.keep(bank.roster["heard"] >= oldest)
                self._earliest = int(bank.roster["heard"].min(initial=self._earliest))
        for bank in self._banks:
            if not len(bank.roster):
                bank.record = fresh_record(len(bank.record))

    def _estimate(self, reports: int, troubled: bool) -> Estimate:
        banks, present = [bank for bank in self._banks if len(bank.roster)], self.participants
        if not present:
            return Estimate.of_nobody(len(self.study.names))
        value, covariance, swayed = fleet_mean(banks, self._common)
        if self.study.statistic == "sum":
            value, covariance = value * present, covariance * float(present) ** 2
        misfit = max(misfit_of(bank.record) for bank in banks)
        trusted = misfit < ALARM and not troubled and not swayed
        return Estimate(value, covariance, present, reports, misfit, trusted)
