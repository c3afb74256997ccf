"""Prio3Sum's parameters, the randomness that each party derives, and a device's sharding."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ..errors import InputError
from . import field, xof
from .circuit import Circuit

NONCE_SIZE = 16
LEADER = 0  # the server that gets a share in full. The helpers, numbered from 1, each get a seed

_TAG = bytes([18, 0, 0, 0, 0, 2])  # the draft's VERSION, the class of VDAFs, and Prio3Sum's identifier
_MEASUREMENT_SHARE, _PROOF_SHARE, _PROVE_RANDOMNESS, _QUERY_RANDOMNESS = 1, 2, 4, 5
_PROOFS = b"\x01"
_MAX_CONTEXT = 2**16 - 1 - len(_TAG) - 2


@dataclass(frozen=True)
class Prio3Sum:
    """A sum of integers from 0 to `max_measurement`. A report verifies only under its own `context`."""

    max_measurement: int
    context: bytes
    servers: int = 2

    def __post_init__(self) -> None:
        if not isinstance(self.max_measurement, int) or not 0 < self.max_measurement < field.MODULUS:
            raise InputError(f"the largest measurement must be an integer from 1 to {field.MODULUS - 1}")
        if len(self.context) > _MAX_CONTEXT:
            raise InputError(f"a proof's context must have at most {_MAX_CONTEXT} bytes")
        if not 2 <= self.servers <= 255:
            raise InputError(f"proofs need from 2 to 255 servers, not {self.servers}")
        xof.turboshake128()  # so that a missing extra is named before there is a measurement to lose

    @cached_property
    def circuit(self) -> Circuit:
        return Circuit(self.max_measurement)

    @property
    def leader_share_size(self) -> int:
        """In bytes."""
        return (self.circuit.bits + self.circuit.proof_length) * field.ELEMENT_SIZE

    def shard(self, measurement: int, nonce: bytes, helper_seeds: Sequence[bytes]) -> bytes:
        """The leader's input share. Each helper's input share is its seed, and the public share is empty.

        Never use a seed twice in one context: the leader could subtract one share from the other.
        As in the draft, the nonce does not enter the shares. It chooses where the servers test the proof.
        """
        if len(nonce) != NONCE_SIZE:
            raise InputError(f"a nonce must have {NONCE_SIZE} bytes")
        if [len(seed) for seed in helper_seeds] != [xof.SEED_SIZE] * (self.servers - 1):
            raise InputError(f"each helper needs one seed of {xof.SEED_SIZE} bytes")
        if not isinstance(measurement, int) or not 0 <= measurement <= self.max_measurement:
            raise InputError(f"a measurement must be an integer from 0 to {self.max_measurement}")
        # The caller cannot supply this seed, since a helper that knew it could solve for the bits.
        prove_seed = secrets.token_bytes(xof.SEED_SIZE)
        (wire_seed,) = xof.read_elements(self._stream(prove_seed, _PROVE_RANDOMNESS, _PROOFS), 1)
        encoded = self.circuit.encode(measurement)
        share = encoded + self.circuit.prove(encoded, wire_seed)
        for helper, seed in enumerate(helper_seeds, 1):
            theirs = xof.read_elements(self.measurement_stream(helper, seed), self.circuit.bits)
            theirs += xof.read_elements(self.proof_stream(helper, seed), self.circuit.proof_length)
            share = [(x - y) % field.MODULUS for x, y in zip(share, theirs, strict=True)]
        return field.encode(share)

    def measurement_stream(self, helper: int, seed: bytes) -> xof.Stream:
        return self._stream(seed, _MEASUREMENT_SHARE, helper.to_bytes(1))

    def proof_stream(self, helper: int, seed: bytes) -> xof.Stream:
        return self._stream(seed, _PROOF_SHARE, _PROOFS + helper.to_bytes(1))

    def query_stream(self, verification_key: bytes, nonce: bytes) -> xof.Stream:
        return self._stream(verification_key, _QUERY_RANDOMNESS, _PROOFS + nonce)

    def _stream(self, seed: bytes, usage: int, binder: bytes) -> xof.Stream:
        return xof.new_stream(seed, _TAG + usage.to_bytes(2) + self.context, binder)
