"""What a device says about itself when it enrols."""

import unicodedata
from typing import TYPE_CHECKING

from ..errors import InputError
from ..mechanisms import sealed_key
from ..state.outbox import Outbox
from ..study import Study
from ..toml_file import is_name

if TYPE_CHECKING:
    from .._proto.aggregator_pb2 import EnrolRequest, EnrolResponse

LONGEST_TICKET = 256


def enrolment(study: Study, model: str, outbox: Outbox, group: str, ticket: str) -> "EnrolRequest":
    from .._proto.aggregator_pb2 import EnrolRequest  # a process that only reads studies loads no protobuf

    return EnrolRequest(
        credential=outbox.credential,
        model=model,
        fingerprint=study.fingerprint(model),
        sealed_key=sealed_key(study, model, outbox.mask_key),
        group=group,
        ticket=ticket,
    )


def mismatch(asked: "EnrolRequest", answer: "EnrolResponse") -> str | None:
    """What the app should know of an enrolment that succeeded, but not as it was asked for."""
    if answer.other_ticket:
        return (
            "this state folder enrolled with another ticket, and reports under that one's label until it "
            "is revoked; each device needs a folder of its own, never a copy"
        )
    if asked.group and answer.group != asked.group:
        found = f"the group {answer.group[:60]!r}" if answer.group else "no group"
        return f"this device is in {found}, not in {asked.group!r}, as its ticket or first enrolment says"
    return None


def checked_group(study: Study, group: object) -> str:
    """The group in Unicode's form NFC, or "". If the study lists no groups, the aggregator decides."""
    if group is None:
        return ""
    if not isinstance(group, str) or not is_name(group):
        raise InputError("group must be a name: a short line of printable text")
    name = unicodedata.normalize("NFC", group)
    if study.groups and name not in study.groups:
        some = ", ".join(map(repr, study.groups[:5])) + ", ..." * (len(study.groups) > 5)
        raise InputError(
            f"group must be one of the study's ({some}), not {name!r}; to join a newer one, use the "
            "newer study file with the same state, or a ticket that names the group"
        )
    return name


def checked_ticket(ticket: object) -> str:
    """The ticket without the white space that a file leaves around it, or "". It is never quoted."""
    if ticket is None:
        return ""
    text = ticket.strip() if isinstance(ticket, str) else ""
    if not (0 < len(text) <= LONGEST_TICKET and text.isascii() and text.isprintable()):
        raise InputError("ticket must be the text that `dpfilter admin tickets` printed for this device")
    return text
