"""The latest step that each participant has reported. Checkpoints keep it, so it outlives the reports."""

from collections.abc import Collection, Mapping

import numpy as np

from dpfilter_sdk.aliases import Ints

from .records import Rows

GATHER = 50_000  # reports that may wait, so that small steps share the cost of a merge


class LastHeard:
    def __init__(self, state: Mapping[str, Ints] | None = None) -> None:
        """`state` is a checkpoint's arrays. Those of release 1 have none of these."""
        none = np.empty(0, np.int64)
        self._ids, self._steps = ((state or {}).get(f"heard.{name}", none) for name in ("ids", "steps"))
        self._noted: list[bytes] = []  # whole entries: most are small, and this is the cheapest way to wait
        self._dtype = np.dtype([("id", "<i8"), ("step", "<i8")])
        self._count = 0

    def note(self, reports: Rows) -> None:
        self._noted.append(reports.tobytes())
        self._dtype, self._count = reports.dtype, self._count + len(reports)

    def merge(self, above: int = GATHER) -> None:
        """Take in what was noted, if it is enough. For a million reports this belongs in a thread."""
        if self._count <= above:
            return
        rows = np.frombuffer(b"".join(self._noted), self._dtype)
        order = np.argsort(ids := rows["id"].copy())
        ids, steps = ids[order], rows["step"][order]
        if np.array_equal(ids, self._ids):  # everybody reported once
            self._steps = np.maximum(self._steps, steps)
        else:
            ids, steps = np.concatenate([self._ids, ids]), np.concatenate([self._steps, steps])
            order = np.argsort(ids, kind="stable")  # quick on two sorted runs
            first = np.flatnonzero(np.diff(ids := ids[order], prepend=-1))
            self._ids, self._steps = ids[first], np.maximum.reduceat(steps[order], first)
        self._noted, self._count = [], 0

    def state(self, without: Collection[int] = ()) -> dict[str, Ints]:
        self.merge(0)
        kept = ~np.isin(self._ids, np.fromiter(without, np.int64))
        return {"heard.ids": self._ids[kept], "heard.steps": self._steps[kept]}

    def steps(self) -> dict[int, int]:
        self.merge(0)
        return dict(zip(self._ids.tolist(), self._steps.tolist(), strict=True))
