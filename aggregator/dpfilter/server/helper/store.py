"""The helper's durable state, and its one rule: one noisy answer for each step of each model.

Why that suffices: a participant's mask for a step enters at most one sum of one answer, at most once,
and each sum carries its own noise, calibrated to hide the participant's whole stream. Whatever lists the
aggregator chooses, it learns at most their noisy sums. A store that has lost an answer refuses to open.

With proofs, the verdicts are part of that answer. Other inputs for an answered step are refused before any
proof is looked at, and no verdict leaves until it is durable.
"""

import hashlib
import os
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from dpfilter_sdk import DpfilterError, InputError, Study
from dpfilter_sdk.aliases import Flags, Ints
from dpfilter_sdk.mechanisms import masking, noise
from dpfilter_sdk.mechanisms.proved import ProofTerms
from dpfilter_sdk.storage import open_database, private_file, transaction
from dpfilter_sdk.study.fixed_point import fixed_point

from .limits import NO_LIMITS, ListLimits
from .lists import Lists
from .proved import Bytes, helper_answer

FORMAT = 1
HANDLE_BYTES = 16

_SCHEMA = """
CREATE TABLE identity (private_key BLOB NOT NULL);
CREATE TABLE keys (
    fingerprint BLOB, handle BLOB, key BLOB NOT NULL, PRIMARY KEY (fingerprint, handle)
) WITHOUT ROWID;
CREATE TABLE answers (
    fingerprint BLOB, step INTEGER, listed BLOB NOT NULL, masks BLOB NOT NULL, PRIMARY KEY (fingerprint, step)
) WITHOUT ROWID
"""


class AlreadyAnswered(DpfilterError):
    """The step was answered for another list."""


@dataclass(frozen=True)
class Answer:
    unknown: Sequence[int] = ()
    excluded: Sequence[int] = ()
    words: Sequence[int] = ()  # for each reading of each list: the masks less noise, or the share plus noise


@dataclass(frozen=True, repr=False)
class _Selection:
    """The keys that a request names, each once."""

    keys: list[bytes]
    lists: Lists  # of those keys
    kept: Flags  # for each place in the request, whether its key is among them


def handle_of(sealed_key: bytes) -> bytes:
    return hashlib.sha256(sealed_key).digest()[:HANDLE_BYTES]


def server_noise(study: Study, model: str, sums: int) -> Ints:
    """The helper's full noise for each reading of each sum, in units of the grid."""
    point, width = fixed_point(study, model), len(study.readings(model))
    drawn = [noise.gaussian(0, point.sigma, point.exponent) for _ in range(sums * width)]
    return np.array(drawn, np.int64).reshape(sums, width)


def _digest(lists: list[list[bytes]]) -> bytes:
    """Names the keys of each list, in any order. That of one list is what release 1 stored."""
    each = [hashlib.sha256(b"".join(sorted(keys))).digest() for keys in lists]
    return each[0] if len(each) == 1 else hashlib.sha256(b"".join([b"lists", *each])).digest()


def _check_disjoint(handles: list[bytes], lists: Lists) -> None:
    if len(lists) > 1 and sum(len(set(each)) for each in lists.split(handles)) > len(set(handles)):
        raise InputError("the lists overlap: a participant may be in one sum only")


class HelperStore:
    """Not thread-safe: the daemon calls it from one thread."""

    def __init__(self, path: Path, limits: ListLimits = NO_LIMITS, *, create: bool = False) -> None:
        self._limits = limits
        with ExitStack() as opened:
            self._db = opened.enter_context(closing(open_database(path, _SCHEMA, FORMAT)))
            self._tally = private_file(path.with_suffix(".count"))
            opened.callback(os.close, self._tally)
            if create:
                key = X25519PrivateKey.generate().private_bytes_raw()
                self._db.execute("INSERT INTO identity VALUES (?)", (key,))
            row = self._db.execute("SELECT private_key FROM identity").fetchone()
            self._answered: int = self._db.execute("SELECT count(*) FROM answers").fetchone()[0]
            whole = self._db.execute("PRAGMA quick_check(1)").fetchone()[0] == "ok"
            # SQLite ignores a damaged write-ahead log, so a second file keeps count of the answers.
            if not row or not whole or self._answered < int.from_bytes(os.pread(self._tally, 8, 0)):
                raise sqlite3.DatabaseError("it is corrupt, and might answer a step twice; start a new study")
            self._opened = opened.pop_all()
        self._private: bytes = row[0]
        self.public_key = X25519PrivateKey.from_private_bytes(self._private).public_key().public_bytes_raw()
        self._keys: dict[bytes, dict[bytes, bytes]] = {}

    def _known(self, fingerprint: bytes) -> dict[bytes, bytes]:
        """Keys by handle; an empty key is one that did not open."""
        if fingerprint not in self._keys:
            rows = self._db.execute("SELECT handle, key FROM keys WHERE fingerprint = ?", (fingerprint,))
            self._keys[fingerprint] = dict(rows)
        return self._keys[fingerprint]

    def register(self, study: Study, model: str, sealed_keys: Sequence[bytes]) -> None:
        fingerprint = study.fingerprint(model)
        known = self._known(fingerprint)
        opened = {
            handle: masking.unseal(sealed, self._private, fingerprint) or b""
            for sealed in sealed_keys
            if (handle := handle_of(sealed)) not in known
        }
        with transaction(self._db):
            rows = ((fingerprint, handle, key) for handle, key in opened.items())
            self._db.executemany("INSERT OR IGNORE INTO keys VALUES (?, ?, ?)", rows)
        known.update(opened)

    def unmask(self, study: Study, model: str, step: int, handles: list[bytes], lists: Lists) -> Answer:
        fingerprint = study.fingerprint(model)
        chosen = self._select(fingerprint, handles, lists)
        if isinstance(chosen, Answer):
            return chosen

        def noisy_masks() -> bytes:
            drawn = server_noise(study, model, len(lists)).view(np.uint64)
            masks = chosen.lists.totals(masking.masks(chosen.keys, fingerprint, step, drawn.shape[1]))
            return self._limits.withhold(study, chosen.lists, masks - drawn).astype("<u8").tobytes()

        stored = self._once(fingerprint, step, _digest(chosen.lists.split(chosen.keys)), noisy_masks)
        return Answer((), np.flatnonzero(~chosen.kept).tolist(), np.frombuffer(stored, "<u8").tolist())

    def verify(
        self,
        study: Study,
        model: str,
        step: int,
        handles: list[bytes],
        lists: Lists,
        queries: Bytes,
        key: bytes,
    ) -> Answer:
        """What is stored is the noisy shares, and after them the places of the keys whose proofs failed."""
        fingerprint, terms = study.fingerprint(model), ProofTerms(study, model)
        chosen = self._select(fingerprint, handles, lists)
        if isinstance(chosen, Answer):
            return chosen
        queries = queries[chosen.kept]

        def shares_and_failures() -> bytes:
            drawn = server_noise(study, model, len(lists))
            accepted, shares = helper_answer(terms, key, step, chosen.keys, queries, chosen.lists, drawn)
            shares = self._limits.withhold(study, chosen.lists.only(accepted), shares)
            return shares.astype("<u8").tobytes() + np.flatnonzero(~accepted).astype("<u8").tobytes()

        inputs = chosen.lists.sizes.astype("<i8").tobytes(), b"".join(chosen.keys), queries.tobytes()
        asked = hashlib.sha256(b"".join([hashlib.sha256(each).digest() for each in inputs])).digest()
        stored = np.frombuffer(self._once(fingerprint, step, asked, shares_and_failures), "<u8")
        shares, failed = np.split(stored, [len(lists) * len(terms.sums)])
        excluded = np.union1d(np.flatnonzero(~chosen.kept), np.flatnonzero(chosen.kept)[failed])
        return Answer((), excluded.tolist(), shares.tolist())

    def _select(self, fingerprint: bytes, handles: list[bytes], lists: Lists) -> _Selection | Answer:
        """Or, if some handles are not registered, the answer that says which."""
        _check_disjoint(handles, lists)
        listed = list(map(self._known(fingerprint).get, handles))
        if None in listed:
            return Answer(unknown=[place for place, key in enumerate(listed) if key is None])
        # By the key itself, so that two names for one key count once, in whichever lists they are. Only
        # the helper can tell that they are one, so refusing them would let a device stop every step.
        places: dict[bytes, int] = {}
        kept = np.array(
            [bool(key and places.setdefault(key, at) == at) for at, key in enumerate(listed)], bool
        )
        return _Selection(list(places), lists.only(kept), kept)

    def _once(self, fingerprint: bytes, step: int, asked: bytes, answer: Callable[[], bytes]) -> bytes:
        """The step's one answer, which is durable before it is given. `asked` is a digest of the question."""
        with transaction(self._db):
            query = "SELECT listed, masks FROM answers WHERE fingerprint = ? AND step = ?"
            row = self._db.execute(query, (fingerprint, step)).fetchone()
            if new := row is None:
                row = asked, answer()
                self._db.execute("INSERT INTO answers VALUES (?, ?, ?, ?)", (fingerprint, step, *row))
        if new:
            self._answered += 1
            os.pwrite(self._tally, self._answered.to_bytes(8), 0)
        if row[0] != asked:
            raise AlreadyAnswered(f"step {step} has been answered for another list")
        return bytes(row[1])

    def close(self) -> None:
        self._opened.close()
