"""Who is present, with arrays of data about each of them, kept dense and in the order of their ids."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Arrays, Flags, Ints

from .saving import saved


class Roster:
    """The last axis of every array is the participant. `ids` is sorted; `heard` is the last report's step.

    The order makes lookup a binary search, and results independent of the order of a step's rows.
    """

    def __init__(self, newcomer: Mapping[str, NDArray[Any]]) -> None:
        self.newcomer = {"ids": np.zeros((), np.int64), "heard": np.zeros((), np.int64), **newcomer}
        self.arrays: Arrays = {k: np.empty((*v.shape, 0), v.dtype) for k, v in self.newcomer.items()}
        self._earliest = 0  # nobody was last heard before this step

    def __len__(self) -> int:
        return len(self.arrays["ids"])

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.arrays[name]

    def find(self, ids: Ints) -> tuple[Ints, Flags]:
        """The place of each id, or where it would be inserted, and whether it is there."""
        known = self["ids"]
        places = np.searchsorted(known, ids)
        if not len(known):
            return places, np.zeros(len(ids), bool)
        return places, known.take(places, mode="clip") == ids

    def admit(self, ids: Ints, step: Ints | int) -> None:
        """Add participants who are not here yet; `ids` is sorted."""
        places = np.searchsorted(self["ids"], ids) + np.arange(len(ids))
        old = np.ones(len(self) + len(ids), bool)
        old[places] = False
        source = np.cumsum(old) - 1
        for name, array in self.arrays.items():
            if array.shape[-1]:
                grown = array.take(source, axis=-1)
                grown[..., places] = self.newcomer[name][..., None]
            else:
                grown = np.repeat(self.newcomer[name][..., None], len(ids), axis=-1)
            self.arrays[name] = grown
        self["ids"][places], self["heard"][places] = ids, step
        self._earliest = int(np.min(step, initial=self._earliest))

    def keep(self, staying: Flags) -> None:
        if not staying.all():
            places = np.flatnonzero(staying)
            for name, array in self.arrays.items():
                self.arrays[name] = array.take(places, axis=-1)

    def forget(self, before: int) -> None:
        """Remove those who were last heard before this step."""
        if self._earliest < before:
            self.keep(self["heard"] >= before)
            self._earliest = int(self["heard"].min()) if len(self) else before

    def without(self, ids: Ints) -> Flags:
        """Flags for everybody but these."""
        places, found = self.find(ids)
        others = np.ones(len(self), bool)
        others[places[found]] = False
        return others

    def chunks(self, size: int) -> list[tuple[slice, Arrays]]:
        """Views of at most `size` participants at a time."""
        count = len(self)
        if 0 < count <= size:
            return [(slice(0, count), self.arrays)]
        pieces = -(-count // size)
        spans = (slice(piece * count // pieces, (piece + 1) * count // pieces) for piece in range(pieces))
        return [(span, {name: array[..., span] for name, array in self.arrays.items()}) for span in spans]

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        count = len(saved(arrays, "ids", (None,)))
        for name, one in self.newcomer.items():
            self.arrays[name] = saved(arrays, name, (*one.shape, count)).astype(one.dtype, copy=False)


def as_ids(ids: ArrayLike | Iterable[int | str]) -> Ints:
    """Integers as they are, and each string as a 64-bit hash of it."""
    if isinstance(ids, str | int | np.integer):
        return np.array([_as_id(ids)], np.int64)
    if isinstance(ids, np.ndarray) and ids.ndim == 1 and ids.dtype.kind in "iu":
        return ids.astype(np.int64, copy=False)
    if not isinstance(ids, Iterable) or getattr(ids, "ndim", 1) != 1:
        raise InputError("ids must be a sequence of integers or strings")
    return np.array([_as_id(one) for one in ids], np.int64)


def _as_id(one: object) -> int:
    if isinstance(one, str):
        digest = hashlib.blake2b(one.encode(errors="surrogatepass"), digest_size=8).digest()
        return int.from_bytes(digest, signed=True)
    if isinstance(one, int | np.integer) and -(2**63) <= int(one) < 2**63:
        return int(one)
    raise InputError(f"an id must be a string or a 64-bit integer, not {one!r}")


def stable_order(ids: Ints) -> Ints:
    """`np.argsort(ids, kind="stable")` by way of numpy's unstable sorts, which are several times as fast."""
    order = np.argsort(ids)
    ordered = ids[order]
    if (differs := ordered[1:] != ordered[:-1]).all():
        return order
    bits = len(ids).bit_length()
    order[1:] |= np.cumsum(differs) << bits  # each id's rank goes above its place
    order.sort()
    return order & ((1 << bits) - 1)


def check_distinct(ordered: Ints) -> None:
    if (ordered[1:] == ordered[:-1]).any():
        raise InputError("an id is listed twice in one step; a participant has one report a step")


def remove(rosters: Iterable[Roster], ids: Ints) -> None:
    for roster in rosters if len(ids) else ():
        roster.keep(roster.without(ids))
