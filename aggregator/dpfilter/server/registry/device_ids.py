"""Which participant a gateway's id means, however its accents are encoded.

A device enrols under its id's normal form. But a log may hold devices that release 2 enrolled under the very
bytes that they sent. It has only hashes of those, which cannot be normalised. So an id is looked up in each
spelling that it is likely to have had.
"""

import unicodedata
from collections.abc import Sequence

from dpfilter_sdk.toml_file import is_name

from .enrolment import Enrolment, Member
from .ticket_text import normal_id


def spellings(device: str) -> list[str]:
    """As it was given, in its normal form, and decomposed."""
    if not is_name(normal := normal_id(device)):
        return [device]
    return list(dict.fromkeys([device, normal, unicodedata.normalize("NFD", normal)]))


def as_enrolled(enrolment: Enrolment, ids: Sequence[str]) -> list[str]:
    """Each id in the spelling that its pseudonym is made from, or will be.

    The given spelling comes first, so two devices that are enrolled under two spellings stay apart.
    """
    choices = [spellings(device) for device in ids]
    every = [spelling for some in choices for spelling in some]
    members = dict(zip(every, enrolment.devices_named(every), strict=True))

    def choose(some: list[str]) -> str:
        normal = normal_id(some[0])
        for spelling in some:
            if member := members[spelling]:
                return normal if _is_replaced(enrolment, member, normal) else spelling
        return next(filter(enrolment.is_barred_ahead, some), normal)

    return list(map(choose, choices))


def sent_as_enrolled(enrolment: Enrolment, ids: Sequence[bytes]) -> Sequence[bytes]:
    """The same for a call's ids. Those in ASCII without a space have one spelling, and cost little."""
    if _is_plain(b"".join(ids)):
        return ids
    odd = {each: each.decode(errors="surrogateescape") for each in ids if not _is_plain(each)}
    chosen = dict(zip(odd, as_enrolled(enrolment, list(odd.values())), strict=True))
    return [chosen[each].encode(errors="surrogateescape") if each in chosen else each for each in ids]


def _is_plain(data: bytes) -> bool:
    return data.isascii() and b" " not in data


def _is_replaced(enrolment: Enrolment, member: Member, label: str) -> bool:
    """Whether the device is gone, and a ticket has given its id to another.

    A label's only ticket does not, while it is unused. Release 2 did not tie it to a device of another
    spelling, so it may be older than the revocation, which it must not undo.
    """
    tickets = enrolment.tickets.by_label.get(label)
    if not (member.gone and tickets):
        return False
    holder = tickets[-1].holder
    return holder != member.id and (holder is not None or len(tickets) > 1)
