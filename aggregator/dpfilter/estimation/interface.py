"""What every filter offers, so that the daemon, `replay` and `simulate` run one loop for all of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Arrays, Flags, Floats, Ints

from ..calendars.values import Calendar
from ..results.estimate import Estimate
from .roster import Roster

LAST_STEP = 2**62
MAX_AHEAD, MAX_LAG = 10_000, 1_000  # steps
MAX_GROUP_STEPS = 1_000_000  # in one forecast
NO_MATRICES = "a study without matrices, which learns its fleet's cycles; `dpfilter new --like` writes one"


class NoisySum(NamedTuple):
    """One model's noisy sum at one step. With groups it is several sums, each of one group's participants."""

    ids: Ints  # who is in it, sum after sum
    total: Floats  # (readings), or (sums, readings). NaN marks a sum that was discarded
    sizes: Ints | None = None  # how many each sum holds
    groups: Ints | None = None  # each sum's place in the study's groups, or -1 for none


@dataclass(frozen=True, eq=False)
class Reports:
    """Reports, one in each row, as `FleetFilter.step` describes them. A filter reads what it needs."""

    values: ArrayLike = ()
    ids: ArrayLike | Iterable[int | str] | None = None
    models: ArrayLike | None = None
    sigmas: ArrayLike | None = None
    groups: ArrayLike | None = None
    sums: Mapping[str, NoisySum] = field(default_factory=dict)  # by model
    runs: tuple[ArrayLike, ArrayLike, ArrayLike] = ((), (), ())  # of events: step, origin and filled

    @property
    def lack_a_model(self) -> bool:
        """In a masked study: whether all the sums of one model were discarded."""
        return self.models is not None and len(np.unique(self.models)) > len(self.sums)

    @property
    def lack_a_sum(self) -> bool:
        """In a masked study: whether a sum of these reports was discarded."""
        return self.lack_a_model or any(np.isnan(each.total).any() for each in self.sums.values())


class LateReports(NamedTuple):
    """Reports of steps that were already taken, a row for each. A participant may have many."""

    ids: Ints
    ago: Ints  # 0 for the last step taken
    values: Floats  # (rows, readings); not used in a masked study
    models: Ints  # places in the study's models
    sigmas: Floats
    groups: Ints  # places in the study's groups, or -1 for none

    def only(self, rows: Ints | Flags) -> "LateReports":
        return LateReports._make(column[rows] for column in self)


class Filter(ABC):
    """Each step of the study is either taken or skipped, in order."""

    uses_late_reports = False
    hears_late = False  # whether it counts those whose reports are all late

    def __init__(self, study: Study) -> None:
        self.study = study
        self._clock = 0  # the steps so far

    @property
    def steps(self) -> int:
        """How many were taken or skipped."""
        return self._clock

    @property
    def rosters(self) -> Mapping[str, Roster]:
        """Who is present, by model."""
        return {}

    @property
    def participants(self) -> int:
        """How many are present now."""
        return sum(map(len, self.rosters.values()))

    @property
    def idle(self) -> bool:
        """Whether, with no new report, every further estimate would be of nobody."""
        return not self.participants

    def queue(self, reports: Reports) -> None:  # noqa: B027
        """If `uses_late_reports`: hold reports of any steps, before those steps are taken."""

    def hear_late(self, reports: LateReports) -> None:  # noqa: B027
        """If `hears_late`: learn from them who is present, and what they usually read."""

    @abstractmethod
    def take(self, step: int, reports: Reports) -> Estimate:
        """Use one step's reports, and estimate the statistic at that step."""

    def skip(self, steps: int) -> None:
        """Pass over steps at which nobody reported."""
        self._advance(steps)
        self._forget()

    @abstractmethod
    def leave(self, ids: ArrayLike | Iterable[int | str]) -> None:
        """These participants are absent from the next step on. Unknown ids are ignored."""

    @abstractmethod
    def retune(self, study: Study) -> None:
        """Carry on under another study for the same devices. Everybody stays present."""

    @abstractmethod
    def state(self) -> Arrays:
        """Everything that `restore` needs, as plain arrays that `numpy.savez` can write."""

    @classmethod
    @abstractmethod
    def restore(cls, study: Study, state: Arrays) -> Self:
        """The filter that gave this `state` under this study. It continues bit for bit."""

    def succeed(self, old: "Filter") -> None:
        """Start with the participants of a filter of another class, and with nothing known of them."""
        self._clock = old._clock
        for name, roster in old.rosters.items():
            self._admit(name, roster["ids"], roster["heard"])
        self._forget()

    def forecast(self, ahead: Iterable[int]) -> list[Estimate]:
        """For those who are present now: an estimate for each of these numbers of steps ahead."""
        raise InputError(f"forecasts need {NO_MATRICES}")

    def use_calendar(self, calendar: Calendar | None) -> None:  # noqa: B027
        """From now on, take the offsets of the study's time zone, and its holidays, from this."""

    def look_back(self, lag: int) -> None:
        """From now on, revise each step's estimate by the next `lag` steps."""
        raise InputError(f"hindsight needs {NO_MATRICES}")

    def revised(self, *, everything: bool = False) -> list[tuple[int, Estimate]]:
        """Hand over the estimates whose `lag` has passed, or all, each with how many steps ago it was."""
        return []

    def _admit(self, model: str, ids: Ints, heard: Ints) -> None:
        self.rosters[model].admit(ids, heard)

    def _advance(self, steps: int) -> None:
        if not isinstance(steps, int | np.integer) or not 0 <= steps <= LAST_STEP - self._clock:
            raise InputError(
                f"steps must be a whole number from 0 to {LAST_STEP - self._clock}, not {steps!r}"
            )
        self._clock += int(steps)

    def _forget(self) -> None:  # noqa: B027
        """Remove those who have been silent for longer than the study's `forget_after`."""


def most_ahead(study: Study) -> int:
    """The longest forecast, whose cost also grows with the groups."""
    return min(MAX_AHEAD, MAX_GROUP_STEPS // (len(study.groups) or 1))


def checked_ahead(study: Study, steps: object) -> int:
    most = most_ahead(study)
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or not 1 <= steps <= most:
        raise InputError(f"a forecast of this study is 1 to {most:,} steps long, not {steps!r}")
    return int(steps)
