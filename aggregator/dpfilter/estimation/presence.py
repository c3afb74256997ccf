"""For how long a silent participant still counts: `forget_after` steps, or longer if its habits say so.

Two habits do. One is a slow rhythm, such as a report at every twentieth step. It is measured by a running
mean of 1 / gap, in which one long gap counts for little, so a device that is on for a few steps a day has no
such rhythm. The other is to upload late: a backlog shows that the device was on while it was silent.
"""

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Flags, Floats, Ints

from .roster import Roster
from .saving import prefixed, section

KEPT = 0.75  # of the running mean, at each report
_POWERS = KEPT ** np.arange(64.0)
GAPS = 2.5  # usual gaps for which a participant is waited for, so that one of its reports may be lost
BACKLOGS = 2  # and the same for uploads
DAY = 86_400
# `rate` is the running mean as of `resumed`, when the latest run of reports began; 0 before the first gap.
RHYTHM: Arrays = {"rate": np.zeros((), np.float32), "resumed": np.zeros((), np.int64)}
COLUMNS: Arrays = RHYTHM | {"awaited": np.zeros((), np.int64)}  # the last step that backlogs vouch for


class Presence:
    """Looks after `heard` and the `COLUMNS` of a roster."""

    def __init__(self, study: Study, roster: Roster) -> None:
        self._roster, self._least = roster, study.forget_after
        self._short = min(int((self._least + 2) / GAPS), 3) or 1  # a gap that is no break in a run
        self._longest = int(np.clip(8 * DAY / study.period, 100, 1e6))  # steps: the longest habit
        self._forgotten = Roster(RHYTHM)  # or a rhythm slower than `forget_after` could never show

    def note(self, clock: int, silent: Ints) -> None:
        """All but these have reported at this step. Newcomers were admitted with this step as `heard`."""
        roster, heard = self._roster, self._roster["heard"]
        resumes, last = (heard < clock - self._short) | (heard == clock), heard[silent]
        resumes[silent] = False
        who = np.flatnonzero(resumes)
        if len(new := who[heard[who] == clock]):
            roster["resumed"][new] = clock
            self._recall(new)
        gaps, rates = clock - heard[who], _rates(roster, who)
        latest = (gaps > 0) / np.maximum(gaps, 1)
        roster["rate"][who] = np.where(rates > 0, KEPT * rates + (1 - KEPT) * latest, latest)
        roster["resumed"][who] = clock
        heard[:] = clock
        heard[silent] = last

    def note_late(self, clock: int, ids: Ints, clocks: Ints) -> tuple[Flags, Ints]:
        """Take reports of past steps, sorted by id and step. Returns which are news, and who is new.

        A device sends its oldest report first. So one that is no later than the last heard is a repeat.
        """
        roster, first = self._roster, np.append(True, ids[1:] != ids[:-1])
        news = first | np.append(True, clocks[1:] != clocks[:-1])
        for each in (roster, self._forgotten):
            places, found = each.find(ids)
            news[found] &= clocks[found] > each["heard"][places[found]]
        ids, clocks = ids[news], clocks[news]
        if not len(ids):
            return news, ids
        senders, starts = np.unique(ids, return_index=True)
        if len(new := senders[~roster.find(senders)[1]]):
            roster.admit(new, clock)
            self.leave(new)
        gaps = np.minimum(np.diff(clocks, prepend=0), self._least + 1)
        gaps[starts] = 1
        covered, age = np.add.reduceat(gaps, starts), np.minimum(clock + 1 - clocks[starts], self._longest)
        who = roster.find(senders)[0]
        before = np.maximum(roster["awaited"][who] - clock, 0)  # a backlog may come in pieces
        wait = np.minimum(before + BACKLOGS * covered, BACKLOGS * age)
        roster["awaited"][who] = clock + np.maximum(np.maximum(wait, before), min(self._least + 1, 2**61))
        roster["heard"][who] = np.maximum.reduceat(clocks, starts)
        return news, new

    def forget(self, clock: int, among: Ints | None = None) -> Flags | None:
        """Remove those who are overdue, of all or of these. If any are, returns who stayed."""
        roster, since = self._roster, clock - self._least
        heard = roster["heard"]
        who = np.flatnonzero(heard < since) if among is None else among[heard[among] < since]
        self._forgotten.forget(clock - max(self._longest // 4, 100))
        if not len(who):
            return None
        rates = _rates(roster, who)
        patience = GAPS / np.where(rates > 0, rates, 1.0) - 2
        overdue = (clock - heard[who] > patience) & (clock > roster["awaited"][who])
        if not overdue.any():
            return None
        if len(slow := who[overdue & (rates < KEPT)]):
            self.leave(ids := roster["ids"][slow])
            self._forgotten.admit(ids, heard[slow])
            places = self._forgotten.find(ids)[0]
            for name in RHYTHM:
                self._forgotten[name][places] = roster[name][slow]
        staying = np.ones(len(roster), bool)
        staying[who[overdue]] = False
        roster.keep(staying)
        return staying

    def leave(self, ids: Ints) -> None:
        """Keep nothing of these among the forgotten."""
        if len(ids) and len(self._forgotten):
            self._forgotten.keep(self._forgotten.without(ids))

    def _recall(self, new: Ints) -> None:
        places, found = self._forgotten.find(ids := self._roster["ids"][new])
        for name in ("heard", *RHYTHM):
            self._roster[name][new[found]] = self._forgotten[name][places[found]]
        self.leave(ids[found])

    def state(self) -> Arrays:
        return prefixed("forgotten", self._forgotten.arrays)

    def restore(self, state: Arrays) -> None:
        if arrays := section("forgotten", state):
            self._forgotten.restore(arrays)


def _rates(roster: Roster, who: Ints) -> Floats:
    """The running mean at each one's last report. Gaps within a run count as 1, and cost no update."""
    rates, run = roster["rate"][who], np.clip(roster["heard"][who] - roster["resumed"][who], 0, 63)
    return np.asarray(np.where(rates > 0, 1 - (1 - rates) * _POWERS[run], run > 0))
