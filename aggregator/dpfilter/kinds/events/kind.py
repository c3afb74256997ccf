"""The parts for an event study."""

from collections.abc import Iterator, Sequence

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.mechanisms.prefilter import events_of

from ...estimation.interface import Filter
from ...events.aggregate import EventFilter
from ...events.errors import event_errors, with_mechanism
from ..base import Batch, Claims, Conditions, Counts, Outcome, StudyKind, Truth
from . import claims
from .mechanisms import MECHANISMS, synthetic_sources, true_output


class EventStudy(StudyKind):
    filter, mechanisms, counts_events = EventFilter, MECHANISMS, True
    name, truth_name = "an event study", "the exact filter of the counts"
    visible = (
        "That you take part, when you report or fall silent, and your network address.",
        "Which steps were skipped, and your own rho. Report every step, zeros too, or silence tells.",
    )

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._events = events = events_of(study)
        self.own_mechanism, self.pure = events.mechanism, events.mechanism == "input-laplace"
        if events.horizon:
            self.planned_for = "at the horizon"
        if events.shaped:
            self.trust = (
                *self.trust,
                "The device keeps the prefilter's memory, which is made of true counts.",
            )

    def local_filter(self) -> type[Filter]:
        raise InputError("FleetFilter needs a study with [models]; this is an event study")

    def check_run(self, mechanism: str, counts: Counts, steps: int) -> None:
        if (horizon := self._events.horizon) and steps > horizon:
            raise InputError(f"{steps:,} steps pass the running count's horizon of {horizon:,}")

    def with_mechanism(self, name: str) -> Study:
        return with_mechanism(self.study, name)

    def outcomes(self, counts: Counts, mechanisms: Sequence[str]) -> dict[str, Outcome]:
        errors = event_errors(self.study, sum(counts.values()))
        return {
            name: Outcome(MECHANISMS[name].trust, reason=error)
            if isinstance(error := errors[name], str)
            else Outcome(MECHANISMS[name].trust, error.rmse, error.settling_steps, (error.rmse,))
            for name in mechanisms
        }

    def states(self, counts: Counts) -> list[str]:
        return ["count"]

    def synthetic(
        self, counts: Counts, rng: np.random.Generator, conditions: Conditions
    ) -> Iterator[tuple[Batch, Floats]]:
        return synthetic_sources(
            self.study, sum(counts.values()), rng, loss=conditions.loss, changes=conditions.changes
        )

    def truth(self, model: str, readings: Floats) -> Truth:
        return Truth(true_output(self.study, readings))

    def claims(self, model: str, rho: float | None) -> Claims:
        return claims.of_source(self.study, rho)
