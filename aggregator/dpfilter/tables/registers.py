"""Cumulative readings, such as a meter's register, turned into the increase in each step."""

from dataclasses import replace

import numpy as np

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Flags, Floats, Ints

from .rows import Rows
from .words import plural


def difference(rows: Rows, steps: Ints, counts: bool, notes: list[str]) -> tuple[Rows, Ints]:
    """Each row's increase since its participant's last reading, and its step. `rows` must be long.

    A step of which any part is unknown is left out whole. Counts keep what was counted during a gap.
    """
    increases = np.full(rows.values.shape, np.nan)
    falls = glitches = gaps = 0
    for i, column in enumerate(rows.values.T):
        order = np.lexsort((column, rows.at, rows.who))
        order = order[~np.isnan(column[order])]
        if not len(order):
            continue
        who, step = rows.who[order], steps[order]
        first = np.diff(who, prepend=-1) != 0
        with np.errstate(over="ignore"):
            change = np.where(first, 0, np.diff(column[order], prepend=0))
        apart = np.diff(step, prepend=step[0])
        fell, glitch, gap = change < 0, _undone(change, who), ~first & (apart > 1)
        unknown = first | fell | glitch | np.isinf(change) | (gap & (not counts))
        place = np.cumsum(first | (apart != 0))
        increases[order, i] = np.where(np.isin(place, place[unknown]), np.nan, change)
        falls, glitches, gaps = falls + fell.sum(), glitches + glitch.sum(), gaps + gap.sum()
    known = np.asarray(~np.isnan(increases).all(axis=1))
    if not known.any():
        raise InputError("--difference: nobody has readings in two steps in a row that do not fall")
    notes.append("each reading is the increase since the step before, so a participant's first step has none")
    if falls:
        notes.append(f"left a gap at {plural(falls, 'fall')} of a register, as when it is reset")
    if glitches:
        notes.append(f"left a gap at {plural(glitches, 'jump')} that only mirrored such a fall")
    if gaps:
        fate = "counted in the step that follows it" if counts else "left out: its steps' shares are unknown"
        notes.append(f"the increase over {plural(gaps, 'gap')} is {fate}")
    return replace(rows, values=increases).where(known), steps[known]


def _undone(change: Floats, who: Ints) -> Flags:
    """The rises next to a fall of much the same size, as when a register reads 0 for a while and returns."""
    moves = np.flatnonzero(change)
    before, after = change[moves[:-1]], change[moves[1:]]
    small, large = np.sort(np.abs([before, after]), axis=0)
    mirrored = ((before < 0) != (after < 0)) & (small >= 0.75 * large) & (np.diff(who[moves]) == 0)
    undone = np.zeros(len(change), dtype=bool)
    undone[np.where(before > 0, moves[:-1], moves[1:])[mirrored]] = True
    return undone
