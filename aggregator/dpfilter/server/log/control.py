"""The records that CONTROL entries hold: JSON with a "type", then the record's fields in their order.

A field that has its default is left out. A reader skips types and fields that it does not know, since a
later release may have written them. `Registry` applies the records, and `StateMachine` those that bear on
the estimates.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass
from typing import ClassVar, TypeVar, dataclass_transform

from .base import Entry, Kind, damaged

TYPES: dict[str, type["Record"]] = {}


@dataclass_transform(frozen_default=True)
class Record:
    """Each subclass is a frozen dataclass, and `name` is its "type" in the log."""

    name: ClassVar[str]
    keys: ClassVar[frozenset[str]]

    def __init_subclass__(cls, name: str = "") -> None:
        dataclass(frozen=True)(cls)
        cls.name, cls.keys = name, frozenset(vars(cls)["__match_args__"])
        if name:
            TYPES[name] = cls


class StudyText(Record, name="study"):
    text: str


class CalendarUsed(Record, name="calendar"):
    """What was looked up for a study's zone and holidays. It takes the place of any earlier one."""

    source: str  # the digest of that zone and those holidays; under a study with others, it does not apply
    changes: Sequence[int]  # these three as in `Calendar`
    offsets: Sequence[int]
    holidays: Sequence[int]


class InviteToken(Record, name="invite"):
    digest: str


class HolderToken(Record):
    digest: str


class OperatorToken(HolderToken, name="operator"): ...


class ReaderToken(HolderToken, name="reader"): ...


class GatewayToken(HolderToken, name="gateway"): ...


class NoiseSecret(Record, name="noise"):
    secret: str


class PseudonymSecret(Record, name="pseudonyms"):
    secret: str


class Enrol(Record, name="enrol"):
    digest: str  # of the participant's credential
    model: str
    sealed: str  # its sealed key in hex, if the study is masked
    group: str = ""


class EnrolDevices(Record, name="devices"):
    model: str
    groups: Sequence[str]
    ids: str  # in base64, like the next two: an int64 pseudonym for each of a gateway's devices
    places: str  # a uint16 place in `groups` for each
    sealed: str  # a sealed key for each, if the study is masked


class Leave(Record, name="leave"):
    id: int
    last: int | None = None  # the last step of a gateway's device


class Suspend(Record, name="suspend"):
    id: int


class Resume(Record, name="resume"):
    id: int


class Revoke(Record, name="revoke"):
    id: int


class Erase(Revoke, name="erase"):
    """Revokes, and asks for the participant's reports to be removed."""


class Erased(Record, name="erased"):
    ids: Sequence[int]
    remains: Sequence[str] | None = None  # a sentence for each place that may still hold their reports


class Restored(Record, name="restored"):
    first: int  # of the steps that the original of this copy may have closed
    last: int


class Upgraded(Record, name="upgraded"):
    last: int  # of the masked steps that release 1 may have published with other noise


class Probe(Record, name="probe"):
    """Changes nothing. Appending it shows that the log can be written."""


class RequireTickets(Record, name="tickets_only"): ...


class Labels(Record, name="labels"):
    serial: int
    labels: Mapping[str, str]  # by digest, for each ticket that the next record may issue


class IssueTickets(Record, name="tickets"):
    serial: int  # the record counts only if this shows that its writer had seen every earlier change
    tickets: Sequence[tuple[str, str, str | None]]  # digest, group, and the digest of one that it replaces


class Claim(Record, name="claim"):
    ticket: str
    id: int


class Claims(Record, name="claims"):
    claims: Sequence[tuple[int, str]]  # pseudonym and ticket, of devices whose ids are the tickets' labels


class Cancel(Record, name="cancel"):
    ticket: str


class Forget(Record, name="forget"):
    tickets: Sequence[str]  # to withdraw, and to remove the labels of


class Forgotten(Record, name="forgotten"):
    serial: int  # that of the `Forget` whose labels the log is rid of
    remains: Sequence[str]


class ReleaseTickets(Record, name="release"): ...


R = TypeVar("R", bound=Record)
_parse = json.JSONDecoder().raw_decode  # twice as fast as `loads`, whose checks the log has made already


def encode(record: Record) -> bytes:
    fields = {
        key: value for key, value in vars(record).items() if value != getattr(type(record), key, MISSING)
    }
    return json.dumps({"type": record.name, **fields}, separators=(",", ":"), ensure_ascii=False).encode()


def decode(entry: Entry) -> Record | None:
    """None if this release does not know its type."""
    try:
        fields = _parse(entry.data.decode())[0]
        if not (cls := TYPES.get(fields.pop("type"))):
            return None
        if not cls.keys.issuperset(fields):
            fields = {key: fields[key] for key in cls.keys.intersection(fields)}
        return cls(**fields)
    except (AttributeError, KeyError, TypeError, ValueError):  # it is of a release without checksums
        raise damaged(entry.position, entry.kind) from None


def select(cls: type[R], entry: Entry) -> R | None:
    """The entry's record if it is of this very type. Others are not parsed, since most are enrolments."""
    wanted = entry.kind == Kind.CONTROL and entry.data.startswith(b'{"type":"%b"' % cls.name.encode())
    return record if wanted and isinstance(record := decode(entry), cls) else None
