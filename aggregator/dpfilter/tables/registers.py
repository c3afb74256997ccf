"""Cumulative readings, such as a meter's register, turned into the increase in each step."""

from dataclasses import replace

import numpy as np

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Flags, Floats, Ints
from dpfilter_sdk.observing.register import MEMORY, Wraps

from .rows import TableRows
from .words import plural


def difference(
    rows: TableRows, steps: Ints, counts: bool, notes: list[str], modulus: float | None
) -> tuple[TableRows, Ints]:
    """Each row's increase since its participant's last reading, and its step. `rows` must be long.

    A step of which any part is unknown is left out whole. Counts keep what was counted during a gap.
    """
    increases = np.full(rows.values.shape, np.nan)
    falls = glitches = gaps = dips = 0
    for i, column in enumerate(rows.values.T):
        order = np.lexsort((column, rows.at, rows.who))
        order = order[~np.isnan(column[order])]
        if not len(order):
            continue
        who, step = rows.who[order], steps[order]
        first = np.diff(who, prepend=-1) != 0
        level = _unwrapped(column[order], first, step, modulus) if modulus else column[order]
        dips += _fill_dips(level, first, step)
        with np.errstate(over="ignore"):
            change = np.where(first, 0, np.diff(level, prepend=0))
        apart = np.diff(step, prepend=step[0])
        fell, glitch, gap = change < 0, _undone(change, who), ~first & (apart > 1)
        if modulus:  # a reset may look like a wrap
            fell |= change >= modulus / 4
        unknown = first | fell | glitch | np.isinf(change) | (gap & (not counts))
        place = np.cumsum(first | (apart != 0))
        increases[order, i] = np.where(np.isin(place, place[unknown]), np.nan, change)
        falls, glitches, gaps = falls + fell.sum(), glitches + glitch.sum(), gaps + gap.sum()
    known = np.asarray(~np.isnan(increases).all(axis=1))
    if not known.any():
        raise InputError("--difference: nobody has readings in two steps in a row that do not fall")
    notes.append("each reading is the increase since the step before, so a participant's first step has none")
    if dips:
        notes.append(f"passed over {plural(dips, 'dip')} of a register that came back, as when it restarts")
    if falls:
        cure = "" if modulus else "; if it wraps round, give --modulus"
        notes.append(f"left a gap at {plural(falls, 'fall')} of a register, as when it is reset{cure}")
    if glitches:
        notes.append(f"left a gap at {plural(glitches, 'jump')} that only mirrored such a fall")
    if gaps:
        fate = "counted in the step that follows it" if counts else "left out: its steps' shares are unknown"
        notes.append(f"the increase over {plural(gaps, 'gap')} is {fate}")
    return replace(rows, values=increases).where(known), steps[known]


def _unwrapped(readings: Floats, first: Flags, steps: Ints, modulus: float) -> Floats:
    """The levels that a device makes of the readings, as if the register did not wrap."""
    last = np.append(first[1:] | (np.diff(steps) != 0), True)  # of a step
    levels, wraps = [], Wraps(modulus)
    for reading, begins, ends in zip(readings.tolist(), first.tolist(), last.tolist(), strict=True):
        wraps = Wraps(modulus) if begins else wraps
        turns, position = wraps.read(reading)
        turns, position = wraps.settle() if ends else (turns, position)
        levels.append(turns * modulus + position)
    return np.array(levels)


def _fill_dips(level: Floats, first: Flags, steps: Ints) -> int:
    """Hold a register at its level where it falls and soon comes back, as a device does. Counts those."""
    moves = np.flatnonzero(first | (level != np.roll(level, 1)))
    down, up = moves[:-1], moves[1:]
    before = level[down - 1]
    dip = (level[down] < before) & (before <= level[up]) & (steps[up] - steps[down - 1] <= MEMORY)
    dip &= ~first[down] & ~first[up]
    for start, end in zip(down[dip], up[dip], strict=True):
        level[start:end] = level[start - 1]
    return int(dip.sum())


def _undone(change: Floats, who: Ints) -> Flags:
    """The rises next to a fall of much the same size, as when a register reads 0 for a while and returns."""
    moves = np.flatnonzero(change)
    before, after = change[moves[:-1]], change[moves[1:]]
    small, large = np.sort(np.abs([before, after]), axis=0)
    mirrored = ((before < 0) != (after < 0)) & (small >= 0.75 * large) & (np.diff(who[moves]) == 0)
    undone = np.zeros(len(change), dtype=bool)
    undone[np.where(before > 0, moves[:-1], moves[1:])[mirrored]] = True
    return undone
