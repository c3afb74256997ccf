"""Both servers' parts in checking one step's proofs, and in summing the reports that pass.

The aggregator is Prio3's leader. For each report it sends the nonce and its verifier shares. The helper adds
its own, decides, and returns who failed and its noisy share of each sum. `dpfilter_sdk.mechanisms.proved`
says why one server's share hides a reading. This is why the exchange does too, if either server is honest.

Whatever the reading, an honest proof's verifier is (0, w, w^2 - w). Here w is the wire polynomial at the test
point, and is uniform because of the device's random wire seed. So one verifier says nothing.

- A dishonest helper can add up the verifier, once: the aggregator always tests a report under that report's
  nonce and the one key whose hash is in the study. The helper may then exclude whom it likes and send any
  shares. The aggregator adds its noise in the field, before it reads a sum as signed or compares it with the
  bounds. So all that it does next is a function of a noisy sum, and of what the helper chose.
- A dishonest aggregator learns one bit for each report, and never the helper's verifier share. All it can do
  to a report is add an offset of its choice to the verifier, so the bit is a function of w and that offset.
  It cannot make a report pass for some readings and fail for others. Under another nonce or step the helper's
  share is unrelated to the reading, and so is the bit. It gets one such bit, since `HelperStore` answers
  once.
- The helper sums only what it has itself accepted, each key once, and adds its noise to every sum. Only
  those reports count towards a list's least size, so making the others fail gains the aggregator nothing.

A rejection therefore says that a device or a server misbehaved, and nothing about an honest device's reading.

A device cannot pass with a reading outside the bounds, except with a probability below 2^-56 for each try,
provided that it does not know the verification key and both servers are honest.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dpfilter.proofs import field
from dpfilter.proofs.field import Elements
from dpfilter.proofs.verification import VERIFIER_SHARE_SIZE, Verified, unshard, verify_init
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Flags, Ints
from dpfilter_sdk.mechanisms.proved import ProofTerms
from dpfilter_sdk.proofs.prio3 import LEADER, NONCE_SIZE

from ..messages import event
from .lists import Lists

HELPER = 1

Bytes = NDArray[np.uint8]  # a row for each report


def is_verification_key(study: Study, key: bytes) -> bool:
    return study.helper is not None and hashlib.sha256(key).digest() == study.helper.verification_key_sha256


def warn_if_unproved(study: Study) -> None:
    if study.helper and not study.helper.proofs:
        event(
            "this masked study has no proofs: one faulty device can spoil every sum, and nothing shows "
            "which; a new study with a table from `dpfilter helper init` has them",
            warning=True,
        )


def query_size(readings: int) -> int:
    """The bytes that the aggregator sends for a report: its nonce, and a verifier share for each reading."""
    return NONCE_SIZE + readings * VERIFIER_SHARE_SIZE


def rows_of(data: Bytes) -> list[bytes]:
    return [row.tobytes() for row in data]


class LeaderShares:
    """The aggregator's shares of one model's reports at one step."""

    def __init__(self, terms: ProofTerms, verification_key: bytes, proofs: Bytes) -> None:
        nonces, at = rows_of(proofs[:, :NONCE_SIZE]), NONCE_SIZE
        self._lows, self._pending = np.array(terms.lows, np.int64), []
        for prio3 in terms.sums:
            shares = rows_of(proofs[:, at : (at := at + prio3.leader_share_size)])
            self._pending.append(verify_init(prio3, verification_key, LEADER, nonces, shares))
        verifiers = (np.frombuffer(each.verifier_shares, np.uint8) for each in self._pending)
        self.queries: Bytes = np.hstack(
            [proofs[:, :NONCE_SIZE], *(each.reshape(-1, VERIFIER_SHARE_SIZE) for each in verifiers)]
        )

    def open(self, lists: Lists, accepted: Flags, noise: Ints, theirs: Elements) -> Ints:
        """Each list's noisy sums, in units of the grid. Raises `InputError` if the answer cannot be true."""
        if not field.is_reduced(theirs).all():
            raise InputError("the helper's share is not in the field")
        ours = _noisy_shares([each.confirm(accepted) for each in self._pending], lists, accepted, noise)
        counts = field.from_signed(lists.only(accepted).sizes)[:, None]
        return field.to_signed(unshard([ours, theirs, field.multiply(counts, field.from_signed(self._lows))]))


def helper_answer(
    terms: ProofTerms,
    verification_key: bytes,
    step: int,
    mask_keys: Sequence[bytes],
    queries: Bytes,
    lists: Lists,
    noise: Ints,
) -> tuple[Flags, Elements]:
    """Which reports prove all their readings, and the helper's noisy share of each list's sums of those."""
    nonces, verified = rows_of(queries[:, :NONCE_SIZE]), []
    for reading, prio3 in enumerate(terms.sums):
        seeds = [
            terms.helper_seed(key, step, nonce, reading) for key, nonce in zip(mask_keys, nonces, strict=True)
        ]
        theirs = queries[:, query_size(reading) : query_size(reading + 1)].tobytes()
        verified.append(verify_init(prio3, verification_key, HELPER, nonces, seeds).decide([theirs]))
    accepted = np.all([each.accepted for each in verified], axis=0)
    return accepted, _noisy_shares(verified, lists, accepted, noise)


def _noisy_shares(readings: list[Verified], lists: Lists, accepted: Flags, noise: Ints) -> Elements:
    exact = np.stack([each.aggregate(lists.sizes, accepted) for each in readings], axis=1)
    return field.add(exact, field.from_signed(noise))
