"""Which column of a long table holds the id, if the user has not said."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError

from .grid import Grid
from .words import is_clock, is_date, is_number, key, listed, names_participant

MOST_TRIED = 50  # columns that are examined as a possible id or time
_MOST_PAIRED = 8


def find_id(grid: Grid, free: list[int], time: tuple[int, ...], spare: bool, counts: bool) -> int | None:
    """The id column: by its name, or else as what tells the rows of one time apart.

    `spare` says that the readings are known to lie in other columns than `free`.
    """
    if len(free) < (1 if spare else 2):
        return None
    ends = sorted({*free[:MOST_TRIED], *free[-3:]})
    rows = _distinct(grid, ends, time)
    times = _distinct(grid, [], time) if time else rows
    # A column that differs in every row numbers the rows, unless there is only one time.
    usable = [i for i in ends if _distinct(grid, [i]) < rows or times == 1]
    named = [i for i in usable if names_participant(grid.names[i])]
    suffixed = [i for i in usable if names_id(grid.names[i])]
    text = [i for i in usable if grid.mostly(i, is_label)]
    whole = [i for i in usable if grid.mostly(i, str.isdigit)] if times < 0.6 * rows else []
    if times >= 0.9 * rows:  # one row for each time: a column of fractions named "house" is a participant
        named = [i for i in named if i in text or grid.mostly(i, str.isdigit)]
    found: list[int] = []
    for kind in (named, suffixed, text, whole):
        if kind is text and times >= 0.9 * rows and len(free) > 3 and not spare:
            return None
        found = kind
        if kind is text or kind is whole or len(kind) > 1:
            apart = [i for i in kind if _distinct(grid, [i], time) >= 0.9 * rows]
            found = apart if apart or kind is whole or kind is text else kind
        if found:
            break
    # The counts of one source are added up, so they may well share a time.
    if times < 0.6 * rows and (kind is whole or not counts):
        labels = list(dict.fromkeys([*named, *suffixed, *text, *whole]))[:_MOST_PAIRED]
        _check_guess(grid, found, kind is whole, labels if spare or len(free) > 2 else [], time, rows)
    if len(found) > 1:
        options = listed([grid.names[i] for i in found])
        raise InputError(
            f"several columns may be the id: {options}; choose one with --id, or give --layout wide"
        )
    return found[0] if found else None


def _check_guess(
    grid: Grid, found: list[int], numbers: bool, labels: list[int], time: tuple[int, ...], rows: int
) -> None:
    """Refuse a guess that is half of an id, or that tells rows apart only as any varied reading would."""
    if not numbers and any(_distinct(grid, [i], time) >= 0.99 * rows for i in found):
        return
    sizes = pd.DataFrame(np.column_stack([grid.origin, grid.codes[:, time]])).value_counts().to_numpy()
    crowd = sizes.max()  # the most rows at one time
    guessed = min((_distinct(grid, [i]) for i in found), default=0)
    fewer_than = min(guessed, 2 * crowd) if numbers and found else 2 * crowd
    pairs = {pair: _distinct(grid, pair) for pair in combinations(sorted(labels), 2)}
    for pair in sorted(pairs, key=pairs.__getitem__):
        if pairs[pair] < fewer_than and _distinct(grid, pair, time) >= 0.99 * rows:
            both = "+".join(grid.names[i][:40] for i in pair)
            raise InputError(
                f"no one column is the id, but two together give {pairs[pair]:,} participants; "
                f"give --id {both!r}, or name another column with --id"
            )
    if numbers and guessed > 2 * crowd and np.median(sizes) >= 0.8 * crowd:
        raise InputError(
            f"found no id: {listed([grid.names[i] for i in found])} would give {guessed:,} participants, "
            f"though no time has more than {crowd:,} rows; name it with --id C or --id A+B"
        )


def _distinct(grid: Grid, which: Sequence[int], time: Sequence[int] | None = None) -> int:
    """How many different rows those columns have; with `time`, counted apart for each time of each file."""
    codes = grid.codes[:, [*which, *(time or ())]]
    if time is not None and len(grid.files) > 1:
        codes = np.column_stack([codes, grid.origin])
    return int((~pd.DataFrame(codes).duplicated()).sum())


def names_id(name: str) -> bool:
    return key(name).rpartition(" ")[2] == "id"


def is_label(cell: str) -> bool:
    return not (is_number(cell) or is_date(cell) or is_clock(cell) or cell.lower() in ("true", "false"))
