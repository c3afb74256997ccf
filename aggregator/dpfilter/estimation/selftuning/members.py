"""The participants of one model: who is present, and in which group."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Floats, Ints

from ..interface import LateReports
from ..presence import COLUMNS, Presence
from ..roster import Roster
from ..summary import Means, Tally


class ModelSummary(NamedTuple):
    """One model's step. The lists have an entry for each reading."""

    tallies: list[Tally]
    fleet: list[Means]
    groups: list[Means]  # empty without groups
    present: Floats  # in each group
    used: Floats  # reports, in each group
    impossible: Floats  # reports that no honest device can send, or that were in such a sum
    unmeasured: Floats  # those present of whom only late reports have come, which could not be used


class Members(ABC):
    """A group is stored as its place in the study's list plus one. Group 0 holds those in none."""

    SINCE_RELEASE_2: tuple[str, ...] = (*COLUMNS,)  # the roster's arrays that a saved state may lack

    def __init__(self, study: Study, name: str, newcomer: Mapping[str, NDArray[Any]]) -> None:
        self.study, self.model = study, study.models[name]
        assert self.model.bounds is not None
        self.bounds: Floats = self.model.bounds
        self.widest: Floats = np.ptp(self.bounds, axis=1) ** 2 / 4  # the largest variance within the bounds
        self.roster = Roster({"group": np.zeros((), np.intp), **COLUMNS, **newcomer})
        self.presence = Presence(study, self.roster)

    def sizes(self, who: Ints | slice = slice(None)) -> Floats:
        """How many of those present, or of these, are in each group."""
        if not self.study.groups:
            return np.array([float(len(self.roster) if isinstance(who, slice) else len(who))])
        return np.bincount(self.roster["group"][who], minlength=len(self.study.groups) + 1).astype(float)

    @abstractmethod
    def hear_late(self, reports: LateReports, clock: int) -> None:
        """These are sorted by id and step."""

    def _admit_late(self, reports: LateReports, clock: int) -> tuple[LateReports, Ints]:
        """The reports that are no repeats, and the places of the newcomers."""
        news, new = self.presence.note_late(clock, reports.ids, clock - reports.ago)
        places = self.roster.find(new)[0]
        self.roster["group"][places] = reports.groups[np.searchsorted(reports.ids, new)] + 1
        return reports.only(news), places

    def state(self) -> Arrays:
        return self.roster.arrays | self.presence.state()

    def restore(self, state: Arrays) -> None:
        count = np.size(state.get("ids", ()))
        added = {name: self.roster.newcomer[name] for name in self.SINCE_RELEASE_2 if name not in state}
        self.roster.restore(
            state | {name: np.repeat(one[..., None], count, -1) for name, one in added.items()}
        )
        self.presence.restore(state)
