"""The device side of an event study: count, prefilter G1, noise.

Why it is private. A run is a stretch of consecutive steps through one prefilter that started from
rest. Each count enters exactly one run, and changes nothing outside it. Within a run, one event
changes the outputs by at most `prefilter.norm()` in l2 norm, so rho events, at any steps, change
all the outputs together by at most rho times that: the Gaussian mechanism applies to the whole
stream. For Laplace noise the prefilter is the identity, whose l1 norm is the same.
"""

import hashlib
import math
import struct
import zlib
from collections.abc import Sequence
from functools import lru_cache

from ..errors import InputError, StateError
from ..study import Study
from ..study.calibration import grid_exponent
from ..study.events import Events
from ..study.values import own_rho
from . import noise
from .prefilter_buffers import Buffers
from .prefilter_taps import IDENTITY, Taps, square_root_taps
from .report import LARGEST, Mechanism, Report

MAX_FILLED = 1000  # the most skipped steps that are made up for; a longer gap starts a new run
CLOCK_JUMP = 5 * 365 * 86_400  # seconds: so long a gap between runs is a clock being set, not an outage

_VERSION = 1
_HEADER = struct.Struct(">B8sqqq")  # version, design, origin, last step, steps released
_NORM_GRID = 2**20
_CORRUPT = "the prefilter's stored memory is corrupt; start a new folder, and report only new steps from it"


def events_of(study: Study) -> Events:
    if not study.events:
        raise InputError(f"the study {study.name!r} has no [events] table")
    return study.events


@lru_cache(maxsize=8)
def design_prefilter(events: Events) -> Taps | Buffers:
    """G1, scaled to a norm of 1 or just below."""
    if not events.shaped:
        return IDENTITY
    if events.horizon:
        return Buffers.for_horizon(events.horizon)
    return Taps.like(square_root_taps(events.g, events.taps))


class EventNoise(Mechanism):
    """The mechanism of an event study. Its memory holds true counts, or sums of them."""

    def __init__(self, study: Study, rho: float | None = None) -> None:
        self._events = events_of(study)
        self._prefilter = design_prefilter(self._events)
        self._most_filled = min(MAX_FILLED, int(CLOCK_JUMP / study.period))
        # Rounded up to a coarse grid, so that machines whose taps differ in the last bit agree.
        norm = math.ceil(self._prefilter.norm() * _NORM_GRID) / _NORM_GRID
        self.sensitivity = norm * own_rho(rho, self._events.rho)
        self.laplace = self._events.mechanism == "input-laplace"
        self._scale = noise_scale(study, self.sensitivity, self.laplace)
        self.sigma = self._scale * math.sqrt(2) if self.laplace else self._scale
        self.exponent = grid_exponent(self.sigma)
        # A run goes on only with the very taps and noise that it began with.
        design = self._prefilter.describe() + struct.pack(">d?", self._scale, self.laplace)
        self._design = hashlib.sha256(design).digest()[:8]

    def release(
        self, step: int, reading: Sequence[float], memory: bytes, free_since: int
    ) -> tuple[list[Report], bytes]:
        if len(reading) != 1:
            raise InputError(f"a reading of an event study is one count, not {len(reading)} numbers")
        count = self._events.whole_count(reading[0])
        design, origin, last, released = _header(memory) if memory else (b"", step, step, 0)
        room = self._events.horizon - released if self._events.horizon else math.inf
        if room < 1:
            raise StateError(
                f"this participant has reached the horizon of {self._events.horizon:,} steps; "
                "more need a new study"
            )
        state = memory[_HEADER.size :]
        if not (
            design == self._design
            and free_since <= last + 1 <= step <= last + min(self._most_filled + 1, room)
        ):
            origin, last, state = step, step - 1, b""
        try:
            outputs, state = self._prefilter.run([0] * (step - last - 1) + [count or 0], state)
        except (ValueError, OverflowError, zlib.error):
            raise StateError(_CORRUPT) from None
        add_noise = noise.laplace if self.laplace else noise.gaussian
        reports = []
        for at, z in enumerate(outputs, last + 1):
            noisy = max(-LARGEST, min(add_noise(z, self._scale, self.exponent), LARGEST))
            reports.append(Report(at, (noisy,), origin, filled=at < step or count is None))
        return reports, _HEADER.pack(_VERSION, self._design, origin, step, released + len(reports)) + state


def noise_scale(study: Study, sensitivity: float, laplace: bool) -> float:
    """Laplace noise's scale for an l1 sensitivity, or Gaussian noise's sigma for an l2 sensitivity."""
    return sensitivity / study.epsilon * (1 + 1e-12) if laplace else study.multiplier * sensitivity


def _header(memory: bytes) -> tuple[bytes, int, int, int]:
    if memory[0] > _VERSION:
        raise StateError(f"the prefilter's stored memory has format {memory[0]}, and needs a newer dpfilter")
    if memory[0] != _VERSION or len(memory) < _HEADER.size:
        raise StateError(_CORRUPT)
    _, design, origin, last, released = _HEADER.unpack_from(memory)
    return design, origin, last, released
