"""Reports that the model cannot explain: spikes, honest jumps, and lies.

Every test here is so far out in the tails that data which follow the model never meet one, and the
filter is then exactly Kalman's. docs/filter.md gives the rules in words.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpfilter_sdk.study import Model
from dpfilter_sdk.toml_file import Floats

from .dynamics import Dynamics, jump_shapes
from .roster import Flags, Ints
from .saving import Arrays

GATE = 8.0  # standard deviations: a normal deviate passes it with probability 1e-15
DRIFT_MEMORY = 0.8
DRIFT_GATE = 7.0 / (1 - DRIFT_MEMORY**2) ** 0.5  # 7 deviations of the running sum
STRIKES = 3  # surprises in a row that make a jump
PROBATION = 6  # ordinary reports before an erratic participant counts again
RELAPSE = 30  # steps within which a second jump is not taken for a mere offset
WIDEST = 1e4  # deviations of a report: to widen a covariance by more would cost it its precision
LARGEST = 1e75  # squares of reports must stay finite
NEVER = -(2**62)


@dataclass(frozen=True, eq=False)
class Screen:
    """What the rules need to know of one model."""

    offset: Floats  # see jump_shapes
    anything: Floats
    bounds: Floats | None
    jitter: Floats  # the variance that one step adds to each reading, without the privacy noise
    widest: Floats  # for each reading, the largest jump that is met by widening P alone
    spread: Floats  # of one participant's L x, as far as the model can tell
    room: Floats  # how far apart the bounds let two participants' L x be: 0 without bounds

    @classmethod
    def of(cls, model: Model, own: Dynamics, shared_Q: Floats, sigma: float) -> "Screen":
        padding = ((0, 0), (0, len(own.A) - len(model.A)))
        offset, anything = (np.pad(shape, padding) for shape in jump_shapes(model.A, model.C))
        jitter = own.r + np.diag(own.C @ own.Q @ own.C.T + model.H @ shared_Q @ model.H.T)
        effect, noise = np.abs(own.L @ offset.T), jitter + sigma**2
        spread = np.sqrt(np.abs(np.diag(own.L @ (own.P0 + own.Q) @ own.L.T)) + effect**2 @ noise)
        widths = np.zeros(len(jitter)) if model.bounds is None else np.ptp(model.bounds, axis=1)
        return cls(offset, anything, model.bounds, jitter, WIDEST * np.sqrt(noise), spread, effect @ widths)


class Reading(NamedTuple):
    """Component j of the reports of a chunk of participants."""

    j: int
    y: Floats
    sigma: Floats | float
    heard: Flags
    step: int


def clean_record(readings: int) -> Arrays:
    """What is remembered of each participant's conduct."""
    return {
        "drift": np.zeros(readings),  # a fading sum of normalised innovations
        "strikes": np.zeros(readings, np.int8),
        "refused": np.zeros((readings, 2)),  # the last two surprising reports
        "probation": np.zeros((), np.int8),
        "restarted": np.array(NEVER, np.int64),  # the step of the last restart
    }


def marked(part: Arrays) -> bool:
    return bool(part["strikes"].any() or part["probation"].any() or part["restarted"].max() > NEVER)


def impossible(screen: Screen, reading: Reading) -> Flags:
    """Reports that no honest device can send: it clips to the bounds before it adds its noise."""
    y, sigma = reading.y, reading.sigma
    if screen.bounds is None:
        return np.abs(y) > LARGEST
    low, high = screen.bounds[reading.j].tolist()
    return np.asarray((y < max(low, -LARGEST) - GATE * sigma) | (y > min(high, LARGEST) + GATE * sigma))


def calm(part: Arrays, j: int, z: Floats, wrong: Flags | None) -> bool:
    """Add the normalised innovations z to the drifts. True if nothing in the chunk needs a closer look."""
    drift = part["drift"][j]
    drift *= DRIFT_MEMORY
    drift += z
    ordinary = (
        z.max() <= GATE and z.min() >= -GATE and drift.max() <= DRIFT_GATE and drift.min() >= -DRIFT_GATE
    )
    return bool(ordinary and (wrong is None or not wrong.any()))


def judge(
    screen: Screen, part: Arrays, reading: Reading, e: Floats, z: Floats, wrong: Flags | None
) -> tuple[Flags, Flags]:
    """Refuse surprising reports, and restart the filters of those who have jumped.

    Returns whose reports to use, and which of those were ordinary. A true reading (sigma = 0) always is.
    """
    j, drift = reading.j, part["drift"][reading.j]
    false = impossible(screen, reading)
    exempt = (reading.sigma == 0) & (np.abs(reading.y) <= LARGEST)
    surprising = (~(np.abs(z) <= GATE) | false | (wrong is not None and wrong)) & reading.heard
    drift[surprising | exempt] = 0.0
    surprising &= ~exempt
    used = reading.heard & ~surprising
    forgive(part, j, used)
    who = np.flatnonzero(surprising)
    jumped = np.concatenate(
        [who[_strike(screen, part, reading, who, false[who])], np.flatnonzero(np.abs(drift) > DRIFT_GATE)]
    )
    ordinary, drift[jumped] = used.copy(), 0.0
    if screen.offset[j].any():  # otherwise only the shared state is in this reading
        used[jumped], ordinary[jumped] = _restart(screen, part, reading, jumped, e[jumped]), False
    return used, ordinary


def apart(e: Floats, s: Floats, g: Floats, used: Flags) -> Flags:
    """Innovations far from the median one, for when the shared state is too uncertain to judge by.

    The difference of two innovations has the variance s_i + s_j + |g_i - g_j|^2.
    """
    places = np.flatnonzero(used)
    if len(places) < 3:
        return np.zeros(len(e), bool)
    middle = places[np.argpartition(e[places], len(places) // 2)[len(places) // 2]]
    variance = s + s[middle] + ((g - g[:, middle, None]) ** 2).sum(axis=0)
    return np.asarray(used & (np.abs(e - e[middle]) > GATE * np.sqrt(variance)))


def forgive(part: Arrays, j: int, ordinary: Flags) -> None:
    """An ordinary report ends a run of surprises, and counts towards the end of probation."""
    part["strikes"][j] *= ~ordinary
    if part["probation"].any():
        part["probation"] -= ordinary & (part["probation"] > 0) & ~part["strikes"].any(axis=0)


def _strike(screen: Screen, part: Arrays, reading: Reading, who: Ints, false: Flags) -> Flags:
    """Record surprising reports, and say which of them complete a jump.

    Three reports that do not even lie on a line are not a jump to anywhere: the filter follows them,
    in case they settle, but their sender is left out of the estimate meanwhile.
    """
    j, sigma = reading.j, np.broadcast_to(reading.sigma, reading.y.shape)[who]
    strikes = np.minimum(part["strikes"][j, who] + 1, STRIKES)
    older, old = part["refused"][j][:, who]
    y = np.clip(reading.y[who], -LARGEST, LARGEST)
    crooked = np.abs(y - 2 * old + older) > GATE / 2 * np.sqrt(6 * (sigma**2 + screen.jitter[j]))
    part["strikes"][j, who], part["refused"][j][:, who] = strikes, (old, y)
    part["probation"][who[(strikes == STRIKES) & (false | crooked)]] = PROBATION * len(screen.jitter)
    return np.asarray((strikes == STRIKES) & ~false)


def _restart(screen: Screen, part: Arrays, reading: Reading, who: Ints, e: Floats) -> Flags:
    """Widen P until it covers the innovations e: by an offset at first, in every state on a relapse.

    After a jump too large for that, x is moved to the report instead. Returns whose reports are still unused.
    """
    j, step, last = reading.j, reading.step, part["restarted"][who]
    relapsed = (step - RELAPSE <= last) & (last < step)
    offset, anything = np.outer(screen.offset[j], screen.offset[j]), np.diag(screen.anything[j] ** 2)
    covered = np.abs(e) <= screen.widest[j]
    size = np.where(covered, e, screen.widest[j]) ** 2
    part["x"][:, who] += screen.offset[j][:, None] * np.where(covered, 0.0, e)
    part["P"][:, :, who] += offset[:, :, None] * (9 * size) + anything[:, :, None] * (size * relapsed)
    part["restarted"][who] = step
    return np.asarray(covered)
