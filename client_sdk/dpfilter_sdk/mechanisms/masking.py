"""The arithmetic of masked sums, common to the device, the helper and the aggregator.

A device sends `fixed_point(y) + PRF(key, step)` modulo 2**64, and seals its key to the helper. The
primitives are HPKE (RFC 9180: X25519, HKDF-SHA256, AES-128-GCM) and HMAC-SHA256, from
`cryptography`, which is imported only when a masked study runs.
"""

import struct
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..errors import StudyError

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.hpke import Suite

KEY_BYTES = 32
SEALED_BYTES = 80


def masks(keys: Iterable[bytes], fingerprint: bytes, step: int, width: int) -> NDArray[np.uint64]:
    """Each key's mask for one step, in a row of `width` words.

    The fingerprint names the study and the model, and each component has its own 8 bytes of output,
    so no mask is used twice.
    """
    from cryptography.hazmat.primitives import hashes, hmac

    blocks, sha256 = -(-width // 4), hashes.SHA256()
    inputs = [b"dpfilter mask 1" + fingerprint + struct.pack(">qI", step, block) for block in range(blocks)]
    stream = bytearray()
    for key in keys:
        for message in inputs:
            prf = hmac.HMAC(key, sha256)
            prf.update(message)
            stream += prf.finalize()
    return np.frombuffer(stream, ">u8").reshape(-1, 4 * blocks)[:, :width].astype(np.uint64)


def seal(key: bytes, public_key: bytes, fingerprint: bytes) -> bytes:
    """Encrypt a mask key to the helper, for this study and model alone."""
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey

    try:
        return _suite().encrypt(key, X25519PublicKey.from_public_bytes(public_key), info=_info(fingerprint))
    except ValueError:
        raise StudyError("helper.public_key is not a usable X25519 key") from None


def unseal(sealed: bytes, private_key: bytes, fingerprint: bytes) -> bytes | None:
    """The mask key, or None if it was not sealed to this helper for this study and model."""
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    # HMAC pads short keys with zeros, so keys of other lengths could be one key under two names.
    if len(sealed) != SEALED_BYTES:
        return None
    try:
        private = X25519PrivateKey.from_private_bytes(private_key)
        return _suite().decrypt(sealed, private, info=_info(fingerprint))
    except (InvalidTag, ValueError):
        return None


def _info(fingerprint: bytes) -> bytes:
    return b"dpfilter mask key 1" + fingerprint


def _suite() -> "Suite":
    from cryptography.hazmat.primitives import hpke

    return hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_128_GCM)
