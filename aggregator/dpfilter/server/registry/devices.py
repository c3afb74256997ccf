"""The participants that gateways have enrolled, in columns of about 30 bytes a device. No I/O is involved.

The first `EnrolDevices` record for a pseudonym stands. A later one can only add a sealed key, for a device
that has lost its state. Keys are numbered in the log's order.

Devices' ids are never stored. A pseudonym is a hash of the id, under the secret of the first
`PseudonymSecret` record.
"""

import hashlib
from base64 import b64encode
from binascii import a2b_base64
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Flags, Ints
from dpfilter_sdk.mechanisms.masking import SEALED_BYTES

from ..log import records
from ..log.base import MAX_ENTRY
from ..log.control import EnrolDevices, encode
from .hash_index import HashIndex

_ROW = np.dtype([("id", "i8"), ("group", "u4"), ("model", "u1"), ("barred", "u1")])


class Newcomer(NamedTuple):
    id: int
    group: str
    sealed_key: bytes


def keyed_pseudonyms(secret: str, ids: Iterable[bytes], purpose: bytes = b"device") -> Ints:
    """Keyed BLAKE2b, cut to 63 bits. Without the secret, nobody can tell which id has which pseudonym."""
    keyed, hashes = hashlib.blake2b(key=bytes.fromhex(secret), digest_size=8, person=purpose).copy, []
    for each in ids:
        (state := keyed()).update(each)
        hashes.append(state.digest())
    return np.array(np.frombuffer(b"".join(hashes), "<u8") >> np.uint64(1), np.int64)


def key_numbers(reports: records.Rows) -> Ints:
    """Which of its sender's keys masked each report. It is a view of the bytes that event studies use too."""
    return reports["origin"]


def device_records(model: str, newcomers: Sequence[Newcomer]) -> Iterator[EnrolDevices]:
    """As many records as it takes for each to fit in an entry."""
    ids, groups, keys = zip(*newcomers, strict=True)
    places = {name: place for place, name in enumerate(dict.fromkeys(groups))}
    columns = {
        "ids": np.array(ids, "<i8").tobytes(),
        "places": np.array([places[name] for name in groups], "<u2").tobytes(),
        "sealed": b"".join(keys),
    }
    texts = {name: b64encode(column).decode() for name, column in columns.items()}
    if len(encode(record := EnrolDevices(model, list(places), **texts))) <= MAX_ENTRY:
        yield record
    else:
        yield from device_records(model, newcomers[: len(ids) // 2])
        yield from device_records(model, newcomers[len(ids) // 2 :])


def decode_devices(some: Sequence[EnrolDevices], code: Callable[[str], int]) -> tuple[Ints, Ints, Ints]:
    """Of all these records: the pseudonyms, the `code` of each one's group, and how many each record has."""
    ids, places = [a2b_base64(each.ids) for each in some], [a2b_base64(each.places) for each in some]
    counts, names = np.array(list(map(len, ids))) // 8, np.array([len(record.groups) for record in some])
    codes = np.array([code(name) for record in some for name in record.groups])
    at = np.frombuffer(b"".join(places), "<u2") + np.repeat(names.cumsum() - names, counts)
    return np.frombuffer(b"".join(ids), "<i8"), codes[at], counts


class Devices:
    def __init__(self, models: list[str]) -> None:
        self.secret = ""
        self.models = models
        self.groups: list[str] = []  # by code
        self.keys: dict[int, list[bytes]] = {}  # masked studies: each device's sealed keys
        self.first_holders: dict[bytes, int] = {}  # who showed each sealed key first
        self.last_steps: dict[int, int] = {}  # of those who left
        self._codes: dict[str, int] = {}
        self._table, self._count = np.zeros(0, _ROW), 0
        self._index = HashIndex()

    def __len__(self) -> int:
        return self._count

    @property
    def table(self) -> records.Rows:
        """A row for each device, in the order of enrolment. `add` may replace it."""
        return self._table[: self._count]

    def rows(self, ids: Ints) -> Ints:
        """Each pseudonym's row, or -1."""
        return self._index.find(self._table["id"], ids)

    def row(self, who: int) -> int:
        return int(self.rows(np.array([who]))[0]) if self._count else -1

    def number_keys(self, ids: Ints, keys: Iterable[bytes]) -> Ints:
        """The number that each of these devices' keys has, or -1 for one that it lacks."""
        held = zip((self.keys.get(who, ()) for who in ids.tolist()), keys, strict=True)
        return np.array([own.index(key) if key in own else -1 for own, key in held], np.int64)

    def add(self, some: Sequence[EnrolDevices]) -> Ints:
        """Take these records, and return the pseudonyms that are new. Many at once cost far less."""
        ids, groups, counts = decode_devices(some, self._code)
        models = np.repeat([self.models.index(record.model) for record in some], counts)
        new: Flags = np.zeros(len(ids), bool)
        new[np.unique(ids, return_index=True)[1]] = True
        new &= self.rows(ids) < 0
        self._append(ids[new], groups[new], models[new])
        sealed = b"".join([a2b_base64(record.sealed) for record in some])
        for who, at in zip(ids.tolist() if sealed else (), range(0, len(sealed), SEALED_BYTES), strict=True):
            if (key := sealed[at : at + SEALED_BYTES]) not in (keys := self.keys.setdefault(who, [])):
                keys.append(key)
                self.first_holders.setdefault(key, who)
        return ids[new]

    def _code(self, group: str) -> int:
        if group not in self._codes:
            self._codes[group] = len(self.groups)
            self.groups.append(group)
        return self._codes[group]

    def _append(self, ids: Ints, groups: Ints, models: Ints) -> None:
        start, end = self._count, self._count + len(ids)
        if end > len(self._table):
            self._table = np.concatenate([self.table, np.zeros(len(ids) + end // 4, _ROW)])
        added, self._count = self._table[start:end], end
        added["id"], added["group"], added["model"] = ids, groups, models
        self._index.add(self._table["id"], np.arange(start, end))
