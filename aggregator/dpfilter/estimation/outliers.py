"""Reports that the model cannot explain. There are two rules.

A report that no honest device can send is treated as lost. Any other surprise is taken as a jump: the
sender's covariance is widened until it covers the report, which is then used like the rest. To drop
surprises would bias the mean of every fleet in which a few participants are much larger than most.

Both tests lie so far out in the tails that data which follow the model never meet one, and the filter
is then exactly Kalman's. `statistic` deals with those who have jumped absurdly far.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Arrays, Flags, Floats, Ints
from dpfilter_sdk.study.values import Model

from .dynamics import Dynamics, jump_shapes

GATE = 8.0  # standard deviations: a normal deviate passes it with probability 1e-15
RETURN_GATE = 3.0  # at the step after a jump, which may have been a spike
DRIFT_MEMORY = 0.8
DRIFT_GATE = 7.0 / (1 - DRIFT_MEMORY**2) ** 0.5  # 7 deviations of the running sum
LONG_RUN = 3  # jumps in a run, from which on any state may have changed; a spike makes only two
RUN_GAP = 30  # steps within which a jump continues a run
COVER = 9.0  # times a jump's square: the variance that is added for it
WIDEST = 1e4  # deviations of a report: to widen a covariance by more would cost it its precision
LARGEST = 1e75  # squares of reports must stay finite
NEVER = -(2**62)


@dataclass(frozen=True, eq=False)
class Gate:
    """What the rules need to know of one model."""

    offset: Floats  # see jump_shapes
    anything: Floats
    bounds: Floats | None
    widest: Floats  # for each reading, the largest jump that is met by widening P alone
    spread: Floats  # of one participant's L x, as far as the model can tell
    room: Floats  # how far apart the bounds let two participants' L x be: 0 without bounds

    @classmethod
    def of(cls, model: Model, own: Dynamics, shared_Q: Floats, sigma: float) -> "Gate":
        padding = ((0, 0), (0, len(own.A) - len(model.A)))
        offset, anything = (np.pad(shape, padding) for shape in jump_shapes(model.A, model.C))
        noise = sigma**2 + own.r + np.diag(own.C @ own.Q @ own.C.T + model.H @ shared_Q @ model.H.T)
        effect = np.abs(own.L @ offset.T)
        spread = np.sqrt(np.abs(np.diag(own.L @ (own.P0 + own.Q) @ own.L.T)) + effect**2 @ noise)
        widths = 0 * noise if model.bounds is None else np.ptp(model.bounds, axis=1) + 2 * GATE * sigma
        return cls(offset, anything, model.bounds, WIDEST * np.sqrt(noise), spread, effect @ widths)


class Measurement(NamedTuple):
    """Component j of the reports of a chunk of participants."""

    j: int
    y: Floats
    sigma: Floats | float
    heard: Flags
    step: int


def no_jumps(readings: int) -> Arrays:
    """What is remembered of each participant's jumps."""
    return {
        "drift": np.zeros(readings),  # a fading sum of normalised innovations
        "strikes": np.zeros(readings, np.int8),  # jumps in the latest run
        "restarted": np.array(NEVER, np.int64),  # the step of the last jump
    }


def possible(bounds: Floats | None, j: int, y: Floats, sigma: Floats | float) -> Flags:
    """Which values of reading j an honest device can send: it clips to the bounds, and then adds noise."""
    if bounds is None:
        return np.abs(y) <= LARGEST
    low, high = (max(-LARGEST, min(bound, LARGEST)) for bound in bounds[j].tolist())
    margin = GATE * sigma + LARGEST * (sigma == 0)  # a true reading is never screened
    return np.asarray((y >= low - margin) & (y <= high + margin))


def surprises(part: Arrays, report: Measurement, z: Floats, any_jumped: bool, far: Flags | None) -> Ints:
    """Whose normalised innovation z is too large, by itself or with the last few, or is known to be `far`."""
    drift = part["drift"][report.j]
    drift *= DRIFT_MEMORY
    drift += z
    least = RETURN_GATE if any_jumped else GATE
    if far is None and _all_within(z, least) and _all_within(drift, DRIFT_GATE):
        return np.empty(0, np.int64)
    gate = np.where(part["restarted"] == report.step - 1, RETURN_GATE, GATE)
    surprising = ~(np.abs(z) <= gate) | (np.abs(drift) > DRIFT_GATE) | (far is not None and far)
    drift[surprising] = 0.0
    return np.flatnonzero(surprising & (report.sigma != 0))


def _all_within(x: Floats, limit: float) -> bool:
    """False if any is NaN. Finding the places of the extremes is faster than `min` and `max`."""
    return -limit <= x.item(x.argmin()) and x.item(x.argmax()) <= limit


def apart(e: Floats, s: Floats, g: Floats, used: Flags) -> tuple[Floats, Flags | None]:
    """Innovations less their median, and which are far from it: for when the shared state is too vague.

    The difference of two innovations has the variance s_i + s_j + |g_i - g_j|^2.
    """
    places = np.flatnonzero(used)
    if len(places) < 3:
        return e, None
    middle = places[np.argpartition(e[places], len(places) // 2)[len(places) // 2]]
    variance = s + s[middle] + ((g - g[:, middle, None]) ** 2).sum(axis=0)
    return e - e[middle], used & (np.abs(e - e[middle]) > GATE * np.sqrt(variance))


def widen(gate: Gate, part: Arrays, report: Measurement, who: Ints, e: Floats) -> None:
    """Make P cover the innovations e: by an offset of the reading at first, then in every state.

    What is too large for that moves x directly.
    """
    j, step = report.j, report.step
    part["strikes"][:, who] *= part["restarted"][who] >= step - RUN_GAP
    part["strikes"][j, who] = strikes = np.minimum(part["strikes"][j, who] + 1, LONG_RUN)
    part["restarted"][who] = step
    offset, anything = np.outer(gate.offset[j], gate.offset[j]), np.diag(gate.anything[j] ** 2)
    covered = np.abs(e) <= gate.widest[j]
    size = np.where(covered, e, gate.widest[j]) ** 2
    part["x"][:, who] += gate.offset[j][:, None] * np.where(covered, 0.0, e)
    part["P"][:, :, who] += (COVER * offset[:, :, None] + anything[:, :, None] * (strikes == LONG_RUN)) * size
