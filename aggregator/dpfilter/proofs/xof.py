"""Field elements from many streams at once."""

from collections.abc import Sequence

import numpy as np

from dpfilter_sdk.proofs import xof
from dpfilter_sdk.proofs.field import ELEMENT_SIZE, MODULUS

from . import field


def read_elements(streams: Sequence[xof.Stream], count: int) -> field.Elements:
    """A column for each stream, with the elements that a device reads from it."""
    vectors = field.decode(b"".join([stream.read(count * ELEMENT_SIZE) for stream in streams]), count)
    for at in np.flatnonzero(~field.is_reduced(vectors)).tolist():
        kept = [word for word in vectors[:, at].tolist() if word < MODULUS]
        vectors[:, at] = kept + xof.read_elements(streams[at], count - len(kept))
    return vectors
