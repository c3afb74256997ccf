"""The parts for a fleet whose study has no matrices."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dpfilter.estimation.readout import readout
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.study.fixed_point import fixed_point
from dpfilter_sdk.study.values import tau

from ...calendars.lookup import check_calendar
from ...estimation.interface import Filter, most_ahead
from ...estimation.selftuning.filter import SelfTuningFleet, SelfTuningSums
from ..base import Batch, Claims, Conditions, Counts, LastingCost, Outcome
from ..fleet import mechanisms
from ..fleet.kind import LocalFleet, MaskedKind
from . import claims
from .synthetic import made_up_fleet

_STARTS = {
    "none": partial(mechanisms.local, SelfTuningFleet, noise=False, aware=False),
    "input": partial(mechanisms.local, SelfTuningFleet, noise=True, aware=True),
    "masked": partial(mechanisms.masked, SelfTuningSums),
}
NO_LASTING = "lasting noise is added on the device, and a masked study adds no noise there"
MECHANISMS = {name: replace(mechanisms.MECHANISMS[name], start=start) for name, start in _STARTS.items()}


class SelfTuningLocal(LocalFleet):
    filter: type[Filter] = SelfTuningFleet
    mechanisms, name = MECHANISMS, "a study without matrices"
    planned_for = "at worst: before the filter has learned anything"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.forecast_steps = most_ahead(study)

    def local_filter(self) -> type[Filter]:
        return SelfTuningFleet

    def check_servable(self) -> None:
        check_calendar(self.study)

    def check_retune(self, old: Study) -> None:
        super().check_retune(old)
        check_calendar(self.study)

    def _check_sums(self) -> None:
        if any(model.lasting for model in self.study.models.values()):
            raise InputError(NO_LASTING)

    def check_same_estimates(self, old: Study) -> None:
        if gone := set(old.groups) - set(self.study.groups):
            raise InputError(f"a running study keeps its groups, and this one lacks {min(gone)!r}")
        for model in old.models:
            before, after = readout(old, model), readout(self.study, model)
            if (
                before is None
                or after is None
                or before.shape != after.shape
                or not np.allclose(before, after)
            ):
                raise InputError(
                    f"a study without matrices estimates the readings themselves, and for model {model!r} "
                    "the old study estimates something else"
                )

    def outcomes(self, counts: Counts, mechanisms: Sequence[str]) -> dict[str, Outcome]:
        """The error of the plain mean. How much the filter gains on it depends on the fleet."""
        return {name: self._outcome(counts, name) for name in mechanisms}

    def _outcome(self, counts: Counts, mechanism: str) -> Outcome:
        study, trust = self.study, MECHANISMS[mechanism].trust
        if mechanism == "masked" and any(model.lasting for model in study.models.values()):
            return Outcome(trust, reason=NO_LASTING)

        def variance(model: str, count: int) -> float:
            if mechanism == "masked":  # each group's sum has a noise from both servers
                return 2 * min(count, len(study.groups) or 1) * fixed_point(study, model).sigma ** 2
            return count * (study.sigma(model) ** 2 + tau(study, model) ** 2) * (mechanism == "input")

        rmse, std = self._errors(counts, variance)
        return Outcome(trust, rmse, 0, std)

    def lasting_cost(self, counts: Counts) -> LastingCost | None:
        study = self.study
        if not any(model.lasting for model in study.models.values()):
            return None
        return LastingCost(
            self._errors(counts, lambda model, count: count * study.sigma(model) ** 2)[0],
            self._errors(counts, lambda model, count: count * tau(study, model) ** 2)[0],
            self._errors(
                counts,
                lambda model, count: count * tau(study, model) ** 2 / study.models[model].lasting_cycle,
            )[0],
        )

    def _errors(
        self, counts: Counts, variance: Callable[[str, int], float]
    ) -> tuple[float, tuple[float, ...]]:
        """The RMSE and each name's error, given the variance of the noise on each model's total."""
        present, total = np.zeros((2, len(self.study.names)))
        for model, count in counts.items():
            present[outputs := list(self.study.models[model].outputs)] += count
            total[outputs] += variance(model, count)
        total /= np.maximum(present, 1) ** 2 if self.study.statistic == "mean" else 1
        return math.sqrt(total[present > 0].mean()), tuple(np.sqrt(total).tolist())

    def states(self, counts: Counts) -> list[str]:
        return list(self.study.names)

    def synthetic(
        self, counts: Counts, rng: np.random.Generator, conditions: Conditions
    ) -> Iterator[tuple[Batch, Floats]]:
        return made_up_fleet(self.study, counts, rng, conditions)

    def claims(self, model: str, rho: float | None) -> Claims:
        return claims.of_model(self.study, model, rho)


class SelfTuningMasked(MaskedKind, SelfTuningLocal):
    filter = SelfTuningSums
