"""The participants of one model: who is present, and in which group."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Floats, Ints

from ..roster import Roster
from ..summary import Means, Tally


class ModelSummary(NamedTuple):
    """One model's step. The lists have an entry for each reading."""

    tallies: list[Tally]
    fleet: list[Means]
    groups: list[Means]  # empty without groups
    present: Floats  # in each group
    used: Floats  # reports, in each group
    suspect: bool  # whether much of what arrived was impossible


class Members(ABC):
    """A group is stored as its place in the study's list plus one. Group 0 holds those in none."""

    def __init__(self, study: Study, name: str, newcomer: Mapping[str, NDArray[Any]]) -> None:
        self.study, self.model = study, study.models[name]
        assert self.model.bounds is not None
        self.bounds: Floats = self.model.bounds
        self.widest: Floats = np.ptp(self.bounds, axis=1) ** 2 / 4  # the largest variance within the bounds
        self.roster = Roster({"group": np.zeros((), np.intp), **newcomer})

    def sizes(self, who: Ints | slice = slice(None)) -> Floats:
        """How many of those present, or of these, are in each group."""
        if not self.study.groups:
            return np.array([float(len(self.roster) if isinstance(who, slice) else len(who))])
        return np.bincount(self.roster["group"][who], minlength=len(self.study.groups) + 1).astype(float)

    @abstractmethod
    def state(self) -> Arrays: ...

    @abstractmethod
    def restore(self, state: Arrays) -> None: ...
