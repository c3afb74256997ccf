"""Notes on what was read as written, but is probably not what the user means."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dpfilter_sdk.aliases import Floats, Ints

from ..text.durations import DAY
from .times.parsing import Times
from .times.steps import step_numbers
from .words import listed, plural, spelling

# Loggers' usual codes for "no reading". Only these are ever quoted, so that a note gives no reading away.
_NINES = [float("9" * digits + tail) for digits in range(2, 11) for tail in ("", ".9", ".99")]
_OTHERS = [888, 6999, 7777, 7999, 8888, 2**15 - 1, 2**15, 2**31 - 1, 2**31, 1e20, 1e30, 9.96921e36]
_CODES = [sign * size for size in (*_NINES, *_OTHERS) for sign in (-1, 1)]
_CODES += [-1, -9, -100, -200, -1000, 255, 2**16 - 1, 2**32 - 1]


def missing_code_notes(values: Floats) -> list[str]:
    """A usual code that lies far from all the other readings, or is the only one below zero."""
    values = values[~np.isnan(values)]
    if not len(values) or not np.isin([values.min(), values.max()], _CODES).any():
        return []
    distinct, times = np.unique(values, return_counts=True)
    coded = np.isin(distinct, _CODES)
    rest = distinct[~coded].tolist()
    low, high = (rest[0], rest[-1]) if rest else (0, 0)
    notes = []
    for code, count in zip(distinct[coded].tolist(), times[coded].tolist(), strict=True):
        far = max(low - code, code - high) > high - low
        # A small number may well be a reading: one of a few levels, or a rare correction.
        telling = abs(code) >= 999 or (len(rest) >= 3 and count >= max(2, len(values) / 100 * (code == -1)))
        if telling and (far or code < 0 <= low):
            text = f"{code:.12g}"
            notes.append(
                f"{text} fills {plural(count, 'cell')} ({count / len(values):.1%}) and is unlike the other "
                f"readings; if it means no reading, give --missing{'=' if 'e' in text else ' '}{text}"
            )
    return notes


def jitter_notes(times: Times, who: Ints, period: float) -> list[str]:
    """Times aimed at the start of a step, of which the early ones fall into the step before."""
    floor, nearest = (step_numbers(times, period, rounded) for rounded in (False, True))
    early = int((floor != nearest).sum())
    if not early or np.quantile(np.abs(times.at / period - nearest), 0.9) > 0.15:
        return []
    lost, kept = (pd.DataFrame({"who": who, "step": steps}).duplicated().sum() for steps in (floor, nearest))
    if lost <= 2 * kept:
        return []
    return [
        f"the times scatter around the start of each step, and {plural(early, 'row')} fell just before it, "
        "which leaves gaps; --round-times puts each in the nearest step"
    ]


def short_sum_notes(parts: Floats) -> list[str]:
    """`parts` counts the readings in each sum. A sum that lacks one is too low, and leaves no gap to see."""
    sizes, times = np.unique(parts[parts > 0], return_counts=True)
    usual = sizes[times == times.max()][-1]
    if not (short := int(times[sizes < usual].sum())):
        return []
    return [f"{plural(short, 'sum')} of fewer than the usual {usual:.0f} readings may be too low"]


def cumulative_notes(table: Floats, cure: str) -> list[str]:
    """Readings that only rise, but for a rare reset, in most participants or for very long in some."""
    held = pd.DataFrame(table.reshape(len(table), -1)).ffill().to_numpy().reshape(table.shape)
    rises, falls = (held[1:] > held[:-1]).sum(axis=0), (held[1:] < held[:-1]).sum(axis=0)
    rising = ((rises >= 6) & (rises >= 10 * falls)).all(axis=1)
    certain = ((rises >= 50) & (falls == 0)).all(axis=1)
    if 2 * rising.sum() <= (rises + falls >= 6).any(axis=1).sum() and not certain.any():
        return []
    return [
        f"the readings of {rising.sum():,} of {plural(len(rising), 'participant')} hardly ever fall, so they "
        f"look cumulative, like a meter's register; for the increase in each step, {cure}"
    ]


def total_notes(table: Floats, ids: Sequence[str]) -> list[str]:
    """Published tables often carry their own total, which would count everything twice."""
    if len(ids) < 3:
        return []
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.nan_to_num(table[:, :, 0])
        sizes = np.abs(values).sum(axis=0)
        top = int(np.argmax(sizes))
        mismatch = np.abs(values.sum(axis=1) - 2 * values[:, top]).sum()
    if not mismatch < 0.02 * sizes[top] or len(table) < 3:
        return []
    return [
        f"{ids[top]!r} looks like the total of the others, which counts them twice; --exclude leaves it out"
    ]


def hour_notes(ids: Sequence[str], period: float | None) -> list[str]:
    """A row for each day and columns such as H1 to H24 may as well be 24 participants."""
    if period != DAY or len(ids) not in (24, 25, 48, 50, 96, 100):
        return []
    numbers = [re.sub(r"^\D*0*", "", name) or "0" for name in ids]
    if not any(numbers == [str(i + first) for i in range(len(ids))] for first in (0, 1)):
        return []
    return [
        f"the columns {ids[0]!r} to {ids[-1]!r} are read as participants; if they are parts of a day, "
        "name each by its time, such as 00:00"
    ]


def twin_notes(ids: Sequence[str]) -> list[str]:
    """One participant spelt in two ways, as "007" and "7.0" or "North" and "north", would count twice."""
    seen: dict[str, str] = {}
    for name in ids:
        twin = seen.setdefault(spelling(name), name)
        if twin != name:
            return [f"{listed([twin, name])} are read as two participants; if they are one, spell them alike"]
    return []
