"""Each participant's group, for callers who give it only once."""

from dataclasses import replace

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Ints

from ..results.estimate import Estimate, group_places
from .interface import Filter, Reports
from .roster import Roster
from .rows import ids_and_groups


class Assignments:
    """A filter forgets the silent, and their groups with them. Here a group is kept until its member leaves.

    Groups are held as a filter's rosters hold them: 0 for none, and from 1 on in the study's order.
    """

    def __init__(self) -> None:
        self._roster = Roster({"group": np.zeros((), np.intp)})

    def take(self, chosen: Filter, reports: Reports, first: int = 0) -> Estimate:
        """Run one step, with the groups filled in if they are not given. Steps count from `first`."""
        if not chosen.study.groups:
            return chosen.take(first + chosen.steps, reports)
        ids, given = ids_and_groups(chosen.study, reports)
        groups = self._groups_of(ids) if given is None else given
        estimate = chosen.take(first + chosen.steps, replace(reports, ids=ids, groups=groups - 1))
        if given is not None:
            self._assign(ids, given)
        return estimate

    def _groups_of(self, ids: Ints) -> Ints:
        if np.array_equal(ids, self._roster["ids"]):
            return self._roster["group"]
        (places, found), groups = self._roster.find(ids), np.zeros(len(ids), np.int64)
        groups[found] = self._roster["group"][places[found]]
        return groups

    def _assign(self, ids: Ints, groups: Ints) -> None:
        changed = groups != self._groups_of(ids)
        ids, roster = ids[changed], self._roster
        if len(new := ids[~roster.find(ids)[1]]):
            roster.admit(np.sort(new), 0)
        roster["group"][roster.find(ids)[0]] = groups[changed]

    def leave(self, ids: Ints) -> None:
        self._roster.keep(self._roster.without(ids))

    def retune(self, old: Study, new: Study) -> None:
        places = group_places(new.groups)
        moved = np.array([0, *(places[name] + 1 for name in old.groups)])
        self._roster["group"][:] = moved[self._roster["group"]]

    def state(self) -> Arrays:
        return self._roster.arrays

    def restore(self, state: Arrays, restored: Filter) -> None:
        """A state of release 2 has no assignments, so those of the participants present are taken."""
        if state:
            self._roster.restore(state)
        elif restored.study.groups:
            for roster in restored.rosters.values():
                self._assign(roster["ids"], roster["group"])
