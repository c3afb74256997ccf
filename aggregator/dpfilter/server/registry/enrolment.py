"""Who is enrolled and under which study: every process's copy of the log's control entries.

The first "enrol" record for a pseudonym stands, with its `group` if it has one. A reader needs no other
rule: whatever can refuse a device, such as a race for a ticket, is settled before that record is written.
"""

import asyncio
import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpfilter.kinds import kind_of
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Ints
from dpfilter_sdk.study.fingerprint import device_differences

from ..log import Conflict, Kind, Log, records
from ..log.base import MAX_ENTRY, damaged
from ..messages import event
from .devices import Devices, keyed_pseudonyms
from .tickets import Tickets

REVOKED = "was revoked by the operator"  # devices discard their reports on exactly these words
SUSPENDED = "is suspended for now; its reports can be sent later"
LEFT = "has left the study"
BARS = ("", SUSPENDED, LEFT, REVOKED)  # by the code in a device's row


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
        self.token_digests: dict[str, str] = {}  # the last that the log holds, by holder
        self.noise_secret = ""  # of a masked study's aggregator: the first that the log holds
        self.members: dict[int, Member] = {}  # those who enrolled themselves
        self.devices = Devices(records.model_order(study))  # those whom a gateway enrolled
        self.active = 0
        self.tickets, self._tickets_only = Tickets(), tickets_only
        self.erasing: set[int] = set()  # asked for, and not yet done
        self.remains: dict[int, list[str]] = {}  # what each erasure could not remove
        self.closed = -1  # the last closed step that this process knows of
        self.restored = False  # whether this log was ever restored from a copy, and so may lack enrolments
        self.given_up = -1  # masked steps up to this one may have been published from another copy
        self._barred_ahead: dict[int, str] = {}  # revoked or suspended, though not enrolled in this log
        self._log, self._position = log, 0
        self._arriving: list[dict[str, Any]] = []  # "devices" records, which are taken in together
        self._arriving_bytes = 0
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
            event(
                "study.toml is an earlier study, so the log's is used; `admin retune` changes it",
                warning=True,
            )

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

    async def record_all(self, entries: Sequence[bytes]) -> None:
        """Append encoded records, which may reach the log in any order."""
        for at in range(0, len(entries), 128):
            await asyncio.gather(*(self._log.append(Kind.CONTROL, each) for each in entries[at : at + 128]))
        if entries:
            await self.sync()

    def member(self, who: int, key: int = 0) -> Member | None:
        """A participant of either sort. That of a gateway's device is a copy, with one of its sealed keys."""
        if (member := self.members.get(who)) or (row := self.devices.row(who)) < 0:
            return member
        return self._vouched(self.devices.table[row].item(), key)

    def senders(self, reports: records.Rows) -> list[Member]:
        """Who made each of these masked reports, with the key that it used."""
        rows = self.devices.rows(reports["id"])
        vouched = iter(self.devices.table[rows[rows >= 0]].tolist())
        return [
            self.members[who] if row < 0 else self._vouched(next(vouched), key)
            for who, key, row in zip(reports["id"].tolist(), reports["origin"].tolist(), rows, strict=True)
        ]

    def everybody(self) -> Iterator[Member]:
        yield from self.members.values()
        for at in range(0, len(self.devices), 10_000):
            yield from (self._vouched(row, 0) for row in self.devices.table[at : at + 10_000].tolist())

    def _vouched(self, row: tuple[int, float, int, int, int], key: int) -> Member:
        """It has no credential. What names it in every copy of a masked study's log is its sealed key."""
        (who, _, group, model, barred), devices = row, self.devices
        sealed = devices.keys[who][key] if devices.keys else b""
        digest = hashlib.sha256(sealed).hexdigest() if sealed else ""
        return Member(who, digest, devices.models[model], sealed, devices.groups[group], BARS[barred])

    def pseudonyms_of(self, ids: Sequence[bytes]) -> Ints:
        """The pseudonym that a gateway's device of each id has, or would get. `devices.secret` must be set.

        Where an id is a ticket's label, the ticket decides, so that a new ticket makes a new participant.
        But a device that enrolled before tickets were required goes on as it is, and may hold one.
        """
        devices, found = self.devices, keyed_pseudonyms(self.devices.secret, ids)
        if self.tickets.by_label:
            rows = devices.rows(found)
            present = rows >= 0
            present[present] = devices.table["barred"][rows[present]] < BARS.index(LEFT)
            digests = {
                place: ticket.digest.encode()
                for place in np.flatnonzero(~present).tolist()
                if (ticket := self.tickets.latest(ids[place].decode(errors="surrogateescape")))
                and ticket.holder != int(found[place])
            }
            found[list(digests)] = keyed_pseudonyms(devices.secret, digests.values(), b"ticket")
        return found

    def is_barred_ahead(self, device: str) -> bool:
        """Whether an operator has named this id in a restored log, which lacks its enrolment."""
        if not (self._barred_ahead and self.devices.secret) or self.tickets.required:
            return False
        return int(self.pseudonyms_of([device.encode(errors="surrogatepass")])[0]) in self._barred_ahead

    def devices_named(self, ids: Sequence[str]) -> Iterator[Member | None]:
        """The gateway's device that has each id, or None where none is enrolled."""
        rows = np.full(len(ids), -1)
        if len(self.devices):
            rows = self.devices.rows(
                self.pseudonyms_of([each.encode(errors="surrogatepass") for each in ids])
            )
        return (
            None if row < 0 else self._vouched(self.devices.table[row].item(), 0) for row in rows.tolist()
        )

    async def sync(self) -> None:
        """Catch up with all that was in the log when this was called."""
        begun = self._syncs
        async with self._syncing:
            if self._syncs > begun + 1:  # a whole pass has started and ended meanwhile
                return
            try:
                async for entry in self._log.scan(Kind.CONTROL, self._position):
                    try:
                        self._apply(entry.data)
                    except InputError:  # a study that this release cannot use
                        raise
                    except (KeyError, TypeError, ValueError):  # it is of a release without checksums
                        raise damaged(entry.position, entry.kind) from None
                    self._position = entry.position
            finally:
                self._add_devices()
            self._syncs += 1

    async def refresh(self) -> None:
        """Learn what other processes have appended."""
        await self.sync()
        if entry := await self._log.last(Kind.CLOSE):
            self.closed = max(self.closed, records.decode_step(entry.data))

    def _bar(self, who: int, reason: str) -> None:
        """Nothing ends a revocation, and only a revocation follows a leaving."""
        self._add_devices()
        member = self.member(who)
        before = member.barred if member else self._barred_ahead.get(who)
        if before in (LEFT, REVOKED) and reason != REVOKED:
            return
        if member:
            self.active -= not member.gone and reason in (LEFT, REVOKED)
            member.barred = reason
            if who not in self.members:
                self.devices.table["barred"][self.devices.row(who)] = BARS.index(reason)
        else:
            self._barred_ahead[who] = reason

    def _add_devices(self) -> None:
        if not self._arriving:
            return
        new, self._arriving, self._arriving_bytes = self.devices.add(self._arriving), [], 0
        self.active += len(new)
        for who in self._barred_ahead.keys() & new.tolist() if self._barred_ahead else ():
            self._bar(who, self._barred_ahead.pop(who))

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
            case "operator" | "reader" | "gateway" as holder:
                self.token_digests[holder] = record["digest"]
            case "pseudonyms":
                self.devices.secret = self.devices.secret or record["secret"]
            case "devices":
                self._arriving.append(record)
                self._arriving_bytes += len(data)
                if self._arriving_bytes > MAX_ENTRY:
                    self._add_devices()
            case "enrol" if (who := pseudonym(record["digest"])) not in self.members:
                barred = self._barred_ahead.pop(who, "")
                sealed, group = bytes.fromhex(record["sealed"]), record.get("group", "")
                self.members[who] = Member(who, record["digest"], record["model"], sealed, group, barred)
                self.active += not self.members[who].gone
            case "leave" | "revoke" | "erase" as kind:
                self._bar(record["id"], LEFT if kind == "leave" else REVOKED)
                if "last" in record:
                    self.devices.last_steps.setdefault(record["id"], record["last"])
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
