"""The aggregator's side of an event study: from many sources' reports to one estimate a step."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from dpfilter_sdk import InputError, StateError, Study
from dpfilter_sdk.aliases import Flags
from dpfilter_sdk.mechanisms.prefilter import CLOCK_JUMP, EventNoise, events_of
from dpfilter_sdk.study.events import Events

from ..estimation.interface import Filter, Reports
from ..results.estimate import Estimate
from .equaliser import FOR_EVER, RUN, Equaliser, Records
from .intake import HOLE, Intake
from .running import RunningEqualiser
from .stable import StableEqualiser, detect
from .waiting import REPORT, Waiting

STATE_FORMAT = 1
MISFIT_LIMIT = 4.0
_STEP_LIMIT = FOR_EVER // 4


class EventFilter(Filter):
    """Sums the sources and runs G2. The estimates depend only on the reports and closes, in order.

    An estimate is `complete` unless a source that is present is behind, or steps that were lost or
    never counted still weigh on it. The band covers the noise, not what is missing.
    """

    uses_late_reports = True

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._events = events_of(self.study)
        self._sigma = EventNoise(self.study).sigma
        self._intake = Intake(equaliser_for(self._events, self._sigma))
        self._waiting = Waiting()
        self._now = -FOR_EVER
        # G1 has an l2 norm of at most 1, so its l1 norm is at most the root of its length.
        self._largest = self._events.max_count * math.sqrt(self._events.horizon or self._events.taps)

    @property
    def participants(self) -> int:
        return int(self._intake.runs.staying(self._now, self.study.forget_after).sum())

    @property
    def idle(self) -> bool:
        staying = self._intake.runs.staying(self._now + 1, self.study.forget_after)
        return not (len(self._waiting) or staying.any())

    def queue(self, reports: Reports) -> None:
        ids, values, sigmas = map(np.ravel, map(np.asarray, (reports.ids, reports.values, reports.sigmas)))
        self.receive(ids, reports.runs[0], values, sigmas, *reports.runs[1:])

    def take(self, step: int, reports: Reports) -> Estimate:
        return self.close(step)

    def receive(
        self,
        ids: ArrayLike,
        steps: ArrayLike,
        values: ArrayLike,
        sigmas: ArrayLike,
        origins: ArrayLike,
        filled: ArrayLike,
    ) -> None:
        """Accept reports, on time or not. One that no device could have made is treated as lost."""
        reports = np.zeros(np.size(ids), REPORT)
        try:
            reports["id"], reports["step"], reports["origin"] = ids, steps, origins
            reports["value"], reports["sigma"], reports["filled"] = values, sigmas, filled
        except (TypeError, ValueError, OverflowError):
            raise InputError("expected reports as one-dimensional arrays of numbers, of one length") from None
        step, origin, sigma = reports["step"], reports["origin"], reports["sigma"]
        valid = (origin > -_STEP_LIMIT) & (origin <= step) & (step < _STEP_LIMIT)
        valid &= (sigma >= 0) & (sigma <= 2e9 * self._sigma)
        valid &= np.abs(reports["value"]) <= self._largest + 100 * np.where(valid, sigma, 0.0)
        if self._events.horizon:
            valid &= step - origin < self._events.horizon
        if self._events.detector:
            reports["value"] = detect(reports["value"])
        self._waiting.add(reports if valid.all() else reports[valid])

    def close(self, step: int) -> Estimate:
        """The estimate at `step`, from the reports so far of steps up to it."""
        step = int(step)
        if not max(self._now, -_STEP_LIMIT) < step < _STEP_LIMIT:
            raise InputError(f"step {step} is out of range, or not after the last one closed")
        intake, runs = self._intake, self._intake.runs
        intake.equaliser.advance(step - self._now)
        self._now = step
        intake.close_holes(step)
        due = self._waiting.take(step)
        used = intake.take(due, step) if len(due) else 0
        current = runs.table["last"] == step
        live = runs.staying(step, self.study.forget_after) | (current & runs.newest)
        read = intake.equaliser.read(runs.table, runs.memory, live, step)
        present = int(np.count_nonzero(live))
        complete = bool(current[live].all())
        if present < len(live):
            complete &= self._look_back(live)
        complete &= step >= intake.spoilt_until and not (intake.holes["until"] > step).any()
        return event_estimate(read, present, used, complete) if present else Estimate.of_nobody(1)

    def leave(self, ids: ArrayLike | Iterable[int | str]) -> None:
        """These sources send no more. What they have sent still counts."""
        leaving, table = np.asarray(ids, dtype=np.int64), self._intake.runs.table
        table["left"] |= np.isin(table["id"], leaving)
        self._waiting.part(leaving)

    def retune(self, study: Study) -> None:
        if study.fingerprint() != self.study.fingerprint():
            raise InputError("the new study changes what devices do, so it cannot take over from the old one")
        if events_of(study) != self._events:
            runs, old = self._intake.runs, self._intake.equaliser
            new = equaliser_for(events_of(study), self._sigma)
            old.resume(runs.table, runs.memory, np.arange(len(runs.table)), self._now)  # to be booked anew
            new.load(old.state())
            self._intake.equaliser = new
        self.study, self._events = study, events_of(study)

    def state(self) -> dict[str, Records]:
        intake = self._intake
        tables = {"runs": intake.runs.table, "holes": intake.holes, "waiting": self._waiting.all()}
        return {
            "format": np.array(STATE_FORMAT),
            "counters": np.array([self._now, intake.spoilt_until]),
            "fingerprint": np.frombuffer(self.study.fingerprint(), np.uint8),
            "memory": intake.runs.memory.copy(),
            **intake.equaliser.state(),
            **{
                f"{name}_{key}": rows[key].copy()
                for name, rows in tables.items()
                for key in rows.dtype.names or ()
            },
        }

    @classmethod
    def restore(cls, study: Study, state: Mapping[str, Records]) -> "EventFilter":
        self = cls(study)
        intake = self._intake
        try:
            if (version := int(state["format"])) != STATE_FORMAT:
                raise StateError(
                    f"the event filter's state has format {version}, and this dpfilter reads {STATE_FORMAT}"
                )
            if state["fingerprint"].tobytes() != self.study.fingerprint():
                raise StateError("the event filter's state is from another study")
            self._now, intake.spoilt_until = state["counters"].tolist()
            runs = _records(state, "runs", RUN)
            intake.runs.load(runs, np.array(state["memory"]).reshape(len(runs), intake.equaliser.width))
            intake.holes = _records(state, "holes", HOLE)
            intake.equaliser.load(dict(state))
            self._waiting.add(_records(state, "waiting", REPORT))
        except (KeyError, TypeError, ValueError):
            raise StateError("the event filter's state is corrupt") from None
        return self

    def _look_back(self, live: Flags) -> bool:
        """Retire spent runs. Returns whether the steps missing between runs have ceased to matter."""
        intake, runs = self._intake, self._intake.runs
        older = np.flatnonzero(~runs.newest)
        ends = runs.table["origin"][older + 1] - 1
        missing = ends - runs.table["last"][older]
        short = missing > 0
        if self._events.horizon:  # a total holds the counts of an unset clock too, whatever their dates
            short &= missing * self.study.period < CLOCK_JUMP
        older, ends = older[short], ends[short]
        peaks = np.maximum(runs.table["peak"][older], runs.table["peak"][older + 1])
        faded = bool((ends + intake.equaliser.fade(peaks, reports=False) <= self._now).all())
        spent = runs.spent(live, self._now, intake.equaliser.reach)
        if spent.any():
            intake.spoil(ends[spent[older]], peaks[spent[older]])
            runs.remove(spent)
        return faded


def equaliser_for(events: Events, sigma: float) -> Equaliser:
    return RunningEqualiser(events) if events.horizon else StableEqualiser(events, sigma)


def event_estimate(read: tuple[float, float, float], sources: int, reports: int, complete: bool) -> Estimate:
    """The estimate for what `Equaliser.read` returned."""
    value, variance, misfit = read
    trusted = not misfit > MISFIT_LIMIT
    return Estimate(np.array([value]), np.array([[variance]]), sources, reports, misfit, trusted, complete)


def _records(state: Mapping[str, Records], name: str, dtype: np.dtype[np.void]) -> Records:
    rows = np.zeros(len(state[f"{name}_id"]), dtype)
    for key in dtype.names or ():
        rows[key] = state[f"{name}_{key}"]
    return rows
