"""Which participant a gateway's id means, however its accents are encoded.

A device enrols under its id's normal form. But a log may hold devices that release 2 enrolled under the very
bytes that they sent. It has only hashes of those, which cannot be normalised. So an id is looked up in each
spelling that it is likely to have had.
"""

import secrets
import unicodedata
from collections.abc import Sequence

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from dpfilter_sdk.aliases import Ints
from dpfilter_sdk.toml_file import is_name

from .enrolment import BARS, LEFT, Enrolment, Member
from .hash_index import HashIndex
from .ticket_text import normal_id

TAGGED = 64  # bytes; ids that are shorter have a tag


class KnownIds:
    """Remembers which device an id meant, which saves spelling and hashing it for each report.

    That holds until the device is gone or a label's tickets change. Only a tag of the id is kept: its
    AES-CBC-MAC, under a key that never leaves this process's memory. Many of those are made at once.
    """

    def __init__(self, enrolment: Enrolment) -> None:
        self._devices, self._tickets = enrolment.devices, enrolment.tickets
        self._encrypt = Cipher(algorithms.AES(secrets.token_bytes(16)), modes.ECB()).encryptor().update
        self._tags, self._index, self._serial = np.zeros(0, np.int64), HashIndex(), self._tickets.serial

    def tags(self, ids: Sequence[bytes]) -> Ints:
        """63 bits and a one, or zero for no tag. CBC-MAC needs one length: zeros and the id's size pad it."""
        sizes, padded = np.fromiter(map(len, ids), np.int64, len(ids)), np.array(ids, f"S{TAGGED}")
        padded.view(np.uint8)[TAGGED - 1 :: TAGGED] = sizes
        state = np.zeros(2 * len(ids), np.int64)
        for block in padded.view("V16").reshape(-1, TAGGED // 16).T:
            state = np.frombuffer(self._encrypt((state ^ block.copy().view(np.int64)).tobytes()), np.int64)
        return np.where(sizes < TAGGED, state[::2] | 1, 0)

    def rows(self, tags: Ints) -> Ints:
        """Each tag's row among the devices, or -1 if its id has to be looked up."""
        if self._serial != self._tickets.serial:
            self._tags, self._index, self._serial = np.zeros(0, np.int64), HashIndex(), self._tickets.serial
        rows = self._index.find(self._tags, tags)
        if len(self._tags):
            rows[self._devices.table["barred"][rows] >= BARS.index(LEFT)] = -1
        return rows

    def remember(self, tags: Ints, rows: Ints) -> None:
        """A device keeps its first tag, so that other spellings of its id take no memory."""
        if (count := len(self._devices)) > len(self._tags):
            self._tags = np.pad(self._tags, (0, count + count // 8 - len(self._tags)))
        rows, first = np.unique(np.where(tags == 0, -1, rows), return_index=True)
        first, rows = first[rows >= 0], rows[rows >= 0]
        new = self._tags[rows] == 0
        self._tags[rows[new]] = tags[first[new]]
        self._index.add(self._tags, rows[new])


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
