"""What a masked study's state machine must know besides the sums.

That is which models had reports at each step, who reported late, and until when those who left took part.
It is little, so packed reports need not be put back in their order.
"""

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Ints

from ..archive.backlog import with_arrivals
from ..archive.packing import archived_reports
from ..archive.packs import Stored
from ..log import Kind, Log, control, records
from ..log.records import Rows

MODELS = 256  # a report holds its model in one byte
NOBODY = np.iinfo(np.int64).max  # stand-ins take the pseudonyms from here down


class Attendance:
    def __init__(self, study: Study) -> None:
        self.last_steps: dict[int, int] = {}  # of those who left
        self._study, self._dtype = study, records.report_dtype(study)
        self._barred: dict[int, int] = {}  # the last step closed when each was revoked
        self._reported = np.empty(0, np.int64)  # step * MODELS + model, in order
        self._late = [np.empty((4, 0), np.int64)]  # arrival, step, model and id; in the end one, by arrival

    async def read(self, log: Log, end: int) -> None:
        """From the journal up to a position, the packs and the sums."""
        async for entry, closed in with_arrivals(log, [Kind.CONTROL], end):
            match control.decode(entry):
                case control.Leave(who):
                    self.last_steps[who] = -1
                case control.Revoke(who):
                    self._barred.setdefault(who, closed)
        journal = with_arrivals(log, [Kind.REPORTS], end)
        found = [self._note(Stored.at(at, np.frombuffer(e.data, self._dtype))) async for e, at in journal]
        found += [self._note(reports) async for reports in archived_reports(log, self._study)]
        self._reported = np.unique(np.concatenate([self._reported, *found]))
        late = np.concatenate(self._late, axis=1)
        self._late = [late[:, np.argsort(late[0], kind="stable")]]
        if self.last_steps:  # after an erasure, only the sums say when a leaver last reported
            async for entry in log.scan_large(Kind.SUMS):
                step, sums = records.decode_sums(entry.data)
                for each in sums.values():
                    self._note_leavers(each.ids, np.full(len(each.ids), step))

    def _note(self, reports: Stored) -> Ints:
        ids, steps = reports.rows["id"], reports.rows["step"]
        used = steps > reports.arrivals
        if not used.all():
            self._late.append(np.stack([reports.arrivals, steps, reports.rows["model"], ids])[:, ~used])
        if self._barred:
            places = np.flatnonzero(np.isin(ids, list(self._barred)))
            used[places] &= steps[places] <= [self._barred[who] for who in ids[places].tolist()]
        self._note_leavers(ids[used], steps[used])
        return np.unique(steps[used] * MODELS + reports.rows["model"][used])

    def _note_leavers(self, ids: Ints, steps: Ints) -> None:
        if self.last_steps:
            theirs = np.isin(ids, list(self.last_steps))
            for who, step in zip(ids[theirs].tolist(), steps[theirs].tolist(), strict=True):
                self.last_steps[who] = max(self.last_steps[who], step)

    def stand_ins(self, first: int, last: int) -> Rows:
        """Empty reports: one for each of these steps and each model that had some on time, and one for each
        late report that came while the first of them was open."""
        start, stop = np.searchsorted(self._reported, [first * MODELS, (last + 1) * MODELS])
        steps, models = np.divmod(self._reported[start:stop], MODELS)
        late = self._late[0][1:, slice(*np.searchsorted(self._late[0][0], [first - 1, first]))]
        rows = np.zeros(len(steps) + late.shape[1], self._dtype)
        rows["step"], rows["model"], rows["id"] = np.hstack([[steps, models, NOBODY - models], late])
        return rows
