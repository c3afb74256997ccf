"""The estimates as a deterministic function of the journal. No clock, file or socket is involved.

Recovery, a standby and `export --recompute` all feed entries to a `StateMachine`:

    machine.apply(entry)
    while machine.behind:
        published = machine.advance(sums)    # `sums` unmasks `machine.due()`, in a masked study
"""

from collections.abc import Iterable, Mapping

import numpy as np

from dpfilter.estimation.interface import LateReports, Reports
from dpfilter.estimation.roster import stable_order
from dpfilter.estimation.saving import section
from dpfilter.kinds import kind_of
from dpfilter.results.doubts import Doubt
from dpfilter.results.estimate import (
    Estimate,
    group_places,
    group_table,
    lacking_reports,
    of_nobody,
    with_doubt,
    with_enrolled,
    with_groups,
)
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Ints
from dpfilter_sdk.mechanisms.report import LAST_STEP

from ..archive.snapshots import decode_snapshot, encode_snapshot
from ..log import Entry, Kind, control, records
from ..log.records import Published, Rows, Sums
from ..registry.heard import LastHeard
from .calendars import logged_calendar
from .late import LateSenders
from .membership import Membership

LATE_BYTES = 1 << 24  # of late reports that may wait for the next closing


class StateMachine:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.position = 0  # of the last entry applied
        self.closed: int | None = None  # the last closed step; the first closing only marks the start
        self.done = -1  # the last step estimated
        self.newest = -1  # the latest step that anybody has reported
        self.duplicates = 0
        self.membership = Membership()
        self._places = group_places(study.groups)
        self._filter = kind_of(study).filter(study)
        self._calendar: control.CalendarUsed | None = None
        self._dtype = records.report_dtype(study)
        self._arrived: list[bytes] = []  # reports that no closing has taken yet, in log order
        self._bytes_waiting = 0  # since the last closing
        self._closing: Rows = np.empty(0, self._dtype)  # of steps from `done` + 1 to `closed`, by step and id
        self._steps = self._closing["step"]
        self._late: list[bytes] = []  # reports of steps that are done, since the last closing
        self._late_bytes = 0
        self._late_senders = LateSenders(study, {})
        self._leaving: set[int] = set()
        self._barred: set[int] = set()
        self._heard = LastHeard()
        self._lost = range(0)  # the steps between the making of this copy of the log and its restoring
        self._gave_up = False  # a step before those was given up, which changes the silent ones after it too

    @property
    def size(self) -> int:
        """A measure of the next closing's work: the participants, or the reports waiting if they are more."""
        return max(
            self._filter.participants, (self._bytes_waiting + self._late_bytes) // self._dtype.itemsize
        )

    @property
    def behind(self) -> bool:
        """Whether a closed step has no estimate yet. No entry may be applied until it has."""
        return self.closed is not None and self.done < self.closed

    def apply(self, entry: Entry) -> None:
        if entry.kind == Kind.REPORTS:
            self._receive(entry.data)
        elif entry.kind == Kind.CLOSE:
            self._close(records.decode_step(entry.data))
        else:
            self._control(entry)
        self.position = entry.position

    def _receive(self, data: bytes) -> None:
        rows = np.frombuffer(data, self._dtype)
        self.newest = max(self.newest, int(rows["step"].max()))
        if not self._filter.uses_late_reports and rows["step"].min() <= self.done:
            self._heard.note(rows)
            data = rows[on_time := rows["step"] > self.done].tobytes()
            if self._filter.hears_late or self.study.statistic == "sum":
                self._late.append(rows[~on_time].tobytes())
                self._late_bytes += len(self._late[-1])
                if self._late_bytes > LATE_BYTES:
                    self._hear_late()
        self._arrived.append(data)
        self._bytes_waiting += len(data)

    def _control(self, entry: Entry) -> None:
        self.membership.apply(record := control.decode(entry))
        match record:
            case control.StudyText(text):
                self._retune(text)
                self._use_calendar(self._calendar)
            case control.CalendarUsed():
                self._use_calendar(record)
            case control.Leave(who):
                self._leaving.add(who)
                self._late_senders.leave(np.array([who]))
            case control.Revoke(who):
                self._barred.add(who)
                self._filter.leave(np.array([who]))
                self._late_senders.leave(np.array([who]))
            case control.Restored(first, last):
                self._gave_up, self._lost = False, range(first, last + 1)
            case control.Upgraded():
                self._gave_up = False

    def _use_calendar(self, record: control.CalendarUsed | None) -> None:
        self._calendar = record
        self._filter.use_calendar(logged_calendar(record, self.study))

    def _retune(self, text: str) -> None:
        if text == self.study.text:
            return
        self.study, old = Study.loads(text), self._filter
        kind, self._places = kind_of(self.study), group_places(self.study.groups)
        self._late_senders = LateSenders(
            self.study, {} if kind.filter.hears_late else self._late_senders.state()
        )
        if self.closed is None:
            self._filter = kind.filter(self.study)
            return
        try:
            self._filter = kind.carry_on(old, kind.filter)
        except InputError:  # two retunings raced, and each was checked against the study before both
            self._filter = kind.filter(self.study)
            self._filter.succeed(old)

    def _waiting(self) -> Rows:
        rows = np.frombuffer(data := b"".join(self._arrived), self._dtype)
        self._arrived = [data]  # so that a large step is not held twice
        return rows.compress(~np.isin(rows["id"], list(self._barred))) if self._barred else rows

    def _late_rows(self) -> Rows:
        rows = np.frombuffer(b"".join(self._late), self._dtype)
        return rows.compress(~self.membership.gone(rows["id"])) if len(rows) else rows

    def _hear_late(self) -> None:
        rows, self._late, self._late_bytes = self._late_rows(), [], 0
        if len(rows) and self._filter.hears_late:
            ids = rows["id"].copy()
            values, groups = records.noisy_values(rows), self.membership.places(ids, self.study.groups)
            self._filter.hear_late(
                LateReports(ids, self.done - rows["step"], values, self._models(rows), rows["sigma"], groups)
            )
        elif len(rows):
            self._late_senders.note(self.done, rows)

    def _close(self, last: int) -> None:
        if self.closed is None:
            self.closed = self.done = last
        if last <= self.closed:
            return
        self._hear_late()
        rows, self._bytes_waiting = self._waiting(), 0
        ids, steps = rows["id"].copy(), rows["step"].copy()
        self._arrived, self.closed = [rows.compress(steps > last).tobytes()], last
        if self._filter.uses_late_reports and (steps <= last).any():
            self._filter.queue(self._reports(rows.compress(steps <= last), None))
        self._heard.note(rows.compress(steps <= self.done))
        order = np.flatnonzero((steps > self.done) & (steps <= last))
        order = order[stable_order(ids[order])]  # so that the first of any repeats stands
        order = order[np.argsort(steps[order], kind="stable")]
        ids, steps, first = ids[order], steps[order], np.ones(len(order), bool)
        first[1:] = (steps[1:] != steps[:-1]) | (ids[1:] != ids[:-1])
        self.duplicates += len(order) - int(np.count_nonzero(first))
        self._closing, self._steps = rows.take(order[first]), steps[first]
        self._heard.note(self._closing)
        self._heard.merge()

    def due(self) -> Rows:
        """The reports of the next step to estimate."""
        return self._closing[: np.searchsorted(self._steps, self.done + 1, "right")]

    def advance(self, sums: Sums | None = None, until: int = LAST_STEP) -> Published:
        """Estimate the next step, or pass over the next ones at which nobody is present, up to `until`."""
        first = self.done + 1
        edges = [edge - 1 for edge in (self._lost.start, self._lost.stop) if edge > first]
        published = self._estimate(sums, min([until, *edges]))
        estimate = self._doubted(first, published.estimate, sums or {})
        if self.membership.whole:
            estimate = self.with_enrolled(estimate, self.membership.counts())
        return published._replace(estimate=estimate)

    def _doubted(self, step: int, estimate: Estimate, sums: Sums) -> Estimate:
        """With the causes that the filter cannot know of."""
        if sums:
            self._gave_up = records.is_given_up(sums)
        if step in self._lost or self._gave_up:
            self._gave_up &= step not in self._lost
            return lacking_reports(estimate, complete=False)
        if self._late_senders.uncounted(step, self._filter.rosters.values()) > estimate.participants > 0:
            estimate = with_doubt(estimate, Doubt.UNCOVERED)
        # A masked step stays as it was judged when its sums were recorded.
        lack, own = records.lack_in(sums), records.group_lacks_in(sums)
        doubted = lacking_reports(estimate, complete=True, lack=lack) if lack else estimate
        if own is None:
            return doubted
        causes = np.array([own.get(name, Doubt.NONE) for name in self.study.groups], np.uint8)
        return with_groups(doubted, group_table(with_doubt(estimate, Doubt.NONE, causes)))

    def follow(self, entries: Iterable[Entry], sums: Mapping[int, Sums], last: int) -> bool:
        """Repeat published steps up to `last`, by their recorded sums. False if it stops for a later one."""
        waiting = iter(entries)
        while True:
            while self.behind and self.done < last:
                self.advance(sums.get(self.done + 1), last)
            if self.behind or not (entry := next(waiting, None)):
                return not self.behind
            self.apply(entry)

    def forecast(self, ahead: Iterable[int]) -> list[Estimate]:
        """An estimate for each of these numbers of steps after `done`."""
        return self._filter.forecast(ahead)

    def with_enrolled(self, estimate: Estimate, counts: Ints) -> Estimate:
        """`counts` is as `Membership.counts` gives it."""
        groups = self.membership.by_place(counts, self.study.groups) if self.study.groups else None
        return with_enrolled(estimate, int(counts.sum()), groups)

    def _estimate(self, sums: Sums | None, until: int) -> Published:
        assert self.closed is not None
        first, rows = self.done + 1, self.due()
        self._let_leave()
        if self._filter.idle and not len(rows) and not sums:
            self.done = max(first, min(until, int(self._steps[0]) - 1 if len(self._steps) else self.closed))
            self._filter.skip(self.done - first + 1)
            return Published(first, self.done, of_nobody(len(self.study.names), self._places))
        estimate = self._filter.take(first, self._reports(rows, sums))
        self.done, self._closing, self._steps = first, self._closing[len(rows) :], self._steps[len(rows) :]
        if not len(self._steps):  # an empty view would keep the whole step in memory
            self._closing, self._steps = self._closing.copy(), self._steps.copy()
        return Published(first, first, estimate)

    def _models(self, rows: Rows) -> Ints:
        index = np.array([self.study.model_names.index(name) for name in records.model_order(self.study)])
        return np.asarray(index[rows["model"]])

    def _reports(self, rows: Rows, sums: Sums | None) -> Reports:
        values, runs = records.noisy_values(rows), (rows["step"], rows["origin"], rows["filled"])
        ids = rows["id"].copy()
        return Reports(
            values,
            ids,
            self._models(rows),
            rows["sigma"].copy(),
            self.membership.places(ids, self.study.groups) if self.study.groups else None,
            {name: each.placed(self.study) for name, each in (sums or {}).items()},
            runs,
        )

    def _let_leave(self) -> None:
        """Those who left are gone once their last reports have been used."""
        if self._leaving:
            waiting = np.concatenate([self._closing["id"], self._waiting()["id"]])
            gone = np.setdiff1d(list(self._leaving), waiting)
            self._filter.leave(gone)
            self._leaving -= set(gone.tolist())

    def snapshot(self) -> bytes:
        """All that is needed to go on from `position`, when the state machine is not behind."""
        assert not self.behind
        facts: dict[str, object] = {"study": self.study.text, "closed": self.closed, "newest": self.newest}
        facts |= {"leaving": sorted(self._leaving), "barred": sorted(self._barred)}
        facts |= {"late_bytes": self._late_bytes}
        facts |= {"lost": [self._lost.start, self._lost.stop], "gave_up": self._gave_up}
        facts |= {"calendar": vars(self._calendar)} if self._calendar else {}
        arrays = {f"filter.{name}": array for name, array in self._filter.state().items()}
        arrays |= {f"senders.{name}": array for name, array in self._late_senders.state().items()}
        arrays |= {"late": self._late_rows()} if self._late else {}
        arrays |= {f"membership.{name}": array for name, array in self.membership.state().items()}
        self._heard.note(waiting := self._waiting())
        return encode_snapshot(facts, self._heard.state(without=self._barred) | arrays | {"waiting": waiting})

    @classmethod
    def restore(cls, position: int, snapshot: bytes) -> "StateMachine":
        facts, arrays = decode_snapshot(snapshot)
        machine = cls(Study.loads(facts["study"]))
        machine.membership.restore(section("membership", arrays))
        machine._late = [arrays["late"].tobytes()] if "late" in arrays else []
        machine._late_bytes = facts.get("late_bytes", 0)
        machine._late_senders = LateSenders(machine.study, section("senders", arrays))
        machine._heard, machine._arrived = LastHeard(arrays), [arrays["waiting"].tobytes()]
        machine._filter = kind_of(machine.study).filter.restore(machine.study, section("filter", arrays))
        machine.position, machine.closed, machine.newest = position, facts["closed"], facts["newest"]
        machine.done = -1 if machine.closed is None else machine.closed
        machine._leaving, machine._barred = set(facts["leaving"]), set(facts["barred"])
        machine._lost = range(*facts.get("lost", (0, 0)))
        machine._gave_up = facts.get("gave_up", False)
        machine._use_calendar(control.CalendarUsed(**facts["calendar"]) if "calendar" in facts else None)
        return machine
