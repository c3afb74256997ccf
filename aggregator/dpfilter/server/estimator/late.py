"""Reports of closed steps. They change no published estimate, but show who is present."""

from collections.abc import Iterable

import numpy as np

from dpfilter.estimation.presence import COLUMNS, Presence
from dpfilter.estimation.roster import Roster
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Ints

from ..log.records import Rows


class LateSenders:
    """Those who upload late, for a filter that does not count them."""

    def __init__(self, study: Study, state: Arrays) -> None:
        self._roster = Roster(COLUMNS)
        self._presence = Presence(study, self._roster)
        if state:
            self._roster.restore(state)

    def note(self, done: int, rows: Rows) -> None:
        order = np.lexsort((rows["step"], rows["id"]))
        self._presence.note_late(done, rows["id"][order], rows["step"][order])

    def leave(self, ids: Ints) -> None:
        self._roster.keep(self._roster.without(ids))

    def uncounted(self, step: int, present: Iterable[Roster]) -> int:
        """How many are still awaited at this step, and are in none of these rosters."""
        self._roster.keep(self._roster["awaited"] >= step)
        ids = self._roster["ids"]
        return len(ids) - sum(int(roster.find(ids)[1].sum()) for roster in present) if len(ids) else 0

    def state(self) -> Arrays:
        return self._roster.arrays if len(self._roster) else {}
