"""Reports that wait for their step to close."""

import numpy as np

from dpfilter_sdk.aliases import Ints

from .equaliser import Records

MAX_WAITING = 2**22  # beyond this, those of the latest steps are dropped

REPORT = np.dtype(
    [
        ("id", "i8"),
        ("step", "i8"),
        ("origin", "i8"),
        ("value", "f8"),
        ("sigma", "f8"),
        ("filled", "?"),
        ("parting", "?"),  # its source has left since: the report counts, but brings nobody back
    ],
    align=True,
)


class Waiting:
    """Keeps the first report of each source and step. How they were batched makes no difference."""

    def __init__(self) -> None:
        self._sorted: Records = np.empty(0, REPORT)
        self._steps: Ints = np.empty(0, np.int64)  # of the above, contiguous for searching
        self._new: list[Records] = []
        self._unsorted = 0

    def __len__(self) -> int:
        return len(self._sorted) + self._unsorted

    def add(self, reports: Records) -> None:
        if len(reports):
            self._new.append(reports)
            self._unsorted += len(reports)
        if self._unsorted > MAX_WAITING // 2 or len(self._new) > 100_000:
            self.all()

    def all(self) -> Records:
        """In order of step, then source."""
        if self._new:
            parts = [self._sorted, *self._new] if len(self._sorted) else self._new
            reports = parts[0] if len(parts) == 1 else np.concatenate(parts, dtype=REPORT)
            order = np.lexsort((reports["id"], reports["step"]))
            ids, steps = reports["id"][order], reports["step"][order]
            first = np.ones(len(order), bool)
            first[1:] = (ids[1:] != ids[:-1]) | (steps[1:] != steps[:-1])
            self._sorted, self._steps = reports.take(order[first][:MAX_WAITING]), steps[first][:MAX_WAITING]
            self._new, self._unsorted = [], 0
        return self._sorted

    def take(self, step: int) -> Records:
        """Remove and return the reports up to `step`."""
        reports = self.all()
        due = int(self._steps.searchsorted(step, "right"))
        self._sorted, self._steps = reports[due:], self._steps[due:]
        return reports[:due]

    def part(self, ids: Ints) -> None:
        reports = self.all()
        reports["parting"] |= np.isin(reports["id"], ids)
