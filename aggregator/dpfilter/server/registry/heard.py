"""The latest step that each participant has reported. Checkpoints keep it, so it outlives the reports."""

from collections.abc import Collection, Mapping

import numpy as np

from dpfilter.estimation.roster import Roster
from dpfilter_sdk.aliases import Ints

from ..log.records import Rows

GATHER = 50_000  # reports that may wait, so that small steps share the cost of a merge


class LastHeard:
    def __init__(self, state: Mapping[str, Ints] | None = None) -> None:
        """`state` is a checkpoint's arrays. Those of release 1 have none of these."""
        self._roster = Roster({})
        if state and "heard.ids" in state:
            self._roster.restore({"ids": state["heard.ids"], "heard": state["heard.steps"]})
        self._noted: list[Ints] = []  # each has a row of ids and a row of steps
        self._count = 0

    def note(self, reports: Rows) -> None:
        if len(reports):
            self._noted.append(np.stack([reports["id"], reports["step"]]))
            self._count += len(reports)

    def add(self, other: "LastHeard") -> None:
        self._noted.append(noted := np.stack([*other.state().values()]))
        self._count += noted.shape[1]

    def merge(self, above: int = GATHER) -> None:
        """Take in what was noted, if it is enough. It is quickest for reports in the order of their ids."""
        if self._count <= above:
            return
        (ids, steps), roster = np.concatenate(self._noted, axis=1), self._roster
        self._noted, self._count = [], 0
        order = np.argsort(ids, kind="stable")
        places, found = roster.find(ids := ids[order])
        if not found.all():
            roster.admit(ids[~found & (np.diff(ids, prepend=-1) != 0)], -1)
            places, _ = roster.find(ids)
        np.maximum.at(roster["heard"], places, steps[order])

    def state(self, without: Collection[int] = ()) -> dict[str, Ints]:
        self.merge(0)
        kept = self._roster.without(np.fromiter(without, np.int64))
        return {"heard.ids": self._roster["ids"][kept], "heard.steps": self._roster["heard"][kept]}

    def steps(self) -> dict[int, int]:
        return dict(zip(*(column.tolist() for column in self.state().values()), strict=True))
