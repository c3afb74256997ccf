"""Who is enrolled, as the log's control records say. No I/O is involved.

The first `Enrol` record for a pseudonym stands, with its `group` if it has one. A reader needs no other
rule: whatever can refuse a device, such as a race for a ticket, is settled before that record is written.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Ints

from ..log import control, records
from ..log.base import MAX_ENTRY
from .devices import Devices, key_numbers, keyed_pseudonyms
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
    streams: int = 0  # open to this process; the log does not hold this

    @property
    def gone(self) -> bool:
        """Whether it is barred for good. One that is suspended keeps its place."""
        return self.barred in (LEFT, REVOKED)


def pseudonym(credential_digest: str) -> int:
    """Random because the credential is, and the same whichever process a device asks."""
    return int(credential_digest[:16], 16) >> 1


class Enrolment:
    def __init__(self, study: Study) -> None:
        self.members: dict[int, Member] = {}  # those who enrolled themselves
        self.devices = Devices(records.model_order(study))  # those whom a gateway enrolled
        self.tickets = Tickets()
        self.active = 0
        self._barred_ahead: dict[int, str] = {}  # revoked or suspended, though not enrolled in this log
        self._arriving: list[control.EnrolDevices] = []  # these are taken in together
        self._arriving_bytes = 0

    def member(self, who: int, key: int = 0) -> Member | None:
        """A participant of either sort. That of a gateway's device is a copy, with one of its sealed keys."""
        if (member := self.members.get(who)) or (row := self.devices.row(who)) < 0:
            return member
        return self._as_member(self.devices.table[row].item(), key)

    def senders(self, reports: records.Rows) -> list[Member]:
        """Who made each of these masked reports, with the key that it used."""
        rows = self.devices.rows(reports["id"])
        devices = iter(self.devices.table[rows[rows >= 0]].tolist())
        return [
            self.members[who] if row < 0 else self._as_member(next(devices), key)
            for who, key, row in zip(reports["id"].tolist(), key_numbers(reports).tolist(), rows, strict=True)
        ]

    def everybody(self) -> Iterator[Member]:
        yield from self.members.values()
        for at in range(0, len(self.devices), 10_000):
            yield from (self._as_member(row, 0) for row in self.devices.table[at : at + 10_000].tolist())

    def _as_member(self, row: tuple[int, int, int, int], key: int) -> Member:
        """It has no credential. What names it in every copy of a masked study's log is its sealed key."""
        (who, group, model, barred), devices = row, self.devices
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
            None if row < 0 else self._as_member(self.devices.table[row].item(), 0) for row in rows.tolist()
        )

    def enrol(self, record: control.Enrol) -> None:
        if (who := pseudonym(record.digest)) not in self.members:
            sealed, barred = bytes.fromhex(record.sealed), self._barred_ahead.pop(who, "")
            self.members[who] = Member(who, record.digest, record.model, sealed, record.group, barred)
            self.active += barred not in (LEFT, REVOKED)

    def bar(self, who: int, reason: str) -> None:
        """Nothing ends a revocation, and only a revocation follows a leaving."""
        self.add_devices()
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

    def queue_devices(self, record: control.EnrolDevices, size: int) -> None:
        """They are enrolled by the next `add_devices`."""
        self._arriving.append(record)
        self._arriving_bytes += size
        if self._arriving_bytes > MAX_ENTRY:
            self.add_devices()

    def add_devices(self) -> None:
        if not self._arriving:
            return
        new, self._arriving, self._arriving_bytes = self.devices.add(self._arriving), [], 0
        self.active += len(new)
        for who in self._barred_ahead.keys() & new.tolist() if self._barred_ahead else ():
            self.bar(who, self._barred_ahead.pop(who))
