"""Noticing that a group, or the fleet, has gone silent.

A step is quiet if the share of those present who report is far below its usual value. Some groups have
quiet steps all the time, as when they are small and lose reports, or take turns with others. So each group's
usual gap between its other steps is learned, and only a clearly longer one is a silence.
"""

import numpy as np

from dpfilter_sdk.aliases import Arrays, Flags, Floats

from ..saving import restore_into

QUIET = 0.25  # of the usual share
OVERDUE = 1.5  # steps, and
DEVIATIONS = 4  # of the gap: by so much a silence exceeds the usual gap
MEMORY = 50  # steps for the share, and gaps for their mean and variance
NAMES = "share", "steps", "quiet", "gap", "variance", "gaps", "silences", "silent"


class Silence:
    """Arrays have an entry for the fleet, and then one for each group from group 0 on."""

    def __init__(self, groups: int, forget_after: int) -> None:
        self._arrays = {name: np.zeros(groups + 2) for name in NAMES}
        self._patience = max(forget_after, 3)  # while no gap is known

    def take(self, present: Floats, reports: Floats) -> Flags:
        """Which have gone silent. One whose members are then forgotten stays so until it is heard again."""
        share, steps, quiet, gap, variance, gaps, silences, silent = self._arrays.values()
        present, reports = (np.append(each.sum(), each) for each in (present, reports))
        now = reports / np.maximum(present, 1)
        heard = now > QUIET * share
        # An outage must not become the usual gap. Two silences in a row are a new rhythm.
        silences[heard] = ((silences + 1) * silent)[heard]
        learns = heard & (share > 0) & (silences != 1)
        gaps += learns
        rate, e = learns / np.clip(gaps, 1, MEMORY), quiet + 1 - gap
        gap += rate * e
        variance[:] = (1 - rate) * (variance + rate * e * e)
        steps += present > 0
        share += (present > 0) * (now - share) / np.clip(steps, 1, MEMORY)
        quiet[:] = (quiet + 1) * ~heard * (present > 0)
        limit = np.where(gaps > 0, gap + OVERDUE + DEVIATIONS * np.sqrt(variance), self._patience)
        silent[:] = ~heard & ((silent > 0) | (quiet >= limit))
        return self.silent

    @property
    def silent(self) -> Flags:
        return np.asarray(self._arrays["silent"] > 0)

    def skip(self, steps: int) -> None:
        self._arrays["quiet"] += float(steps)

    def inherit(self, old: "Silence", places: list[int]) -> None:
        """Take over from another study, whose groups have these places in this one."""
        for name, array in self._arrays.items():
            array[[0, *(place + 1 for place in places)]] = old._arrays[name]

    def state(self) -> Arrays:
        return self._arrays

    def restore(self, state: Arrays) -> None:
        if state:  # release 2 saved none
            restore_into(self._arrays, state)
