"""From a true reading to a report: clip, then add noise or a mask."""

import math
import struct
from collections.abc import Sequence

from . import masking, noise
from .calibration import as_double
from .errors import InputError, StateError
from .prefilter import EventNoise
from .report import LARGEST, MISSING, Mechanism, Report
from .study import Study


def mechanism_for(study: Study, model: str, rho: float | None = None, mask_key: bytes = b"") -> Mechanism:
    """What a device of this study runs. It depends on nothing that a server says."""
    if study.events:
        return EventNoise(study, rho)
    return Masked(study, model, mask_key, rho) if study.helper else LocalNoise(study, model, rho)


class LocalNoise:
    """Input perturbation: the Gaussian mechanism on the whole stream of one participant.

    Adjacent streams of readings differ by at most sigma_max(C S) rho in l2 norm. Clipping never
    moves two numbers apart, so `study.sigma` covers the clipped readings too.
    """

    def __init__(self, study: Study, model: str, rho: float | None = None) -> None:
        self.sigma = study.sigma(model, rho)
        self.exponent = noise.grid_exponent(self.sigma)
        # Clipping to half the integer range leaves room for the noise, even on absurd readings.
        reach = math.ldexp(1.0, 62 + self.exponent)
        self._bounds = [
            (_clip(low, -reach, reach), _clip(high, -reach, reach)) for low, high in _bounds(study, model)
        ]

    def release(
        self, step: int, reading: Sequence[float], memory: bytes, free_since: int
    ) -> tuple[list[Report], bytes]:
        values = []
        for y, (low, high) in zip(reading, self._bounds, strict=True):
            if math.isfinite(y):
                noisy = noise.gaussian(_clip(y, low, high), self.sigma, self.exponent)
                values.append(max(-LARGEST, min(noisy, LARGEST)))
            else:
                values.append(MISSING)
        return [Report(step, tuple(values))], b""


class Masked:
    """A one-time pad on the fixed-point reading. The two servers add the noise, to the sum.

    The memory counts the reports, since the servers' noise pays for rounding only up to the horizon.
    """

    sigma = 0.0

    def __init__(self, study: Study, model: str, key: bytes, rho: float | None = None) -> None:
        assert study.helper
        if rho is not None and as_double(rho) != study.models[model].rho:
            raise InputError(
                "in a masked study the servers add the noise, so a participant cannot choose rho"
            )
        self.exponent = masking.fixed_point(study, model).exponent
        self._bounds, self._horizon = _bounds(study, model), study.helper.horizon
        self._key, self._fingerprint = key, study.fingerprint(model)

    def release(
        self, step: int, reading: Sequence[float], memory: bytes, free_since: int
    ) -> tuple[list[Report], bytes]:
        count = int.from_bytes(memory)
        if count >= self._horizon:
            raise StateError(f"this participant has reached the study's horizon of {self._horizon} reports")
        if not all(map(math.isfinite, reading)):
            return [], memory  # a sum has no place for a missing component
        masks = masking.mask_sum([self._key], self._fingerprint, step, len(reading)).tolist()
        words = [
            (round(math.ldexp(_clip(y, low, high), -self.exponent)) + mask) % 2**64
            for y, (low, high), mask in zip(reading, self._bounds, masks, strict=True)
        ]
        signed = struct.unpack(f"{len(words)}q", struct.pack(f"{len(words)}Q", *words))
        return [Report(step, signed)], (count + 1).to_bytes(8)


def _bounds(study: Study, model: str) -> list[list[float]]:
    chosen = study.models[model]
    bounds: list[list[float]] = [[-math.inf, math.inf]] * len(chosen.readings)
    return bounds if chosen.bounds is None else chosen.bounds.tolist()


def _clip(y: float, low: float, high: float) -> float:
    return low if y < low else high if y > high else y
