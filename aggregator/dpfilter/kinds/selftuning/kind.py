"""The parts for a fleet whose study has no matrices."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.study.fixed_point import fixed_point

from ...estimation.interface import Filter, most_ahead
from ...estimation.selftuning.filter import SelfTuningFleet, SelfTuningSums
from ..base import Batch, Conditions, Counts, Outcome
from ..fleet import mechanisms
from ..fleet.kind import LocalFleet, Masked
from ..fleet.truth import readout
from .synthetic import made_up_fleet

_STARTS = {
    "none": partial(mechanisms.local, SelfTuningFleet, noise=False, aware=False),
    "input": partial(mechanisms.local, SelfTuningFleet, noise=True, aware=True),
    "masked": partial(mechanisms.masked, SelfTuningSums),
}
MECHANISMS = {name: replace(mechanisms.MECHANISMS[name], start=start) for name, start in _STARTS.items()}


class SelfTuningLocal(LocalFleet):
    filter: type[Filter] = SelfTuningFleet
    mechanisms, name = MECHANISMS, "a study without matrices"
    planned_for = "at worst: before the filter has learned anything"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.forecast_steps = most_ahead(study)
        if study.groups:
            self.visible = (
                *self.visible,
                "Your group. The operator knows it, and publishes each group's estimate.",
            )

    def local_filter(self) -> type[Filter]:
        return SelfTuningFleet

    def _check_sums(self) -> None:
        """Any such study can be masked."""

    def check_retune(self, old: Study) -> None:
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
        study, found = self.study, {}
        for name in mechanisms:
            present, variance = np.zeros((2, len(study.names)))
            for model, count in counts.items():
                sums = min(count, len(study.groups) or 1)  # each has a noise from both servers
                noises = {"none": 0.0, "input": count * study.sigma(model) ** 2}
                noises["masked"] = 2 * sums * fixed_point(study, model).sigma ** 2
                present[outputs := list(study.models[model].outputs)] += count
                variance[outputs] += noises[name]
            variance /= np.maximum(present, 1) ** 2 if study.statistic == "mean" else 1
            rmse = math.sqrt(variance[present > 0].mean())
            found[name] = Outcome(MECHANISMS[name].trust, rmse, 0, tuple(np.sqrt(variance).tolist()))
        return found

    def states(self, counts: Counts) -> list[str]:
        return list(self.study.names)

    def synthetic(
        self, counts: Counts, rng: np.random.Generator, conditions: Conditions
    ) -> Iterator[tuple[Batch, Floats]]:
        return made_up_fleet(self.study, counts, rng, conditions)


class SelfTuningMasked(Masked, SelfTuningLocal):
    filter = SelfTuningSums
