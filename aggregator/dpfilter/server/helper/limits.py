"""Which lists of a step get a sum.

The guarantee does not rest on these limits, but on the noise in each sum. They keep small groups and small
fleets from being opened. They do not bind an aggregator that pads a list with participants of its own:
anybody can seal a key, so the helper cannot tell those from devices.

A list that gets no sum is *withheld*: its words in the answer are all 0. To refuse the whole request would
stop an honest aggregator for as long as one group is small. The zeros are stored as the answer, so they are
repeated whatever the limits become. An aggregator that knows nothing of them is left with a sum that is
still masked, which it discards as outside the bounds.
"""

from typing import NamedTuple

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Flags
from dpfilter_sdk.toml_file import Table

from ..messages import event
from .lists import MAX_LISTED, MAX_LISTS, Lists, Words


class ListLimits(NamedTuple):
    min_list_size: int = 10
    max_lists: int | None = None  # for a step and model; by default, as many as the study's groups need

    @classmethod
    def read(cls, table: Table, default: "ListLimits") -> "ListLimits":
        return cls(
            table.integer("min_list_size", 1, MAX_LISTED, default.min_list_size),
            table.integer("max_lists", 1, MAX_LISTS) if "max_lists" in table else default.max_lists,
        )

    def withhold(self, study: Study, counted: Lists, words: Words) -> Words:
        """The words of each list, with zeros for the small ones and for all but the largest `max_lists`.

        `counted` holds only those who are in the sums. An empty list's words are noise alone, and stay.
        """
        sizes, most = counted.sizes, self.max_lists or len(study.groups) + 1
        withheld = sizes < self.min_list_size
        surplus = np.argsort(-sizes, kind="stable")[most:]
        if not withheld[surplus].all():
            advice = "if groups were added, serve with the new study, or raise max_lists in helper.toml"
            event(f"withheld sums beyond the most for a step; {advice}", warning=True, max_lists=most)
        withheld[surplus] = True
        return np.where((withheld & (sizes > 0))[:, None], np.uint64(0), words)

    def warn_if_absent(self) -> None:
        absent = {
            "no least size of a list (min_list_size), so the aggregator can get the noisy reading of "
            "a single participant": self.min_list_size == 1,
            "no cap on a step's lists (max_lists), so the aggregator can split the fleet as finely as "
            "that size allows": self.max_lists == MAX_LISTS,
        }
        for what in filter(absent.get, absent):
            event(f"this helper enforces {what}; set that key in helper.toml", warning=True)


NO_LIMITS = ListLimits(1, MAX_LISTS)


def withheld_lists(words: Words) -> Flags:
    """A sum of masks or of shares is uniform, so it is 0 by chance once in 2**64."""
    return np.asarray(~words.any(axis=1))
