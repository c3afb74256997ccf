"""`FleetFilter`: the filter of a study with local noise, for programs that hold the reports themselves."""

from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike, NDArray

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import FilePath
from dpfilter_sdk.study import as_study

from ..estimation.assignments import Assignments
from ..estimation.interface import Reports, checked_ahead
from ..estimation.roster import as_ids
from ..estimation.saving import prefixed, section
from ..results.estimate import Estimate
from . import kind_of


class FleetFilter:
    """Turns each step's noisy reports into an `Estimate`, for a fleet whose devices add their own noise.

    This is the daemon's filter, for programs that hold the reports themselves. Call `step` once for every
    step of the study, in order, or `skip` for steps without reports.

    Args:
        study: A `Study` or the path of its file, with or without matrices. Not an event study.
    """

    def __init__(self, study: Study | FilePath) -> None:
        self.study = as_study(study)
        self._filter = kind_of(self.study).local_filter()(self.study)
        self._assignments = Assignments()

    @property
    def participants(self) -> int:
        """How many participants are present now."""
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

        Args:
            noisy: The reports, with the shape (participants, readings). NaN, an infinity or a masked entry is
                missing. Pad the rows of a model that has fewer readings with NaN.
            ids: An integer or a string for each row, in any order and none twice. By default the row's
                number.
            models: One model's name for all rows, or a name or an index for each row. Needed if the study has
                several models.
            sigmas: The standard deviation of the privacy noise, in the readings' unit: one for all rows, or
                one for each. By default the study's. 0 marks a true reading, which is never treated as an
                outlier.
            groups: If the study has groups: one name for all rows, or a name, an index or None for each row.
                By default everybody stays in the group that it was last given, through any silence, until
                `leave`. Whoever was given none is in none.

        Raises:
            InputError: An argument has the wrong shape or an unknown name. The filter is then unchanged.
        """
        return self._assignments.take(self._filter, Reports(noisy, ids, models, sigmas, groups))

    def forecast(self, steps: int) -> list[Estimate]:
        """An estimate for each of the next steps, for those present now. Needs a study without matrices.

        Args:
            steps: How many steps ahead, from 1 to 10,000. Steps times groups may be at most a million.
        """
        return self._filter.forecast(range(1, checked_ahead(self.study, steps) + 1))

    def skip(self, steps: int) -> None:
        """Pass over steps at which nobody reported.

        Args:
            steps: How many. The cost grows only with the logarithm of this number.
        """
        self._filter.skip(steps)

    def leave(self, ids: ArrayLike | Iterable[int | str]) -> None:
        """Make some participants absent from the next step on.

        Args:
            ids: Their ids, as given to `step`. Unknown ids are ignored.
        """
        self._filter.leave(leaving := as_ids(ids))
        self._assignments.leave(leaving)

    def retune(self, study: Study | FilePath) -> None:
        """Carry on under another study for the same devices. Everybody stays present.

        Args:
            study: The new `Study`, or the path of its file.

        Raises:
            InputError: The new study changes something that devices use, renames the readings or their unit,
                or drops a group.
        """
        kind = kind_of(as_study(study))
        kind.check_retune(self.study)
        self._filter = kind.carry_on(self._filter, kind.local_filter())
        self._assignments.retune(self.study, kind.study)
        self.study = kind.study

    def state(self) -> dict[str, NDArray[Any]]:
        """Everything that `restore` needs, as plain arrays that `numpy.savez` can write."""
        return self._filter.state() | prefixed("assigned", self._assignments.state())

    @classmethod
    def restore(cls, study: Study | FilePath, state: Mapping[str, NDArray[Any]]) -> "FleetFilter":
        """Resume a saved filter. On the same machine and NumPy build it continues bit for bit.

        Args:
            study: The study that the filter ran under, or the path of its file.
            state: What `state` returned, or what `numpy.load` reads back of it.

        Raises:
            StateError: The state has another format, or does not fit the study.
        """
        fleet = cls(study)
        fleet._filter = fleet._filter.restore(fleet.study, dict(state))
        fleet._assignments.restore(section("assigned", state), fleet._filter)
        return fleet
