"""Finding many random keys in a column at once."""

import numpy as np

from dpfilter_sdk.aliases import Ints


class HashIndex:
    """A table of row numbers, by double hashing. The caller keeps the column, whose keys are hashes already.

    Other threads may call `find` while one adds.
    """

    def __init__(self) -> None:
        self._slots, self._count = np.full(1, -1, np.int32), 0

    def find(self, column: Ints, keys: Ints) -> Ints:
        """Each key's row, or -1."""
        slots, found, places, probes = self._slots, np.full(len(keys), -1), np.arange(len(keys)), keys
        while len(places) and len(column):
            rows = slots[probes & (len(slots) - 1)]
            found[places] = rows
            seen = np.minimum(rows, len(column) - 1)  # another thread may have added to a longer column
            going_on = ((rows >= 0) & ((column[seen] != keys) | (seen != rows))).nonzero()[0]
            places, keys = places[going_on], keys[going_on]
            probes = probes[going_on] + (keys >> 32 | 1)
        return found

    def add(self, column: Ints, rows: Ints) -> None:
        """Index these rows, which are distinct and new."""
        slots, self._count = self._slots, self._count + len(rows)
        if 2 * self._count > len(slots):
            rows = np.concatenate([slots[slots >= 0], rows])
            slots = np.full(2 << self._count.bit_length(), -1, np.int32)
        probes = column[rows]
        while len(rows):
            free = slots[at := probes & (len(slots) - 1)] < 0
            slots[at[free]] = rows[free]
            unplaced = slots[at] != rows
            rows = rows[unplaced]
            probes = probes[unplaced] + (column[rows] >> 32 | 1)
        self._slots = slots
