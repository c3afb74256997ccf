"""A masked report that proves its readings to lie within the bounds: one Prio3Sum for each reading.

The report is a nonce, and the aggregator's share of each reading and of its proof. The helper's share is
a seed that it derives from the device's mask key, so nothing is sent to it. Why this hides the reading:

- The aggregator's share is the truth less the seed's expansion. Without the mask key that is a one-time pad,
  as long as no seed is used twice. A seed is an HMAC of the study, the step, the nonce and the reading's
  place.
- The nonce is 16 bytes from the operating system, drawn for this report. With the verification key it fixes
  the one point at which the servers test the proof. The key was fixed first, since its hash is in the
  fingerprint, so neither server can choose that point.
- A proof hides the reading when it is tested at one point, and not at two. In the draft, the nonce does not
  enter the shares, and DAP ties it to them by encrypting the helper's share. Here the seed does that. Under
  any other nonce or step the helper derives an unrelated seed, and so tests a share of nothing.
- The proof's own random number comes from the operating system, and not from the mask key that the helper
  has.

`dpfilter.server.helper.proved` continues the argument for the two servers.
"""

import hmac
import secrets
import struct

from ..proofs.prio3 import NONCE_SIZE, Prio3Sum
from ..study import Study
from ..study.fixed_point import fixed_point, to_word
from .local import bounds_of
from .masked import Masked
from .report import Report


class ProofTerms:
    """What a device and both servers derive from the study, for one model."""

    def __init__(self, study: Study, model: str) -> None:
        self._fingerprint, exponent = study.fingerprint(model), fixed_point(study, model).exponent
        ranges = [(to_word(low, exponent), to_word(high, exponent)) for low, high in bounds_of(study, model)]
        self.lows = [low for low, _ in ranges]  # a measurement is a reading's word less this
        # Prio3 does not bind its largest measurement, but the fingerprint holds all that fixes it.
        self.sums = [
            Prio3Sum(max(high - low, 1), b"dpfilter proof 1" + self._fingerprint + reading.to_bytes(1))
            for reading, (low, high) in enumerate(ranges)
        ]
        self.size = NONCE_SIZE + sum(each.leader_share_size for each in self.sums)  # of a report, in bytes

    def helper_seed(self, key: bytes, step: int, nonce: bytes, reading: int) -> bytes:
        message = b"dpfilter proof seed 1" + self._fingerprint + struct.pack(">q16sB", step, nonce, reading)
        return hmac.digest(key, message, "sha256")


class Proved(Masked):
    def __init__(self, study: Study, model: str, key: bytes, rho: float | None = None) -> None:
        super().__init__(study, model, key, rho)
        self._terms = ProofTerms(study, model)

    def _hide(self, step: int, words: list[int]) -> Report:
        terms, nonce = self._terms, secrets.token_bytes(NONCE_SIZE)
        shares = [
            prio3.shard(word - low, nonce, [terms.helper_seed(self._key, step, nonce, reading)])
            for reading, (prio3, word, low) in enumerate(zip(terms.sums, words, terms.lows, strict=True))
        ]
        return Report(step, (), proof=b"".join([nonce, *shares]))


def proof_size(study: Study, model: str) -> int:
    """The bytes of a report's proof, which are none in a study without proofs."""
    return ProofTerms(study, model).size if study.helper and study.helper.proofs else 0
