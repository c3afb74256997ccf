"""What a kind of study supplies to the daemon, `replay`, `simulate`, `plan` and `explain`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats, Ints

from ..calendars.lookup import calendar_of
from ..estimation.interface import MAX_AHEAD, Filter, Reports
from ..estimation.retuning import check_same_devices
from ..results.estimate import Estimate

Counts = Mapping[str, int]  # participants, by model


class Jump(NamedTuple):
    """A change that the filter is not told of: at `step`, every state named `state` moves `by` so much."""

    step: int
    state: str
    by: float


class Conditions(NamedTuple):
    """What befalls a synthetic fleet, as `simulate` describes it."""

    loss: float = 0.0
    churn: float = 0.0
    changes: Sequence[Jump] = ()
    fixed: bool = False  # everybody is always present, as a curator assumes


@dataclass(frozen=True, eq=False)
class Batch:
    """One step's true readings: a row for each place in the fleet, grouped by model in the study's order."""

    readings: Floats  # NaN where the report is lost, and to the right of a narrower model
    ids: Ints
    left: Ints  # who left since the last step
    groups: Ints | None = None  # each one's place in the study's groups, or -1 for none


Runner = Callable[[Batch], Estimate]  # called once for each step, in order


class FilterRun:
    """A `Runner` with simulated devices in front of the filter that the daemon would run."""

    def __init__(self, chosen: Filter, release: Callable[[int, Batch], Reports]) -> None:
        self.filter, self._release, self._steps = chosen, release, count()
        self.first_step = 0  # the study's number for the first, where the readings have times

    def __call__(self, batch: Batch) -> Estimate:
        reports = self._release(step := next(self._steps), batch)
        self.filter.queue(reports)
        self.filter.leave(batch.left)
        give_calendar(self.filter, self.first_step + step)
        return self.filter.take(self.first_step + step, reports)


def give_calendar(chosen: Filter, step: int) -> None:
    """Look up the study's calendar for this step, and for any forecast that is made at it."""
    chosen.use_calendar(calendar_of(chosen.study, step, step + MAX_AHEAD))


@dataclass(frozen=True)
class SimulatedMechanism:
    """A way from true readings to estimates, with seeded noise."""

    name: str
    trust: str  # whom a participant has to trust
    start: Callable[[Study, Counts, np.random.Generator], Runner]
    live: bool = False  # whether devices and daemons can run it
    fixed: bool = False  # whether the fleet is the same from the first step to the last
    honest: bool = True  # whether its band allows for the privacy noise
    local: bool = False  # whether the operator gets each participant's readings, with the device's noise


@dataclass(frozen=True)
class Outcome:
    """What to expect of one mechanism when everybody reports.

    Attributes:
        trust: Whom a participant has to trust, in words.
        rmse: The root mean square error over the study's names, in the study's unit. None if the mechanism
            does not apply.
        settling_steps: The steps after a sudden change until the error stays within 5% of that change. None
            means never.
        std: The standard deviation of the error, for each of the study's names.
        reason: Why the mechanism does not apply, or None if it does.
    """

    trust: str
    rmse: float | None = None
    settling_steps: int | None = None
    std: tuple[float, ...] = ()
    reason: str | None = None


class LastingCost(NamedTuple):
    """What lasting noise does to the error of a fleet's estimate."""

    worst_without: float  # the worst RMSE if there were no lasting noise
    at_most: float  # the part that never averages out: all of the lasting noise, if the filter removes none
    at_least: float  # its mean over a cycle, which no filter can remove


class Truth(NamedTuple):
    """What a table's true readings say that the estimates should be."""

    values: Floats | None  # (steps, names); None if the readings do not give the statistic
    readout: Floats | None = None  # the matrix from a reading to the statistic, if there is one
    notes: Sequence[str] = ()


class Pattern(NamedTuple):
    """A change of the same amount in each of some steps."""

    when: str  # in words
    steps: int | None  # how many, in each cycle if there is one; None: all, for ever
    cycle: int | None  # the steps after which a habit repeats
    hidden: float  # the amount that uses up the whole guarantee; 0 if any amount does


class Claims(NamedTuple):
    """What one model's guarantee covers, in plain words."""

    rho: float
    hidden: list[str]
    visible: list[str]
    changes: Sequence[tuple[float, int | None]]  # to quote an epsilon for: (times rho, steps)
    unit: str  # of the readings; empty where the study does not say
    rho_unit: str  # the same, unless rho is about states that the readings do not show as they are
    sizes: Sequence[float]  # the amounts to quote an epsilon for, in each of the patterns
    patterns: Sequence[Pattern]
    averages: Sequence[tuple[float, int, float]]  # (seconds, steps, an observer's least error in the average)
    shifts: Sequence[
        tuple[float, int, float]
    ] = ()  # the same for a change of the average, where that is less


class StudyKind(ABC):
    """The parts for one study."""

    filter: type[Filter]
    mechanisms: Mapping[str, SimulatedMechanism]
    own_mechanism: str
    masked = False  # the log holds masked words, and the estimates follow from sums that a helper opens
    counts_events = False  # readings are whole counts, which devices report in runs
    capacity = 2**53  # the most participants at once
    forecast_steps = 0  # the longest forecast that its filter gives
    pure = False  # the guarantee holds with a delta of zero
    name: str  # as in "the mechanism of ..."
    truth_name: str
    planned_for = "in the steady state"
    visible: Sequence[str]  # what is not hidden, for any of its models
    trust: Sequence[str] = (
        "Nobody beyond the app on your device. The noise is added there, so the guarantee holds against "
        "the operator.",
    )
    observer = "From your reports, the operator"  # who can know a participant's average
    learned: Sequence[str] = (
        "These are standard deviations of the best unbiased estimate of a steady level. "
        "Somebody who knows more about you, or about others like you, can do better.",
    )

    def __init__(self, study: Study) -> None:
        self.study = study

    def mechanism(self, name: str | None) -> SimulatedMechanism:
        """The mechanism of this name, or the study's own."""
        if name not in (None, *self.mechanisms):
            known = ", ".join(self.mechanisms)
            raise InputError(f"the mechanism of {self.name} must be one of {known}, not {name!r}")
        return self.mechanisms[name or self.own_mechanism]

    def check_servable(self) -> None:  # noqa: B027
        """Refuse a study whose estimates would not be honest."""

    def check_retune(self, old: Study) -> None:
        """Refuse a request to follow this study. A retune that a log already holds is not checked again."""
        self.check_same_estimates(old)
        self.check_same_promise(old)

    def check_same_estimates(self, old: Study) -> None:  # noqa: B027
        """Refuse to follow a study whose estimates, under the same names, meant something else."""

    def check_same_promise(self, old: Study) -> None:  # noqa: B027
        """Refuse other words for what is hidden. A fingerprint covers only the promise's numbers."""

    def carry_on(self, old: Filter, chosen: type[Filter]) -> Filter:
        """A filter of the chosen class, for this study, that goes on where the old one is."""
        check_same_devices(old.study, self.study)
        self.check_same_estimates(old.study)
        if type(old) is chosen:
            old.retune(self.study)
            return old
        new = chosen(self.study)
        new.succeed(old)
        return new

    @abstractmethod
    def local_filter(self) -> type[Filter]:
        """What `FleetFilter` runs."""

    @abstractmethod
    def check_run(self, mechanism: str, counts: Counts, steps: int) -> None:
        """Refuse a run that could not be deployed, or could not reach its last step."""

    @abstractmethod
    def with_mechanism(self, name: str) -> Study:
        """The study whose devices run this mechanism. A masked run adds its own helper later."""

    @abstractmethod
    def outcomes(self, counts: Counts, mechanisms: Sequence[str]) -> dict[str, Outcome]: ...

    def lasting_cost(self, counts: Counts) -> LastingCost | None:
        """None without lasting noise."""
        return None

    @abstractmethod
    def states(self, counts: Counts) -> list[str]:
        """What a `Jump` may name."""

    @abstractmethod
    def synthetic(
        self, counts: Counts, rng: np.random.Generator, conditions: Conditions
    ) -> Iterator[tuple[Batch, Floats]]:
        """Each step's readings and the true statistic, without end."""

    @abstractmethod
    def truth(self, model: str, readings: Floats) -> Truth: ...

    @abstractmethod
    def claims(self, model: str, rho: float | None) -> Claims: ...
