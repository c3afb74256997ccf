"""The lists of one answer: a step's participants, split so that each group gets its own sum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk.aliases import Flags, Ints
from dpfilter_sdk.study.selftuning import MAX_GROUPS

MAX_LISTS = MAX_GROUPS + 1  # those in no group have a list too
MAX_LISTED = 1 << 21  # twice the largest fleet

Words = NDArray[np.uint64]


@dataclass(frozen=True, eq=False)
class Lists:
    """The lists follow each other, so a place belongs to exactly one."""

    sizes: Ints

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def of_place(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.sizes)

    def only(self, kept: Flags) -> "Lists":
        """The same lists without the other places. Some may now be empty."""
        return Lists(np.bincount(self.of_place[kept], minlength=len(self)))

    def split(self, items: list[bytes]) -> list[list[bytes]]:
        ends = np.cumsum(self.sizes).tolist()
        return [items[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def totals(self, words: Words) -> Words:
        """For each list, the sum of its rows modulo 2**64."""
        running = np.zeros((len(words) + 1, words.shape[1]), np.uint64)
        np.cumsum(words, axis=0, out=running[1:])
        ends = np.cumsum(self.sizes)
        return np.asarray(running[ends] - running[ends - self.sizes])
