"""The draft's XofTurboShake128, which expands a seed into field elements."""

import struct
from collections.abc import Callable
from functools import cache
from typing import Protocol

from ..errors import InputError
from .field import ELEMENT_SIZE, MODULUS

SEED_SIZE = 32


class Stream(Protocol):
    def read(self, length: int, /) -> bytes: ...


@cache
def turboshake128() -> Callable[..., Stream]:
    try:
        from Crypto.Hash import TurboSHAKE128
    except ImportError:
        raise InputError("proofs need the `proofs` extra: pip install 'dpfilter-sdk[proofs]'") from None
    return TurboSHAKE128.new


def new_stream(seed: bytes, tag: bytes, binder: bytes) -> Stream:
    """The endless output for a seed, a domain separation tag and a binder string."""
    message = b"".join((len(tag).to_bytes(2, "little"), tag, len(seed).to_bytes(1), seed, binder))
    return turboshake128()(domain=1, data=message)


def read_elements(stream: Stream, count: int) -> list[int]:
    """The stream's next words that lie in the field. About one word in 2**32 does not, and is skipped."""
    elements: list[int] = []
    while missing := count - len(elements):
        words = struct.unpack(f"<{missing}Q", stream.read(missing * ELEMENT_SIZE))
        elements += [word for word in words if word < MODULUS]
    return elements
