"""A masked report: clip a reading, then add a one-time mask."""

import math
import struct
from collections.abc import Sequence

from ..errors import InputError, StateError
from ..study import Study
from ..study.calibration import as_double
from ..study.fixed_point import fixed_point, to_word
from . import masking
from .local import bounds_of, clip
from .report import Mechanism, Report


class Masked(Mechanism):
    """A one-time pad on the fixed-point reading. The two servers add the noise, to the sum.

    The memory counts the reports, since the servers' noise pays for rounding only up to the horizon.
    """

    sigma = 0.0

    def __init__(self, study: Study, model: str, key: bytes, rho: float | None = None) -> None:
        assert study.helper
        if rho is not None and as_double(rho) != study.models[model].rho:
            raise InputError(
                "in a masked study the servers add the noise, so a device cannot choose rho; leave it out"
            )
        self.exponent = fixed_point(study, model).exponent
        self._bounds, self._horizon = bounds_of(study, model), study.helper.horizon
        self._key, self._fingerprint = key, study.fingerprint(model)

    def release(
        self, step: int, reading: Sequence[float], memory: bytes, free_since: int
    ) -> tuple[list[Report], bytes]:
        count = int.from_bytes(memory)
        if count >= self._horizon:
            raise StateError(
                f"this participant has reached the study's horizon of {self._horizon} reports; "
                "more need a new study"
            )
        if not all(map(math.isfinite, reading)):
            return [], memory  # a sum has no place for a missing component
        words = [
            to_word(clip(y, low, high), self.exponent)
            for y, (low, high) in zip(reading, self._bounds, strict=True)
        ]
        return [self._hide(step, words)], (count + 1).to_bytes(8)

    def _hide(self, step: int, words: list[int]) -> Report:
        masks = masking.masks([self._key], self._fingerprint, step, len(words))[0].tolist()
        masked = [(word + mask) % 2**64 for word, mask in zip(words, masks, strict=True)]
        return Report(step, struct.unpack(f"{len(words)}q", struct.pack(f"{len(words)}Q", *masked)))
