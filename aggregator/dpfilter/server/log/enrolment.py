"""Who is enrolled and under which study: every process's copy of the log's control entries.

The first "enrol" record for a pseudonym stands, with its `group` if it has one. A reader needs no other
rule: whatever can refuse a device, such as a race for a ticket, is settled before that record is written.
"""

import asyncio
import json
from contextlib import suppress
from dataclasses import dataclass

from dpfilter.kinds import kind_of
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.study.fingerprint import device_differences

from ..messages import event
from . import Conflict, Kind, Log, records
from .tickets import Tickets

REVOKED = "was revoked by the operator"  # devices discard their reports on exactly these words
SUSPENDED = "is suspended for now; its reports can be sent later"
LEFT = "has left the study"


@dataclass(slots=True)
class Member:
    id: int
    digest: str  # of its credential
    model: str
    sealed_key: bytes
    group: str = ""  # empty if it is in none
    barred: str = ""  # why it may not report
    # This process's own accounts, for the limits. They are not in the log.
    streams: int = 0
    paid_until: float = 0.0

    @property
    def gone(self) -> bool:
        """Whether it is barred for good. One that is suspended keeps its place."""
        return self.barred in (LEFT, REVOKED)


def pseudonym(credential_digest: str) -> int:
    """Random because the credential is, and the same whichever process a device asks."""
    return int(credential_digest[:16], 16) >> 1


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


class Enrolment:
    def __init__(self, log: Log, study: Study, invite_digest: str = "", tickets_only: bool = False) -> None:
        self.study, self.invite_digest = study, invite_digest
        self.groups = frozenset(study.groups)
        self.operator_digest = ""  # the last that the log holds
        self.noise_secret = ""  # of a masked study's aggregator: the first that the log holds
        self.members: dict[int, Member] = {}
        self.active = 0
        self.tickets, self._tickets_only = Tickets(), tickets_only
        self.erasing: set[int] = set()  # asked for, and not yet done
        self.remains: dict[int, list[str]] = {}  # what each erasure could not remove
        self.closed = -1  # the last closed step that this process knows of
        self.restored = False  # whether this log was ever restored from a copy, and so may lack enrolments
        self.given_up = -1  # masked steps up to this one may have been published from another copy
        self._barred_ahead: dict[int, str] = {}  # revoked or suspended, though not enrolled in this log
        self._log, self._position = log, 0
        self._studies: set[str] = set()
        self._syncing = asyncio.Lock()
        self._syncs = 0

    async def start(self) -> None:
        """Read the log, and record the folder's study in it if that is new."""
        given = self.study
        if not await self._log.last(Kind.CONTROL):
            try:
                await self._log.append(Kind.CONTROL, records.control("study", text=given.text), after=0)
            except Conflict:
                event("another process started the log")
        await self.sync()
        if self._tickets_only and not self.tickets.required:
            await self.record("tickets_only")
        elif self.tickets.required and not self._tickets_only:
            event("the log says that devices need tickets, so `tickets = false` is ignored", warning=True)
        if given.text not in self._studies:
            await self.retune(given)
            event("retuned to the folder's study")
        elif given.text != self.study.text:
            event("the folder's study is an older one; the log's is used", warning=True)

    async def retune(self, study: Study) -> None:
        """Append only right after the records checked, or two retunings at once could drop a group."""
        while study.text != self.study.text or study.text not in self._studies:
            check_compatible(self.study, study)
            with suppress(Conflict):
                await self._log.append(
                    Kind.CONTROL, records.control("study", text=study.text), self._position
                )
            await self.sync()

    async def record(self, kind: str, **fields: object) -> None:
        await self._log.append(Kind.CONTROL, records.control(kind, **fields))
        await self.sync()

    async def sync(self) -> None:
        """Catch up with all that was in the log when this was called."""
        begun = self._syncs
        async with self._syncing:
            if self._syncs > begun + 1:  # a whole pass has started and ended meanwhile
                return
            async for entry in self._log.scan(Kind.CONTROL, self._position):
                self._apply(entry.data)
                self._position = entry.position
            self._syncs += 1

    async def refresh(self) -> None:
        """Learn what other processes have appended."""
        await self.sync()
        if entry := await self._log.last(Kind.CLOSE):
            self.closed = max(self.closed, records.decode_step(entry.data))

    def _bar(self, who: int, reason: str) -> None:
        """Nothing ends a revocation, and only a revocation follows a leaving."""
        member = self.members.get(who)
        before = member.barred if member else self._barred_ahead.get(who)
        if before in (LEFT, REVOKED) and reason != REVOKED:
            return
        if member:
            self.active -= not member.gone and reason in (LEFT, REVOKED)
            member.barred = reason
        else:
            self._barred_ahead[who] = reason

    def _apply(self, data: bytes) -> None:
        record = json.loads(data)
        self.tickets.apply(record)
        match record["type"]:
            case "study":
                self.study = Study.loads(record["text"], "the log's study")
                self.groups = frozenset(self.study.groups)
                self._studies.add(record["text"])
            case "invite":
                self.invite_digest = record["digest"]
            case "noise":
                self.noise_secret = self.noise_secret or record["secret"]
            case "operator":
                self.operator_digest = record["digest"]
            case "enrol" if (who := pseudonym(record["digest"])) not in self.members:
                barred = self._barred_ahead.pop(who, "")
                sealed, group = bytes.fromhex(record["sealed"]), record.get("group", "")
                self.members[who] = Member(who, record["digest"], record["model"], sealed, group, barred)
                self.active += not self.members[who].gone
            case "leave" | "revoke" | "erase" as kind:
                self._bar(record["id"], LEFT if kind == "leave" else REVOKED)
                if kind == "erase":
                    self.erasing.add(record["id"])
            case "suspend" | "resume" as kind:
                self._bar(record["id"], SUSPENDED if kind == "suspend" else "")
            case "erased":
                self.erasing -= set(record["ids"])
                self.remains |= dict.fromkeys(record["ids"], record.get("remains", []))
            case "restored" | "upgraded" as kind:
                self.restored |= kind == "restored"
                self.given_up = record["last"]
