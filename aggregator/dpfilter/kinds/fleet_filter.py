"""`FleetFilter`: the filter of a study with local noise, for programs that hold the reports themselves."""

import warnings
from collections.abc import Iterable, Mapping
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import FilePath
from dpfilter_sdk.study import as_study

from ..calendars.lookup import check_calendar, has_calendar
from ..estimation.assignments import Assignments
from ..estimation.interface import Reports, checked_ahead
from ..estimation.roster import as_ids
from ..estimation.saving import prefixed, saved, section
from ..results.estimate import Estimate
from . import kind_of
from .base import give_calendar

LATEST = 1e11  # unix seconds: a larger number is probably in milliseconds


class FleetFilter:
    """Turns each step's noisy reports into an `Estimate`, for a fleet whose devices add their own noise.

    This is the daemon's filter, for programs that hold the reports themselves. Call `step` once for every
    step of the study, in order, or `skip` for steps without reports.

    Args:
        study: A `Study` or the path of its file, with or without matrices. Not an event study.
        start: A time within the first step: a `datetime` with a zone, or unix seconds. Without it the study's
            `timezone` and `holidays` cannot be used, and `step` warns of that.
    """

    def __init__(self, study: Study | FilePath, *, start: datetime | float | None = None) -> None:
        self.study = as_study(study)
        check_calendar(self.study)
        self._first = None if start is None else _step_at(self.study, start)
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
        self._use_calendar()
        reports = Reports(noisy, ids, models, sigmas, groups)
        return self._assignments.take(self._filter, reports, self._first or 0)

    def forecast(self, steps: int) -> list[Estimate]:
        """An estimate for each of the next steps, for those present now. Needs a study without matrices.

        Args:
            steps: How many steps ahead, from 1 to 10,000. Steps times groups may be at most a million.
        """
        self._use_calendar()
        return self._filter.forecast(range(1, checked_ahead(self.study, steps) + 1))

    def _use_calendar(self) -> None:
        if self._first is not None:
            give_calendar(self._filter, self._first + self._filter.steps)
        elif has_calendar(self.study):
            warnings.warn(
                "the study's calendar is not used, since FleetFilter was given no `start`", stacklevel=3
            )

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

    def retune(self, study: Study | FilePath, *, start: datetime | float | None = None) -> None:
        """Carry on under another study for the same devices. Everybody stays present.

        Args:
            study: The new `Study`, or the path of its file.
            start: A time within the filter's very first step, if it has been given none so far.

        Raises:
            InputError: The new study changes something that devices use, renames the readings or their unit,
                or drops a group.
        """
        kind = kind_of(as_study(study))
        kind.check_retune(self.study)
        first = self._first if start is None else _step_at(self.study, start)
        if self._first not in (None, first):
            raise InputError("start must lie in the filter's first step, as it was given before")
        self._filter = kind.carry_on(self._filter, kind.local_filter())
        self._assignments.retune(self.study, kind.study)
        self.study, self._first = kind.study, first

    def state(self) -> dict[str, NDArray[Any]]:
        """Everything that `restore` needs, as plain arrays that `numpy.savez` can write."""
        first = {} if self._first is None else {"first_step": np.array(self._first, np.int64)}
        return self._filter.state() | first | prefixed("assigned", self._assignments.state())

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
        fleet._first = int(saved(state, "first_step", ())) if "first_step" in state else None
        return fleet


def _step_at(study: Study, start: object) -> int:
    seconds = start.timestamp() if isinstance(start, datetime) and start.tzinfo else start
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not abs(float(seconds)) < LATEST:
        raise InputError(f"start must be a datetime with a zone, or unix seconds, not {start!r}")
    return study.step_at(float(seconds))
