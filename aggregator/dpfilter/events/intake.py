"""Taking reports into G2, which needs every step of a run in order.

A hole, that is steps missing before a report that has come, does not hold the source up. It is
bridged with that report's value. If the missing reports come soon after all, linearity lets the
difference be fed in, and the result is as if they had been on time.
"""

from collections.abc import Iterator

import numpy as np

from dpfilter_sdk.aliases import Floats, Ints

from .equaliser import FOR_EVER, Equaliser, Records
from .runs import NO_ROOM, Runs

MENDABLE = 1024  # the longest hole that can be mended, and for how many steps after its end
MAX_HOLES = 100_000
_CHUNK = 2**16

HOLE = np.dtype(
    [("id", "i8"), ("origin", "i8"), ("first", "i8"), ("last", "i8"), ("value", "f8"), ("until", "i8")]
)


class Intake:
    def __init__(self, equaliser: Equaliser) -> None:
        self.equaliser = equaliser
        self.runs = Runs(equaliser.width)
        self.holes: Records = np.empty(0, HOLE)  # each spoils the estimates before its `until`
        self.spoilt_until = -FOR_EVER  # the same for what can no longer be mended

    def take(self, reports: Records, now: int) -> int:
        """Take in distinct reports of steps up to `now`, in order of step. Returns how many were new."""
        rows = self.runs.place(reports)
        table = self.runs.table
        if rows.min() < 0:
            refused = reports[rows == NO_ROOM]
            self.spoil(refused["step"], np.abs(refused["value"]))
            reports, rows = reports[rows >= 0], rows[rows >= 0]
        ahead = reports["step"] > table["last"][rows]
        used = ahead.copy()
        if len(self.holes) and not ahead.all():
            used[~ahead] = self._mend(reports[~ahead], rows[~ahead], now)
        if not used.all():
            reports, rows, ahead = reports[used], rows[used], ahead[used]
        if not len(rows):
            return 0
        self.equaliser.resume(table, self.runs.memory, rows, now)
        np.maximum.at(table["sigma"], rows, reports["sigma"])
        np.maximum.at(table["peak"], rows, np.abs(reports["value"]))
        newest = self.runs.newest_of(reports["id"])
        table["heard"][newest] = now
        table["left"][newest[~reports["parting"]]] = False
        if (filled := reports["filled"]).any():
            self.spoil(reports["step"][filled], table["peak"][rows[filled]])
        order = np.flatnonzero(ahead)[rows[ahead].argsort(kind="stable")]
        self._extend(rows[order], reports["step"][order], reports["value"][order], now)
        return len(rows)

    def spoil(self, steps: Ints, peaks: Floats) -> None:
        """Note that the counts of these steps are missing for good."""
        if len(steps):
            until = steps + self.equaliser.fade(peaks, reports=False)
            self.spoilt_until = max(self.spoilt_until, int(until.max()))

    def close_holes(self, now: int) -> None:
        """Give up on the holes that are too old, or too many."""
        if len(self.holes):
            lost = self.holes["last"] < now - MENDABLE
            lost[:-MAX_HOLES] = True
            self.spoilt_until = int(self.holes["until"][lost].max(initial=self.spoilt_until))
            self.holes = self.holes[~lost]

    def _extend(self, rows: Ints, steps: Ints, values: Floats, now: int) -> None:
        """Feed reports that lie beyond their runs' last steps, in order of row, then step."""
        table, holes = self.runs.table, []
        for starts, lengths in _stretches(rows, steps):
            gaps = steps[starts] - table["last"][rows[starts]] - 1
            if gaps.any():
                for gap, after in _groups(gaps[gaps > 0], starts[gaps > 0]):
                    holes.append(self._bridge(rows[after], gap, values[after], now))
            for length, first in _groups(lengths, starts):
                at, last = rows[first], steps[first] + length - 1
                z = values[first[:, None] + np.arange(length)]
                self._feed(at, z, now - last)
                table["last"][at] = last
        if holes:
            self.holes = np.concatenate([self.holes, *holes])

    def _feed(self, rows: Ints, z: Floats, lags: Ints) -> None:
        """A few runs at a time, which bounds the temporary arrays and keeps them in the cache."""
        memory, sigmas = self.runs.memory, self.runs.table["sigma"]
        size = max(_CHUNK // (self.equaliser.width + z.shape[1]), 1)
        for start in range(0, len(rows), size):
            some = slice(start, start + size)
            at = rows[some]
            memory[at] = self.equaliser.feed(memory[at], z[some], lags[some], sigmas[at])

    def _bridge(self, rows: Ints, gap: int, z: Floats, now: int) -> Records:
        """Carry these runs over `gap` missing steps. Returns the holes that may yet be mended."""
        runs, memory = self.runs.table[rows], self.runs.memory
        holes = np.empty(len(rows), HOLE)
        holes["id"], holes["origin"], holes["value"] = runs["id"], runs["origin"], z
        holes["first"], holes["last"] = runs["last"] + 1, runs["last"] + gap
        holes["until"] = holes["last"] + self.equaliser.fade(runs["peak"], reports=True)
        lags = now - holes["last"]
        if gap <= MENDABLE:
            self._feed(rows, np.broadcast_to(z[:, None], (len(z), gap)), lags)
            return holes
        memory[rows] = self.equaliser.bridge(memory[rows], z, gap, lags, runs["sigma"])
        self.spoilt_until = max(self.spoilt_until, int(holes["until"].max()))
        return holes[:0]

    def _mend(self, reports: Records, rows: Ints, now: int) -> Records:
        """Put reports into the holes that they fit. Returns which did: the others are repeats."""
        table, memory = self.runs.table, self.runs.memory
        used = np.zeros(len(rows), bool)
        touched = np.isin(self.holes["id"], reports["id"])
        remaining = [self.holes[~touched]]
        order = reports["id"].argsort(kind="stable")
        ids, all_steps = reports["id"][order], reports["step"][order]
        for hole in self.holes[touched]:
            low, high = ids.searchsorted(hole["id"]), ids.searchsorted(hole["id"], "right")
            low, high = low + all_steps[low:high].searchsorted([hole["first"], hole["last"] + 1])
            fits = order[low:high][reports["origin"][order[low:high]] == hole["origin"]]
            steps = reports["step"][fits]
            if len(steps):
                row = rows[fits][:1]
                self.equaliser.resume(table, memory, row, now)
                last = table["last"][row]
                change = np.zeros((1, last[0] - steps[0] + 1))
                change[0, steps - steps[0]] = reports["value"][fits] - hole["value"]
                memory[row] += self.equaliser.feed(np.zeros_like(memory[row]), change, now - last, None)
                used[fits] = True
            pieces = np.full(len(steps) + 1, hole)
            pieces["first"][1:], pieces["last"][:-1] = steps + 1, steps - 1
            pieces["until"] += pieces["last"] - hole["last"]
            remaining.append(pieces[pieces["first"] <= pieces["last"]])
        self.holes = np.concatenate(remaining)
        return used


def _stretches(rows: Ints, steps: Ints) -> Iterator[tuple[Ints, Ints]]:
    """The starts and lengths of each row's first stretch of consecutive steps, then its second, ..."""
    same = rows[1:] == rows[:-1]
    if not same.any():
        yield np.arange(len(rows)), np.ones(len(rows), np.int64)
        return
    starts = np.flatnonzero(np.concatenate([[True], ~same | (np.diff(steps) > 1)]))
    lengths = np.diff(starts, append=len(rows))
    ranks = np.arange(len(starts)) - rows[starts].searchsorted(rows[starts])
    for _, which in _groups(ranks, np.arange(len(starts))):
        yield starts[which], lengths[which]


def _groups(keys: Ints, items: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct key, in order, with its items."""
    if len(keys) and (keys == keys[0]).all():
        yield int(keys[0]), items
        return
    order = keys.argsort(kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    yield from zip(distinct.tolist(), np.split(items[order], starts[1:]), strict=False)
