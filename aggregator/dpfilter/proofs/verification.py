"""Verify a list of reports, and sum those that pass. A bad report raises nothing, and fails alone."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dpfilter_sdk.aliases import Flags, Ints
from dpfilter_sdk.errors import InputError
from dpfilter_sdk.proofs.field import ELEMENT_SIZE
from dpfilter_sdk.proofs.prio3 import LEADER, NONCE_SIZE, Prio3Sum
from dpfilter_sdk.proofs.xof import SEED_SIZE

from . import circuit, field, xof
from .field import Elements

VERIFIER_SHARE_SIZE = circuit.VERIFIER_LENGTH * ELEMENT_SIZE

_CHUNK = 256  # reports at a time, so that the arrays stay in the processor's cache
_REFUSED = 2**64 - 1  # not in the field, so no server accepts a verifier share that holds it


@dataclass(frozen=True, repr=False, eq=False)
class Verified:
    """One server's shares of the reports, and which of them passed."""

    accepted: Flags
    _output_shares: Elements

    def aggregate(self, sizes: Ints | None = None, among: Flags | None = None) -> Elements:
        """This server's share of each list's sum of accepted reports, or of the accepted among those flagged.

        The lists follow each other and have these sizes. By default there is one, of all the reports.
        """
        chosen = self.accepted if among is None else self.accepted & _flags(among, len(self.accepted))
        sizes = np.array([len(chosen)]) if sizes is None else sizes
        if sizes.sum() != len(chosen):
            raise InputError(f"the lists must hold all {len(chosen)} reports")
        return field.run_totals(self._output_shares * chosen, sizes)


@dataclass(frozen=True, repr=False, eq=False)
class Pending:
    """One server's shares of the reports, which cannot be summed until they are decided or confirmed."""

    _servers: int
    _verifiers: Elements
    _output_shares: Elements

    @property
    def verifier_shares(self) -> bytes:
        """One for each report, in order. For a report that this server refuses, every byte is 0xff."""
        return field.encode(self._verifiers)

    def decide(self, others: Sequence[bytes]) -> Verified:
        """Accept the reports whose proofs hold, given the `verifier_shares` of each other server."""
        size = len(self._output_shares) * VERIFIER_SHARE_SIZE
        if [len(shares) for shares in others] != [size] * (self._servers - 1):
            raise InputError(f"each other server must send {size} bytes of verifier shares")
        verifiers, well_formed = self._verifiers, field.is_reduced(self._verifiers)
        for shares in others:
            theirs = field.decode(shares, circuit.VERIFIER_LENGTH)
            well_formed &= field.is_reduced(theirs)
            verifiers = field.add(verifiers, theirs)
        return Verified(well_formed & circuit.decide(verifiers), self._output_shares)

    def confirm(self, accepted: Flags) -> Verified:
        """Take the word of the server that decided. This is for the leader alone."""
        accepted = _flags(accepted, len(self._output_shares))
        if (accepted & ~field.is_reduced(self._verifiers)).any():
            raise InputError("the other server accepted a report that this one refused")
        return Verified(accepted, self._output_shares)


def verify_init(
    prio3: Prio3Sum, key: bytes, server: int, nonces: Sequence[bytes], input_shares: Sequence[bytes]
) -> Pending:
    """Query each report's proof under the verification key. A helper's input shares are its seeds."""
    if len(key) != SEED_SIZE:
        raise InputError(f"a verification key must have {SEED_SIZE} bytes")
    if not 0 <= server < prio3.servers:
        raise InputError(f"the servers are numbered from 0 to {prio3.servers - 1}, so none is {server}")
    if len(nonces) != len(input_shares):
        raise InputError(f"there are {len(nonces)} nonces for {len(input_shares)} input shares")
    sizes = NONCE_SIZE, prio3.leader_share_size if server == LEADER else SEED_SIZE
    whole = [at for at in range(len(nonces)) if (len(nonces[at]), len(input_shares[at])) == sizes]
    verifiers = np.full((circuit.VERIFIER_LENGTH, len(nonces)), _REFUSED, np.uint64)
    output_shares = np.zeros(len(nonces), np.uint64)
    for start in range(0, len(whole), _CHUNK):
        chunk = whole[start : start + _CHUNK]
        shares = _expand(prio3, server, [input_shares[at] for at in chunk])
        streams = [prio3.query_stream(key, nonces[at]) for at in chunk]
        randomness = xof.read_elements(streams, circuit.query_length(prio3.circuit))
        usable = field.is_reduced(shares) & circuit.is_safe_query(prio3.circuit, randomness)
        encoded, proof = np.split(shares.compress(usable, axis=1), [prio3.circuit.bits])
        kept = np.compress(usable, chunk)
        verifiers[:, kept] = circuit.query(prio3.circuit, encoded, proof, randomness.compress(usable, axis=1))
        output_shares[kept] = circuit.truncate(prio3.circuit, encoded)
    return Pending(prio3.servers, verifiers, output_shares)


def unshard(aggregate_shares: Iterable[Elements]) -> Elements:
    """The sums of the measurements, from every server's aggregate shares."""
    return reduce(field.add, aggregate_shares)


def _expand(prio3: Prio3Sum, server: int, input_shares: Sequence[bytes]) -> Elements:
    """A column for each report: this server's share of the bits, and below it that of the proof."""
    bits, proof_length = prio3.circuit.bits, prio3.circuit.proof_length
    if server == LEADER:
        return field.decode(b"".join(input_shares), bits + proof_length)
    encoded = xof.read_elements([prio3.measurement_stream(server, seed) for seed in input_shares], bits)
    proof = xof.read_elements([prio3.proof_stream(server, seed) for seed in input_shares], proof_length)
    return np.concatenate([encoded, proof])


def _flags(flags: Flags, reports: int) -> Flags:
    flags = np.array(flags)
    if flags.shape != (reports,) or (reports and flags.dtype != bool):
        raise InputError(f"expected one true or false for each of {reports} reports")
    return flags.astype(bool)
