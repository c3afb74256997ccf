"""The parts for a fleet whose study has matrices."""

from collections.abc import Iterator, Sequence

import numpy as np

from dpfilter.estimation.fleet.filter import FleetKalman
from dpfilter.estimation.sums.filter import SumFilter
from dpfilter.text.study_edits import edited
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.study.values import Helper

from ...estimation.interface import Filter
from ..base import Batch, Claims, Conditions, Counts, Outcome, StudyKind, Truth
from . import claims
from .mechanisms import MECHANISMS
from .synthetic import synthetic_fleet
from .truth import table_truth


class LocalFleet(StudyKind):
    filter: type[Filter] = FleetKalman
    mechanisms, own_mechanism, name = MECHANISMS, "input", "this study"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.truth_name = f"the {study.statistic} of the true readings"
        # Such devices also fit a study without matrices, so the operator can bring in groups at any time.
        groups = any(claims.hides_readings(m) and m.bounds is not None for m in study.models.values())
        self.visible = (*claims.VISIBLE, claims.GROUP) if groups else claims.VISIBLE

    def local_filter(self) -> type[Filter]:
        return FleetKalman

    def check_run(self, mechanism: str, counts: Counts, steps: int) -> None:
        if mechanism != "masked":
            return
        for name in counts:
            if self.study.models[name].bounds is None:
                raise InputError(
                    f"a masked sum needs bounds on the readings; add `bounds` to [models.{name}]"
                )
        if steps > (horizon := (self.study.helper or Helper()).horizon):
            raise InputError(f"{steps:,} steps pass the masked study's horizon of {horizon:,}")
        self._check_sums()

    def _check_sums(self) -> None:
        SumFilter.check(self.study)

    def check_same_promise(self, old: Study) -> None:
        for name in old.models:
            if name in self.study.models:
                claims.check_same_words(old, self.study, name)

    def check_same_estimates(self, old: Study) -> None:
        if old.groups:
            raise InputError("a running study keeps its groups, which a study with matrices cannot have")

    def with_mechanism(self, name: str) -> Study:
        local = self.masked and name != "masked"
        return edited(self.study, privacy={"trust": "local"}, helper=None) if local else self.study

    def outcomes(self, counts: Counts, mechanisms: Sequence[str]) -> dict[str, Outcome]:
        from .outcomes import outcome  # only a plan pays for scipy

        return {name: outcome(self.study, counts, self.mechanisms[name]) for name in mechanisms}

    def states(self, counts: Counts) -> list[str]:
        parts = [self.study.shared, *(self.study.models[name] for name in counts)]
        return list(dict.fromkeys(state for part in parts if part for state in part.states))

    def synthetic(
        self, counts: Counts, rng: np.random.Generator, conditions: Conditions
    ) -> Iterator[tuple[Batch, Floats]]:
        return synthetic_fleet(self.study, counts, rng, **conditions._asdict())

    def truth(self, model: str, readings: Floats) -> Truth:
        return table_truth(self.study, model, readings)

    def claims(self, model: str, rho: float | None) -> Claims:
        return claims.of_model(self.study, model, rho)


class MaskedKind(LocalFleet):
    """What masked sums change in a kind, besides its filter."""

    own_mechanism, masked = "masked", True
    observer, learned = claims.MASKED_OBSERVER, (claims.MASKED_LEARNED, *StudyKind.learned)

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        helper = study.helper or Helper()
        self.capacity = helper.max_participants
        self.trust = (*claims.TWO_SERVERS, claims.WITH_PROOFS if helper.proofs else claims.WITHOUT_PROOFS)

    def check_servable(self) -> None:
        super().check_servable()
        self._check_sums()


class MaskedFleet(MaskedKind):
    filter = SumFilter
