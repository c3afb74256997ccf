"""What a run's reports reveal of single participants: their means and their routines.

The observer only averages, and takes no account of what else it may know. So the figures show what can be
learned at least, whereas the guarantee bounds what can be learned at most.
"""

import math
from dataclasses import dataclass

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats

from ..kinds.fleet.claims import reading_unit
from ..text.durations import DAY, WEEK

FEWEST_PARTICIPANTS = 3  # any two have a correlation of 1 or -1
FEWEST_CYCLES = 2  # one day's readings are no routine
_CYCLES = (DAY, 24), (WEEK, 7)  # each with the most slots that it is cut into


@dataclass(frozen=True)
class Recovery:
    """How near an observer comes to a trait of each participant."""

    correlation: float  # of the recovered trait with the true one; NaN if either is the same for all
    error: float  # the RMSE, in the reading's unit
    spread: float  # the true trait's standard deviation: the error of taking everybody for the average


@dataclass(frozen=True)
class Exposure:
    """For one of a model's readings. A trait is None if the table is too small for it."""

    reading: str
    unit: str  # empty where the study does not say
    mean: Recovery | None  # a participant's mean over the whole table
    routine: Recovery | None  # its mean in each slot of a cycle, less its own mean and the fleet's shape
    cycle: float | None  # of the routine, in seconds
    slots: int | None


def exposure(
    study: Study, model: str, readings: Floats, reports: Floats, first_step: int = 0
) -> tuple[Exposure, ...]:
    """Both arrays are (steps, participants, readings), with NaN for a gap or a lost report."""
    cycle, slots = _cycle(study.period, len(readings)) or (None, None)
    slot = np.zeros(len(readings))
    if cycle and slots:
        # The middle of a step, since rounding could put its start in the slot before.
        slot = (first_step + np.arange(len(readings)) + 0.5) * study.period % cycle // (cycle / slots)
    found = []
    for i, name in enumerate(study.readings(model)):
        pair = readings[..., i], reports[..., i]
        mean = _recovery(*(_mean(each, 0)[None] for each in pair), routine=False)
        routine = None
        if slots:
            by_slot = (np.array([_mean(each[slot == k], 0) for k in range(slots)]) for each in pair)
            routine = _recovery(*by_slot, routine=True)
        found.append(Exposure(name, reading_unit(study, model), mean, routine, cycle, slots))
    return tuple(found)


def _cycle(period: float, steps: int) -> tuple[float, int] | None:
    """A day, or a week if a day has under two steps."""
    for cycle, most in _CYCLES:
        if (slots := min(most, int(cycle / period))) >= 2:
            return (cycle, slots) if steps * period >= FEWEST_CYCLES * cycle else None
    return None


def _recovery(true: Floats, recovered: Floats, *, routine: bool) -> Recovery | None:
    """Both are (slots, participants), and are compared wherever both have a value."""
    both = np.isfinite(true) & np.isfinite(recovered)
    both &= both.sum(axis=0) > routine  # a routine takes two slots
    if both.any(axis=0).sum() < FEWEST_PARTICIPANTS:
        return None
    rounding = 1e-12 * np.abs(true[both]).max()
    x, y = ((_routine(np.where(both, each, np.nan)) if routine else each)[both] for each in (true, recovered))
    varies = min(x.std(), y.std()) > rounding
    correlation = float(np.corrcoef(x, y)[0, 1]) if varies else math.nan
    return Recovery(correlation, math.sqrt(np.mean((y - x) ** 2)), float(x.std()))


def _routine(by_slot: Floats) -> Floats:
    own = by_slot - _mean(by_slot, 0)
    return own - _mean(own, 1)[:, None]


def _mean(values: Floats, axis: int) -> Floats:
    """Of what is finite, or NaN where nothing is."""
    there = np.isfinite(values)
    count = there.sum(axis=axis)
    return np.asarray(values.sum(axis=axis, where=there) / np.where(count > 0, count, np.nan))
