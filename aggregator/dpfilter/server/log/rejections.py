"""Whose reports have failed their proofs, how often, and when last.

A step's recorded sums name those whom it rejected, but they expire. So after each step with a rejection the
estimator writes the whole tally as a REJECTIONS entry, in parts, and removes the one before: the last step
counted, as an int64, then rows of `TALLY` in the order of their ids. A step that is replayed is not counted
again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..messages import event
from .base import Kind, Log
from .records import STEP, Rows, decode_step

TALLY = np.dtype([("id", "<i8"), ("reports", "<i8"), ("last_step", "<i8")])


class Rejected(NamedTuple):
    id: int
    reports: int
    last_step: int


class Rejections:
    """One process's copy of the tally."""

    def __init__(self, log: Log) -> None:
        self._log, self._position, self._step = log, 0, -1
        self._tally: Rows = np.empty(0, TALLY)

    @property
    def total(self) -> int:
        return int(self._tally["reports"].sum())

    def participants(self, since: int = 0) -> int:
        """How many had a report rejected at this step or a later one."""
        return int((self._tally["last_step"] >= since).sum())

    def latest(self, most: int | None = None) -> list[Rejected]:
        """Those who were rejected last come first, and of them those who were rejected most."""
        order = np.lexsort((-self._tally["reports"], -self._tally["last_step"]))
        return [Rejected(*row) for row in self._tally[order[:most]].tolist()]

    async def refresh(self) -> None:
        while (end := await self._log.end(Kind.REJECTIONS)) > self._position:
            async for entry in self._log.scan_large(Kind.REJECTIONS, self._position):
                self._position = max(self._position, entry.position)
                if (step := decode_step(entry.data)) > self._step:
                    self._step, self._tally = step, np.frombuffer(entry.data, TALLY, offset=STEP.size)
            if end == await self._log.end(Kind.REJECTIONS):  # else it was replaced while being read
                return

    async def add(self, step: int, ids: Sequence[int]) -> None:
        await self.refresh()
        if step <= self._step:
            return
        event(
            "reports failed their proofs; `admin list` says whose", warning=True, step=step, reports=len(ids)
        )
        everyone = np.union1d(self._tally["id"], ids)
        tally = np.zeros(len(everyone), TALLY)
        tally[np.searchsorted(everyone, self._tally["id"])] = self._tally
        places = np.searchsorted(everyone, ids)
        tally["id"], tally["last_step"][places] = everyone, step
        tally["reports"][places] += 1
        await _write(self._log, step, tally)
        await self.refresh()

    async def copy_to(self, target: Log) -> None:
        await self.refresh()
        if len(self._tally):
            await _write(target, self._step, self._tally)


async def _write(log: Log, step: int, tally: Rows) -> None:
    first = await log.append_large(Kind.REJECTIONS, STEP.pack(step) + tally.tobytes())
    await log.trim(Kind.REJECTIONS, first)
