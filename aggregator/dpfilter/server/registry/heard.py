"""The latest step that each participant has reported. Checkpoints keep it, so it outlives the reports."""

from collections.abc import Collection, Mapping

import numpy as np

from dpfilter_sdk.aliases import Ints

from ..log.records import Rows

GATHER = 50_000  # reports that may wait, so that small steps share the cost of a merge


class LastHeard:
    def __init__(self, state: Mapping[str, Ints] | None = None) -> None:
        """`state` is a checkpoint's arrays. Those of release 1 have none of these."""
        none = np.empty(0, np.int64)
        self._ids, self._steps = ((state or {}).get(f"heard.{name}", none) for name in ("ids", "steps"))
        self._noted: list[Ints] = []  # each has a row of ids and a row of steps
        self._count = 0

    def note(self, reports: Rows) -> None:
        if len(reports):
            self._noted.append(np.stack([reports["id"], reports["step"]]))
            self._count += len(reports)

    def add(self, other: "LastHeard") -> None:
        other.merge(0)
        self._noted.append(np.stack([other._ids, other._steps]))
        self._count += len(other._ids)

    def merge(self, above: int = GATHER) -> None:
        """Take in what was noted, if it is enough. It is quickest for reports in the order of their ids."""
        if self._count <= above:
            return
        ids, steps = np.concatenate(self._noted, axis=1)
        order = np.argsort(ids, kind="stable")
        ids, steps = ids[order], steps[order]
        places = np.searchsorted(self._ids, ids)
        new = np.append(self._ids, -1)[places] != ids
        if new.any():
            added = ids[new][np.diff(ids[new], prepend=-1) != 0]
            at = np.searchsorted(self._ids, added)
            self._ids, self._steps = np.insert(self._ids, at, added), np.insert(self._steps, at, -1)
            places = np.searchsorted(self._ids, ids)
        np.maximum.at(self._steps, places, steps)
        self._noted, self._count = [], 0

    def state(self, without: Collection[int] = ()) -> dict[str, Ints]:
        self.merge(0)
        kept = ~np.isin(self._ids, np.fromiter(without, np.int64))
        return {"heard.ids": self._ids[kept], "heard.steps": self._steps[kept]}

    def steps(self) -> dict[int, int]:
        self.merge(0)
        return dict(zip(self._ids.tolist(), self._steps.tolist(), strict=True))
