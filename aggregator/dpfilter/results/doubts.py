"""Why an estimate is not to be trusted."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Causes = NDArray[np.uint8]  # a `Doubt` for each group


class Doubt(IntEnum):
    """The log holds these numbers. Where several causes hold, the one with the lowest is given."""

    NONE = 0
    REJECTED = 1
    WITHHELD = 2
    DISCARDED = 3
    LOST = 4
    REFUSED = 5
    SILENT = 6
    MISFIT = 7
    DISAGREE = 8
    UNCOVERED = 9

    @property
    def sentence(self) -> str | None:
        return _SENTENCES.get(self)


_SENTENCES = {
    Doubt.REJECTED: "most reports failed their proofs, or had keys that the helper could not use",
    Doubt.WITHHELD: "the helper withheld a sum: too few reported in a group or the fleet, or too many groups",
    Doubt.DISCARDED: "a masked sum was discarded, since a device or the helper is faulty",
    Doubt.LOST: "reports were lost or given up when the aggregator was restored or upgraded",
    Doubt.REFUSED: "most reports were refused",
    Doubt.SILENT: "most of those who usually report have gone silent",
    Doubt.MISFIT: "the model does not fit the reports",
    Doubt.DISAGREE: "the reports disagree with the estimate",
    Doubt.UNCOVERED: "most of those who report do so too late to be counted",
}


class Doubts(NamedTuple):
    """What one part of a filter finds at one step. The fleet's cause is not passed on to the groups."""

    fleet: Doubt = Doubt.NONE
    groups: Causes | Doubt = Doubt.NONE  # from those in no group on, or one cause for all


def foremost(*causes: Causes | Doubt) -> Causes:
    """The cause to give, of several that were found for the fleet or for each group."""
    found = np.array(np.broadcast_arrays(*causes), np.uint8)
    return np.asarray(found.min(axis=0, where=found > 0, initial=255) * found.any(axis=0), np.uint8)
