"""Every process's copy of the log's control records: the one place that applies them, and appends more.

What they say is kept in parts. Code that only reads is given its part, and code that writes the `Registry`.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from dpfilter.kinds import kind_of
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.study.fingerprint import device_differences

from ..log import Conflict, Entry, Kind, Log, control, records
from ..log.base import damaged
from ..messages import event
from .enrolment import LEFT, REVOKED, SUSPENDED, Enrolment


@dataclass
class CurrentStudy:
    """The study in force, and how far its steps have got."""

    study: Study
    groups: frozenset[str]
    calendar: control.CalendarUsed | None = None  # the last that the log holds
    closed: int = -1  # the last closed step that this process knows of
    given_up: int = -1  # masked steps up to this one may have been published from another copy
    restored: bool = False  # whether this log was ever restored from a copy, and so may lack enrolments


@dataclass(repr=False)
class Secrets:
    invite_digest: str
    token_digests: dict[str, str] = field(default_factory=dict)  # the last that the log holds, by holder
    noise: str = ""  # of a masked study's aggregator: the first that the log holds


@dataclass
class Erasures:
    pending: set[int] = field(default_factory=set)
    remains: dict[int, Sequence[str]] = field(default_factory=dict)  # what each finished one could not remove


def check_compatible(old: Study, new: Study) -> None:
    """Refuse a study under which enrolled devices or stored estimates would mean something else."""
    kept = {
        "models": (sorted(old.model_names), sorted(new.model_names)),
        "estimate.names": (list(old.names), list(new.names)),
        "estimate.statistic": (old.statistic, new.statistic),
    }
    for key, (before, after) in kept.items():
        if before != after:
            raise InputError(f"a running study keeps its {key}: {before!r}, not {after!r}")
    for model in old.model_names:
        if keys := device_differences(old, new, model):
            raise InputError(
                f"the study differs in what devices of model {model!r} use: {', '.join(keys)}; "
                "`dpfilter fit --like STUDY` and `dpfilter new --like STUDY` keep all of that"
            )
    kind_of(new).check_retune(old)


class Registry:
    def __init__(self, log: Log, study: Study, invite_digest: str = "", tickets_only: bool = False) -> None:
        self.current = CurrentStudy(study, frozenset(study.groups))
        self.enrolment, self.secrets, self.erasures = Enrolment(study), Secrets(invite_digest), Erasures()
        self._log, self._position, self._tickets_only = log, 0, tickets_only
        self._studies: set[str] = set()
        self._syncing = asyncio.Lock()
        self._syncs = 0

    async def start(self) -> None:
        """Read the log, and record the folder's study in it if that is new."""
        given, tickets = self.current.study, self.enrolment.tickets
        if not await self._log.last(Kind.CONTROL):
            try:
                await self._append(control.StudyText(given.text), after=0)
            except Conflict:
                event("another process started the log")
        await self.sync()
        if self._tickets_only and not tickets.required:
            await self.record(control.RequireTickets())
        elif tickets.required and not self._tickets_only:
            event("the log says that devices need tickets, so `tickets = false` is ignored", warning=True)
        if given.text not in self._studies:
            await self.retune(given)
            event("retuned to the folder's study")
        elif given.text != self.current.study.text:
            event(
                "study.toml is an earlier study, so the log's is used; `admin retune` changes it",
                warning=True,
            )

    async def retune(self, study: Study) -> None:
        """Append only right after the records checked, or two retunings at once could drop a group."""
        while study.text != self.current.study.text or study.text not in self._studies:
            check_compatible(self.current.study, study)
            with suppress(Conflict):
                await self._append(control.StudyText(study.text), self._position)
            await self.sync()

    async def record(self, record: control.Record) -> None:
        await self._append(record)
        await self.sync()

    async def record_all(self, some: Sequence[control.Record]) -> None:
        """They may reach the log in any order."""
        for at in range(0, len(some), 128):
            await asyncio.gather(*map(self._append, some[at : at + 128]))
        if some:
            await self.sync()

    async def _append(self, record: control.Record, after: int | None = None) -> None:
        await self._log.append(Kind.CONTROL, control.encode(record), after)

    async def sync(self) -> None:
        """Catch up with all that was in the log when this was called."""
        begun = self._syncs
        async with self._syncing:
            if self._syncs > begun + 1:  # a whole pass has started and ended meanwhile
                return
            try:
                async for entry in self._log.scan(Kind.CONTROL, self._position):
                    try:
                        self._apply(entry)
                    except InputError:  # a study that this release cannot use
                        raise
                    except (KeyError, TypeError, ValueError):  # it is of a release without checksums
                        raise damaged(entry.position, entry.kind) from None
                    self._position = entry.position
            finally:
                self.enrolment.add_devices()
            self._syncs += 1

    async def refresh(self) -> None:
        """Learn what other processes have appended."""
        await self.sync()
        if entry := await self._log.last(Kind.CLOSE):
            self.current.closed = max(self.current.closed, records.decode_step(entry.data))

    def _apply(self, entry: Entry) -> None:
        current, enrolment, secrets, erasures = self.current, self.enrolment, self.secrets, self.erasures
        match record := control.decode(entry):
            case control.Enrol():
                enrolment.enrol(record)
            case control.EnrolDevices():
                enrolment.queue_devices(record, len(entry.data))
            case control.Leave(who, last):
                enrolment.tickets.spend(who)
                enrolment.bar(who, LEFT)
                if last is not None:
                    enrolment.devices.last_steps.setdefault(who, last)
            case control.Revoke(who):
                enrolment.tickets.spend(who)
                enrolment.bar(who, REVOKED)
                if isinstance(record, control.Erase):
                    erasures.pending.add(who)
            case control.Suspend(who):
                enrolment.bar(who, SUSPENDED)
            case control.Resume(who):
                enrolment.bar(who, "")
            case control.Erased(ids, remains):
                erasures.pending -= set(ids)
                erasures.remains |= dict.fromkeys(ids, remains or ())
            case control.StudyText(text):
                current.study = Study.loads(text, "the log's study")
                current.groups = frozenset(current.study.groups)
                self._studies.add(text)
            case control.CalendarUsed():
                current.calendar = record
            case control.Restored(last=last):
                current.given_up, current.restored = last, True
                enrolment.tickets.held = enrolment.tickets.required
            case control.Upgraded(last):
                current.given_up = last
            case control.InviteToken(digest):
                secrets.invite_digest = digest
            case control.HolderToken(digest):
                secrets.token_digests[record.name] = digest
            case control.NoiseSecret(secret):
                secrets.noise = secrets.noise or secret
            case control.PseudonymSecret(secret):
                enrolment.devices.secret = enrolment.devices.secret or secret
            case control.Record():
                enrolment.tickets.apply(record)
