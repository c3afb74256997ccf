"""From rows to steps: repeats are dropped, the rows of one step are merged, and gaps are counted."""

from collections.abc import Callable

import numpy as np

from dpfilter.results.times import step_time
from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats, Ints

from ..words import plural
from .parsing import Times, usual_spacing

MAX_STEPS = 2_000_000
MAX_VALUES = 50_000_000  # steps x participants x readings
_STRAY_GAP = 10_000  # steps; a longer gap is refused if it also dwarfs the rest of the table


def infer_period(times: Times, who: Ints, notes: list[str]) -> float:
    """The usual time between one participant's readings, if the table keeps to it."""
    spacing = usual_spacing(times.at, who)
    if spacing is None:
        raise InputError("nobody has readings at two times, so give --period")
    if spacing < 1e-6:
        raise InputError("the readings are under a microsecond apart, so give --period")
    # Clocks jitter: take the roundest number of minutes or seconds within 2%.
    rounded = (round(spacing / unit) * unit for unit in (3600, 60, 1, 0.001))
    period = next((p for p in rounded if abs(p - spacing) <= 0.02 * spacing), spacing)
    notes.append(f"the period is {period:g} s, the median time between readings; --period sets another")
    return float(period)


def step_numbers(times: Times, period: float | None, rounded: bool) -> Ints:
    if not times.dated or period is None:
        return times.at.astype(np.int64)
    # A time on a step's boundary belongs to that step, although neither is exact in binary.
    return np.floor((times.at + 5e-7) / period + 0.5 * rounded).astype(np.int64)


def step_label(step: int, period: float | None) -> str:
    """A step's time, or its number if the table has no times (and `period` is None)."""
    return (step_time(int(step), period) if period else "") or f"step {step}"


def check_span(steps: Ints, line: Callable[[int], str], per_step: int, period: float | None) -> None:
    """Refuse a table that would be huge when laid out by step, and say whether a stray time is why."""
    distinct = np.unique(steps)
    span = int(distinct[-1] - distinct[0]) + 1
    gaps = np.diff(distinct, prepend=distinct[0])
    widest = int(np.argmax(gaps))
    gap = int(gaps[widest])
    huge = span > MAX_STEPS or span * per_step > MAX_VALUES
    if (gap > _STRAY_GAP and gap > 20 * (span - gap)) or (huge and gap > max(span / 3, 100)):
        late = steps >= distinct[widest]
        strays, option = (late, "--before") if 2 * late.sum() < len(late) else (~late, "--since")
        raise InputError(
            f"nothing lies between {step_label(distinct[widest - 1], period)} and "
            f"{step_label(distinct[widest], period)}, {gap:,} steps later; correct the time on "
            f"{line(int(np.argmax(strays)))} ({plural(strays.sum(), 'row')} on that side), "
            f"or cut it off with {option}"
        )
    if huge:
        raise InputError(
            f"{span:,} steps of {plural(per_step, 'number')} pass the limit of {MAX_STEPS:,} steps or "
            f"{MAX_VALUES:,} numbers; use a longer period, or a part of the table (--since, --before)"
        )


def merge(
    steps: Ints, at: Floats, who: Ints, values: Floats, participants: int, combine: str
) -> tuple[Floats, int]:
    """(steps, participants, readings) from rows of (readings,), and how many rows shared their place."""
    span = int(steps.max() - steps.min()) + 1
    places, inverse = np.unique((steps - steps.min()) * participants + who, return_inverse=True)
    table = np.full((span * participants, values.shape[1]), np.nan)
    for i, column in enumerate(values.T):
        seen = np.flatnonzero(~np.isnan(column))
        if combine == "last":  # by time, and at one time by the order of the rows
            latest = seen[np.argsort(at[seen], kind="stable")][::-1]
            seen = latest[np.unique(inverse[latest], return_index=True)[1]]
        number = np.bincount(inverse[seen], minlength=len(places))
        shares = column[seen] if combine == "sum" else column[seen] / number[inverse[seen]]
        table[places, i] = np.where(number > 0, np.bincount(inverse[seen], shares, len(places)), np.nan)
    if np.isinf(table).any():
        raise InputError("the readings of one step add up past the largest number")
    return table.reshape(span, participants, -1), len(steps) - len(places)


def gap_notes(values: Floats, first_step: int, period: float | None) -> list[str]:
    present = np.asarray(~np.isnan(values).all(axis=2))
    empty = np.flatnonzero(~present.any(axis=1))
    notes = []
    if len(empty):
        shown = ", ".join(step_label(first_step + int(step), period) for step in empty[:5])
        more = f" and {len(empty) - 5:,} more" if len(empty) > 5 else ""
        notes.append(f"{plural(len(empty), 'step')} absent from the table: {shown}{more}")
    if absent := int((~present).sum()) - len(empty) * present.shape[1]:
        share = absent / (present.size - len(empty) * present.shape[1])
        notes.append(
            f"{plural(absent, 'gap')} ({share:.1%}) where a participant has no reading but others do"
        )
    return notes
