"""What every filter offers, so that the daemon, `replay` and `simulate` run one loop for all of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Arrays

from ..estimate import Estimate

LAST_STEP = 2**62


@dataclass(frozen=True, eq=False)
class Reports:
    """Reports, one in each row, as `FleetFilter.step` describes them. A filter reads what it needs."""

    values: ArrayLike = ()
    ids: ArrayLike | Iterable[int | str] | None = None
    models: ArrayLike | None = None
    sigmas: ArrayLike | None = None
    sums: Mapping[str, tuple[ArrayLike, ArrayLike]] = field(default_factory=dict)  # who is in each, and it
    runs: tuple[ArrayLike, ArrayLike, ArrayLike] = ((), (), ())  # of events: step, origin and filled


class Filter(ABC):
    """Each step of the study is either taken or skipped, in order."""

    uses_late_reports = False

    def __init__(self, study: Study) -> None:
        self.study = study
        self._clock = 0  # the steps so far

    @property
    @abstractmethod
    def participants(self) -> int:
        """How many are present now."""

    @property
    def idle(self) -> bool:
        """Whether, with no new report, every further estimate would be of nobody."""
        return not self.participants

    def queue(self, reports: Reports) -> None:  # noqa: B027
        """If `uses_late_reports`: hold reports of any steps, before those steps are taken."""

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

    def _advance(self, steps: int) -> None:
        if not isinstance(steps, int | np.integer) or not 0 <= steps <= LAST_STEP - self._clock:
            raise InputError(
                f"steps must be a whole number from 0 to {LAST_STEP - self._clock}, not {steps!r}"
            )
        self._clock += int(steps)

    def _forget(self) -> None:  # noqa: B027
        """Remove those who have been silent for longer than the study's `forget_after`."""
