"""Which column of a long table holds the id, if the user has not said."""

from itertools import combinations

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats, Ints

from ..grid import Grid
from ..times.parsing import usual_spacing
from ..words import is_label, listed, names_flag, names_id, names_participant, names_quantity

MOST_TRIED = 50  # columns that are examined as a possible id or time
_MOST_PAIRED = 8


def find_id(grid: Grid, free: list[int], time: tuple[int, ...], spare: bool, counts: bool) -> int | None:
    """The id column: by its name, or else as what tells the rows of one time apart.

    `spare` says that the readings are known to lie in other columns than `free`.
    """
    if len(free) < (1 if spare else 2):
        return None
    ends = sorted({*free[:MOST_TRIED], *free[-3:]})
    rows = grid.distinct(ends, time)
    times = grid.distinct([], time) if time else rows
    # A column that differs in every row numbers the rows, unless there is only one time.
    usable = [i for i in ends if grid.distinct([i]) < rows or times == 1]
    named = [i for i in usable if names_participant(grid.names[i])]
    suffixed = [i for i in usable if names_id(grid.names[i])]
    text = [i for i in usable if grid.mostly(i, is_label)]
    whole = [i for i in usable if grid.mostly(i, str.isdigit)] if times < 0.6 * rows else []
    if times >= 0.9 * rows:  # one row for each time: a column of fractions named "house" is a participant
        named = [i for i in named if i in text or grid.mostly(i, str.isdigit)]
        text = [i for i in text if not names_flag(grid.names[i])]
    found: list[int] = []
    for kind in (named, suffixed, text, whole):
        if kind is text and times >= 0.9 * rows and len(free) > 3 and not spare:
            return None
        found = kind
        if kind is text or kind is whole or len(kind) > 1:
            apart = [i for i in kind if grid.distinct([i], time) >= 0.9 * rows]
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
    if not numbers and any(grid.distinct([i], time) >= 0.99 * rows for i in found):
        return
    sizes = pd.DataFrame(np.column_stack([grid.origin, grid.codes[:, time]])).value_counts().to_numpy()
    crowd = sizes.max()  # the most rows at one time
    guessed = min((grid.distinct([i]) for i in found), default=0)
    fewer_than = min(guessed, 2 * crowd) if numbers and found else 2 * crowd
    pairs = {pair: grid.distinct(pair) for pair in combinations(sorted(labels), 2)}
    for pair in sorted(pairs, key=pairs.__getitem__):
        if pairs[pair] < fewer_than and grid.distinct(pair, time) >= 0.99 * rows:
            both = "+".join(grid.names[i][:40] for i in pair)
            kind = min(pair, key=lambda i: (names_participant(grid.names[i]), grid.distinct([i])))
            raise InputError(
                f"no one column is the id, but two together give {pairs[pair]:,} participants; "
                f"give --id {both!r}, or name another column with --id, or choose one quantity, as in "
                + where_option(grid, kind)
            )
    if numbers and guessed > 2 * crowd and np.median(sizes) >= 0.8 * crowd:
        raise InputError(
            f"found no id: {listed([grid.names[i] for i in found])} would give {guessed:,} participants, "
            f"though no time has more than {crowd:,} rows; name it with --id C or --id A+B"
        )


def where_option(grid: Grid, column: int) -> str:
    """The option that keeps one kind of row. A cell is quoted only if it is a word, and so no reading."""
    cell = grid.words[grid.codes[0, column]]
    condition = f"{grid.names[column][:40]}={cell[:40] if cell and is_label(cell) else 'VALUE'}"
    return f"--where {condition!r}"


def check_id(grid: Grid, column: int, who: Ints, at: Floats) -> None:
    """Refuse an id that was guessed from its cells, if it may name quantities, or mark rows of one series."""
    name = grid.names[column]
    series = who * len(grid.files) + grid.origin
    if names_participant(name) or names_id(name) or len(pd.unique(series)) == len(pd.unique(grid.origin)):
        return
    if names_quantity(name):
        raise InputError(
            f"column {name[:40]!r} seems to name quantities; choose one, as in {where_option(grid, column)}, "
            f"or give --id {name[:40]!r} if it names participants"
        )
    if pd.DataFrame({"file": grid.origin, "at": at}).duplicated().mean() > 0.1:
        return
    # Participants that take turns are each read less often than all of them together.
    each, together = usual_spacing(at, series), usual_spacing(at, grid.origin)
    if each and together and each < 1.1 * together:
        raise InputError(
            f"the rows form one series, in which column {name[:40]!r} changes; give --id {name[:40]!r} if it "
            "names participants, or --each-file participant if it only marks rows"
        )
