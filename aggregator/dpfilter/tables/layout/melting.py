"""A table with a column for each date, or for each time of day, as one with a row for each reading."""

import re
from dataclasses import replace

import numpy as np

from dpfilter.text.durations import DAY
from dpfilter_sdk import InputError

from ..columns import Columns
from ..grid import Grid
from ..times.parsing import is_digit_date
from ..times.stamps import clock_seconds
from ..words import STEP_NAMES, is_date, is_label, key, listed, names_id, names_participant, time_of_day
from .finding import candidates
from .id_column import find_id
from .time_column import clock_columns, find_time, holds_days

Headings = dict[int, str]  # the time that each column of readings stands for


def melt_times(grid: Grid, columns: Columns, counts: bool, notes: list[str]) -> Grid:
    if columns.value or not len(grid.codes) or key(grid.names[0]) in STEP_NAMES:
        return grid
    dates = {i: name for i, name in enumerate(grid.names) if is_date(name)}
    # With dates in its first column too, a table is wide, and its ids only look like dates.
    if len(dates) > 1 and not grid.mostly(0, is_date):
        headings, time = dates, _clock(grid, dates, columns)
        if columns.time is not None and not time:
            return grid
    elif columns.layout != "wide" and len(clocks := _times_of_day(grid)) > 1:
        headings, time = _ending_at_24(clocks), _day(grid, clocks, columns)
    else:
        return grid
    others = [i for i in range(len(grid.names)) if i not in headings and i not in time]
    if columns.id is not None:
        who: int | None = grid.column(columns.id, "--id")
    elif not time:
        if (who := next(iter(_row_ids(grid, others)), None)) is None:
            options = f", from {listed([grid.names[i] for i in others])}" if others else ""
            raise InputError(
                f"has dates as columns, but no id tells its rows apart; give --id C or --id A+B{options}"
            )
    elif columns.each_file == "participant":
        who = None
    else:
        free = candidates(grid, others, columns) or [i for i in others if grid.mostly(i, is_label)]
        who = find_id(grid, free, time, spare=True, counts=counts)
    source = "no id column" if who is None else f"id from {listed([grid.names[who] or f'column {who + 1}'])}"
    unused = [grid.names[i] for i in others if i != who]
    notes.append(
        f"{'dates' if headings is dates else 'times of day'} as columns: "
        + (f"time also from {listed([grid.names[i] for i in time])}" if time else "each row is a participant")
        + f", {source}"
        + (f"; not used: {listed(unused)}" if unused else "")
    )
    kept = grid.select([*([] if who is None else [who]), *time])
    kept, names = kept.with_words([*headings.values()])
    cells = np.broadcast_arrays(*kept.codes.T[:, :, None], names, grid.codes[:, [*headings]])
    heading = len(kept.names)
    parts = range(heading - len(time), heading)
    return replace(
        kept,
        names=(*kept.names, "time", "value"),
        positions=(*kept.positions, 0, 0),
        codes=np.stack(cells, axis=2).reshape(-1, len(cells)),
        lines=np.repeat(grid.lines, len(headings)),
        origin=np.repeat(grid.origin, len(headings)),
        melted=(heading, *parts) if headings is dates else (*parts, heading),
    )


def _times_of_day(grid: Grid) -> Headings:
    """Names such as 06.00 and 0600 may be ids, so they count only if they divide a whole day evenly."""
    clocks = {i: clock for i, name in enumerate(grid.names) if (clock := time_of_day(name))}
    forms = enumerate(re.fullmatch(r"(\d\d?)[.h]?(\d\d)", name) for name in grid.names)
    digits = {i: f"{form[1]}:{form[2]}" for i, form in forms if form}
    if clocks or len(digits) < 4:
        return clocks
    gaps = np.diff([clock_seconds(clock) for clock in digits.values()]) % DAY
    return digits if (gaps * len(digits) == DAY).all() else {}


def _clock(grid: Grid, dates: Headings, columns: Columns) -> tuple[int, ...]:
    """The column that gives the time of day of each row, unless each row is a participant of its own."""
    clocks = clock_columns(grid)
    if columns.time is not None:
        return tuple({grid.column(columns.time, "--time")} & {*clocks})
    others = [i for i in range(len(grid.names)) if i not in dates and i not in clocks]
    return tuple(clocks[:1]) if clocks and not _row_ids(grid, others) else ()


def _day(grid: Grid, clocks: Headings, columns: Columns) -> tuple[int, ...]:
    """The column that gives the day of each row, or those of its year, month and day."""
    others = [i for i in range(len(grid.names)) if i not in clocks]
    time = find_time(grid, others, columns.time)
    if len(time) != 3 and (
        len(time) != 1 or not (holds_days(grid, time[0]) or grid.mostly(time[0], is_digit_date))
    ):
        raise InputError(
            "has times of day as columns, but no column of days; name it with --time, "
            "or give --layout wide if each column is a participant"
        )
    return time


def _ending_at_24(clocks: Headings) -> Headings:
    """Columns that name the ends of intervals finish with 00:00, which is the end of that row's day."""
    seconds = np.array([clock_seconds(clock) for clock in clocks.values()])
    falls = np.flatnonzero(np.diff(seconds) < 0)
    if len(falls) != 1 or seconds[-1] > seconds[0]:
        return clocks
    if seconds[-1] or "-" in clocks[max(clocks)]:
        raise InputError(
            f"the times of day start again at column {[*clocks.values()][falls[0] + 1][:40]!r}, which may be "
            "on the row's day or the next; save the table with a date and a time for each reading"
        )
    return clocks | {max(clocks): re.sub(r"^[\d:]+( ?am)?", "24:00", clocks[max(clocks)], flags=re.I)}


def _row_ids(grid: Grid, others: list[int]) -> list[int]:
    """Columns that differ in every row all give the same participants, so the likeliest names them."""
    unique = [i for i in others if len(np.unique(grid.codes[:, i])) == len(grid.codes)]
    named = [i for i in unique if names_participant(grid.names[i]) or names_id(grid.names[i])]
    text = [i for i in unique if grid.mostly(i, is_label)]
    return named or text or [i for i in unique if i == 0 and grid.mostly(i, str.isdigit)]
