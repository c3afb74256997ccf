"""Who is enrolled, and in which group, as arrays that hold a million in 12 MB."""

import struct
from collections.abc import Sequence

import numpy as np

from dpfilter.results.estimate import group_places
from dpfilter_sdk.aliases import Arrays, Flags, Ints

from ..log.control import Enrol, EnrolDevices, Leave, Record, Revoke
from ..registry.devices import decode_devices
from ..registry.enrolment import pseudonym

_PAIR = struct.Struct("<qq")


class Membership:
    """A group is held by a code for its name, since a retuned study may list its groups in another order."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}  # from 1 on; 0 stands for no group
        self._ids, self._groups = np.empty(0, np.int64), np.empty(0, np.int32)  # by id
        self._new = bytearray()  # pairs of id and code that are not in the arrays yet
        self._places: tuple[Sequence[str] | None, Ints] = None, np.empty(0, np.int64)  # of each code
        self._gone, self._going = np.empty(0, np.int64), list[int]()  # left or revoked: sorted, and lately
        self._counts: Ints | None = None  # by code, until the next record
        self.whole = True  # a checkpoint of release 2 has only the members of groups, and no leavers

    def apply(self, record: Record | None) -> None:
        """Records that do not enrol or remove anybody are ignored. To apply one again changes nothing."""
        if isinstance(record, Enrol | EnrolDevices):
            self._enrol(record)
            self._counts = None
        elif isinstance(record, Leave | Revoke):
            self._going.append(record.id)
            self._counts = None

    def _enrol(self, record: Enrol | EnrolDevices) -> None:
        """The first record for a participant stands."""
        if isinstance(record, EnrolDevices):
            ids, codes, _ = decode_devices([record], self._code)
            self._new += np.stack([ids, codes], axis=1).astype("<i8").tobytes()
        else:
            self._new += _PAIR.pack(pseudonym(record.digest), self._code(record.group))
        if len(self._new) > 100_000 * _PAIR.size:
            self._merge()

    def _code(self, name: str) -> int:
        return self._codes.setdefault(name, len(self._codes) + 1) if name else 0

    def places(self, ids: Ints, groups: Sequence[str]) -> Ints:
        """Each participant's place in `groups`, or -1 for none."""
        self._merge()
        self._place_codes(groups)
        if not len(self._ids):
            return np.full(len(ids), -1)
        if np.array_equal(ids, self._ids):
            return self._places[1][self._groups]
        at = np.searchsorted(self._ids, ids).clip(max=len(self._ids) - 1)
        return np.asarray(self._places[1][self._groups[at] * (self._ids[at] == ids)])

    def _place_codes(self, groups: Sequence[str]) -> Ints:
        if self._places[0] is not groups or len(self._places[1]) <= len(self._codes):
            known = group_places(groups)
            self._places = groups, np.array([-1, *(known.get(name, -1) for name in self._codes)], np.int64)
        return self._places[1]

    def gone(self, ids: Ints) -> Flags:
        """Which of these have left or were revoked."""
        self._merge()
        return np.searchsorted(self._gone, ids) < np.searchsorted(self._gone, ids, "right")

    def counts(self) -> Ints:
        """How many are enrolled and not gone, by code. It is the same array until that may have changed."""
        if self._counts is None:
            self._merge()
            at = np.searchsorted(self._ids, self._gone)
            at = at[at < np.searchsorted(self._ids, self._gone, "right")]
            ever, gone = (
                np.bincount(each, minlength=len(self._codes) + 1) for each in (self._groups, self._groups[at])
            )
            self._counts = ever - gone
        return self._counts

    def by_place(self, counts: Ints, groups: Sequence[str]) -> Ints:
        """From `counts`, of now or earlier, to one for each of these groups."""
        places = self._place_codes(groups)[: len(counts)]
        return np.bincount(places + 1, counts, len(groups) + 1)[1:].astype(np.int64)

    def _merge(self) -> None:
        if self._going:
            new, self._going = np.unique(self._going), []
            at = np.searchsorted(self._gone, new)
            absent = at == np.searchsorted(self._gone, new, "right")
            self._gone = np.insert(self._gone, at[absent], new[absent])
        if self._new:
            pairs = np.frombuffer(bytes(self._new), "<i8").reshape(-1, 2)
            ids, first = np.unique(pairs[:, 0], return_index=True)
            codes = pairs[first, 1]
            at = np.searchsorted(self._ids, ids)
            new = at == np.searchsorted(self._ids, ids, "right")
            self._ids = np.insert(self._ids, at[new], ids[new])
            self._groups, self._new = np.insert(self._groups, at[new], codes[new]), bytearray()

    def state(self) -> Arrays:
        self._merge()
        names = np.frombuffer("\n".join(self._codes).encode(), np.uint8)  # a name is one line
        state: Arrays = {"ids": self._ids, "groups": self._groups, "names": names}
        return state | {"gone": self._gone} if self.whole else state

    def restore(self, state: Arrays) -> None:
        self.whole, self._gone = "gone" in state, state.get("gone", self._gone)
        if state:
            names = filter(None, state["names"].tobytes().decode().split("\n"))
            self._codes = {name: code for code, name in enumerate(names, 1)}
            self._ids, self._groups = state["ids"], state["groups"]
