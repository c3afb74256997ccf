"""`FleetFilter`: the filter of a study with local noise, for programs that hold the reports themselves."""

from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike, NDArray

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import FilePath
from dpfilter_sdk.study import as_study

from .estimate import Estimate
from .estimation.interface import Reports, checked_ahead
from .kinds import kind_of


class FleetFilter:
    """The filter of a fleet whose devices add their own noise, at a cost linear in its size.

    Call `step` once for every step of the study, in order, or `skip` for steps without reports.
    """

    def __init__(self, study: Study | FilePath) -> None:
        self.study = as_study(study)
        self._filter = kind_of(self.study).local_filter()(self.study)

    @property
    def participants(self) -> int:
        """How many are present now."""
        return self._filter.participants

    def step(
        self,
        noisy: ArrayLike,
        ids: ArrayLike | Iterable[int | str] | None = None,
        models: ArrayLike | None = None,
        sigmas: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Estimate:
        """Use one step's reports, and estimate the statistic at that step.

        noisy: (participants, readings), NaN where missing. Narrower models are padded with NaN.
        ids: an integer or a string for each row, in any order. The default is the row's number.
        models: one name, or a name or an index for each row. Needed if the study has several.
        sigmas: the privacy noise, for all or for each row. The default is the study's. With 0, a row
            is taken to be a true reading, and is never treated as an outlier.
        groups: if the study has groups, one name or a name, an index or None for each row. By default
            everybody stays in its group, and a newcomer is in none.
        """
        return self._filter.take(0, Reports(noisy, ids, models, sigmas, groups))

    def forecast(self, steps: int) -> list[Estimate]:
        """In a study without matrices: an estimate for each of the next steps, for those present now."""
        return self._filter.forecast(range(1, checked_ahead(self.study, steps) + 1))

    def skip(self, steps: int) -> None:
        """Pass over steps at which nobody reported. The cost grows only with log(steps)."""
        self._filter.skip(steps)

    def leave(self, ids: ArrayLike | Iterable[int | str]) -> None:
        """These participants are absent from the next step on. Unknown ids are ignored."""
        self._filter.leave(ids)

    def retune(self, study: Study | FilePath) -> None:
        """Carry on under another study for the same devices. Everybody stays present."""
        kind = kind_of(as_study(study))
        self._filter, self.study = kind.carry_on(self._filter, kind.local_filter()), kind.study

    def state(self) -> dict[str, NDArray[Any]]:
        """Everything that `restore` needs, as plain arrays that `numpy.savez` can write."""
        return self._filter.state()

    @classmethod
    def restore(cls, study: Study | FilePath, state: Mapping[str, NDArray[Any]]) -> "FleetFilter":
        """The filter that gave this `state` under this study. It continues bit for bit."""
        fleet = cls(study)
        fleet._filter = fleet._filter.restore(fleet.study, dict(state))
        return fleet
