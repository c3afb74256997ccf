"""The table of runs: which run a report belongs to, who is present, and when a run is let go."""

import numpy as np

from dpfilter_sdk.aliases import Flags, Ints

from .equaliser import FOR_EVER, RUN, Records

MAX_RUNS = 10**6
MAX_NUMBERS = 2**26  # in the memory of all runs together
RUNS_PER_SOURCE = 8

IGNORED, NO_ROOM = -1, -2


class Runs:
    """`table` and `memory` have a row for each run, in order of source, then origin."""

    def __init__(self, width: int) -> None:
        self._capacity = min(MAX_RUNS, MAX_NUMBERS // max(width, 1))
        self.load(np.empty(0, RUN), np.empty((0, width)))

    def load(self, table: Records, memory: Records) -> None:
        self.table, self.memory = table, memory
        self._ids = np.ascontiguousarray(table["id"])
        self.newest = np.ones(len(table), bool)
        self.newest[:-1] = self._ids[1:] != self._ids[:-1]

    def newest_of(self, ids: Ints) -> Ints:
        """The row of each source's newest run. Meaningless for an unknown source."""
        return self._ids.searchsorted(ids, "right") - 1

    def rows_of(self, source: int) -> range:
        return range(self._ids.searchsorted(source), self._ids.searchsorted(source, "right"))

    def staying(self, step: int, forget_after: int) -> Flags:
        """The newest runs of the sources that are present at `step` even if they do not report."""
        staying: Flags = self.newest & ~self.table["left"] & (self.table["heard"] >= step - forget_after)
        return staying

    def place(self, reports: Records) -> Ints:
        """Each report's row, IGNORED or NO_ROOM. Adds the runs that are new."""
        ids, origins, steps = reports["id"], reports["origin"], reports["step"]
        rows = self.newest_of(ids)
        others = np.arange(len(rows))
        if len(self.table):
            others = others[(self._ids[rows] != ids) | (self.table["origin"][rows] != origins)]
        if not len(others):
            return rows
        others = others[np.lexsort((origins[others], ids[others]))]
        changes = (ids[others][1:] != ids[others][:-1]) | (origins[others][1:] != origins[others][:-1])
        new: list[tuple[int, int]] = []
        for group in np.split(others, np.flatnonzero(changes) + 1):
            source, origin = int(ids[group[0]]), int(origins[group[0]])
            rows[group] = self._row(source, origin, len(new))
            for row in self.rows_of(source):
                run = self.table[row]
                if run["origin"] != origin:  # a step that another run has given is a repeat
                    rows[group[(run["origin"] <= steps[group]) & (steps[group] <= run["last"])]] = IGNORED
            if (rows[group] >= len(self.table)).any():
                new.append((source, origin))
        if new:
            rows[rows >= 0] = self._add(new)[rows[rows >= 0]]
        return rows

    def _row(self, source: int, origin: int, added: int) -> int:
        rows = self.rows_of(source)
        for row in rows:
            if self.table["origin"][row] == origin:
                return row
        if any(origin <= self.table["floor"][row] for row in rows):
            return IGNORED
        return len(self.table) + added if len(self.table) + added < self._capacity else NO_ROOM

    def _add(self, new: list[tuple[int, int]]) -> Ints:
        """Append these runs and sort. Returns where each row went."""
        runs = np.zeros(len(new), RUN)
        runs["id"], runs["origin"] = np.array(new).T
        runs["last"], runs["floor"], runs["left"] = runs["origin"] - 1, -FOR_EVER, True
        table = np.concatenate([self.table, runs], dtype=RUN)
        order = np.lexsort((table["origin"], table["id"]))
        moved = np.argsort(order)
        memory = np.zeros((len(table), self.memory.shape[1]))
        memory[moved[: len(self.table)]] = self.memory
        self.load(table[order], memory)
        return moved

    def spent(self, live: Flags, now: int, reach: int) -> Flags:
        """Runs that no report could still mend, and a source's oldest beyond the limit."""
        spent: Flags = ~live & (self.table["last"] < now - reach)
        spent[:-RUNS_PER_SOURCE] |= self._ids[:-RUNS_PER_SOURCE] == self._ids[RUNS_PER_SOURCE:]
        return spent

    def remove(self, gone: Flags) -> None:
        retired = self.table[gone]
        np.maximum.at(self.table["floor"], self.newest_of(retired["id"]), retired["origin"])
        self.load(self.table[~gone], self.memory[~gone])
