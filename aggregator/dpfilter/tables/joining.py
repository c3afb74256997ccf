"""The rows of several files as one table: later times, other participants, or a file for each."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import PurePath

import numpy as np
import pandas as pd

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Flags

from .columns import Columns
from .rows import TableRows
from .words import key, listed, natural_order, plural

_SUFFIXES = re.compile(r"(\.[a-z][a-z0-9]{1,6})?(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)


def join_rows(parts: Sequence[TableRows], columns: Columns, notes: list[str]) -> TableRows:
    """Participants are matched by id. No reading is counted twice, and files that disagree are refused."""
    _check_alike(parts)
    nameless = [part for part in parts if part.nameless]
    named = [part.long() for part in parts if not part.nameless]
    if nameless:
        named.append(_identified(_concatenated(nameless), columns, notes))
    rows = _concatenated(named)
    ids = sorted(set(rows.ids), key=natural_order)
    rows = replace(rows, ids=tuple(ids), who=pd.Index(ids).get_indexer(pd.Index(rows.ids))[rows.who])
    return _without_overlap(rows.where(~pd.Index(ids).isin(columns.exclude)[rows.who]), columns, notes)


def _check_alike(parts: Sequence[TableRows]) -> None:
    first = parts[0]
    for part in parts:
        if part.clock != first.clock:
            raise InputError(f"{first.files[0]} has {first.clock}, but {part.files[0]} has {part.clock}")
    # The columns of the other tables are named after participants, not after what was read.
    first, *others = [part for part in parts if not part.wide and not part.nameless] or parts[:1]
    for part in others:
        if [*map(key, part.names)] != [*map(key, first.names)]:
            raise InputError(
                f"the readings are in {listed(first.names)} in {first.files[0]}, but in "
                f"{listed(part.names)} in {part.files[0]}; if they are the same, name the columns alike"
            )


def _concatenated(parts: Sequence[TableRows]) -> TableRows:
    ids = np.cumsum([0, *(len(part.ids) for part in parts)])
    files = np.cumsum([0, *(len(part.files) for part in parts)])
    return replace(
        parts[0],
        ids=tuple(name for part in parts for name in part.ids),
        files=tuple(name for part in parts for name in part.files),
        who=np.concatenate([part.who + ids[i] for i, part in enumerate(parts)]),
        origin=np.concatenate([part.origin + files[i] for i, part in enumerate(parts)]),
        at=np.concatenate([part.at for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        lines=np.concatenate([part.lines for part in parts]),
    )


def _identified(rows: TableRows, columns: Columns, notes: list[str]) -> TableRows:
    """Ids for files of one participant and no id column: the column's name, or else the file's."""
    if columns.each_file == "part":
        return replace(rows, ids=rows.ids[:1] * len(rows.ids))
    keys = [key(name) for name in rows.ids]
    namesakes = pd.Series(rows.at).groupby(np.array(keys, dtype=object)[rows.who]).indices.values()
    if columns.each_file is None and all(_continue_each_other(rows.where(np.array(i))) for i in namesakes):
        if len({*keys}) < len(keys):
            notes.append(
                "files with the same column continue each other, as one participant; if each is its own, "
                "give --each-file participant"
            )
        spelling = dict(zip(keys, rows.ids, strict=True))
        return replace(rows, ids=tuple(spelling[name] for name in keys))
    ids = _short_names(rows.files)
    notes.append(
        f"each file is one participant: {listed(ids, 3)}; if they are parts of one, give --each-file part"
    )
    return replace(rows, ids=ids)


def _continue_each_other(rows: TableRows) -> bool:
    """True if files share times only to repeat readings, false if they cover mostly the same times."""
    spans = pd.Series(rows.at).groupby(rows.origin).agg(["min", "max"]).sort_values(["min", "max"])
    reached = spans["max"].cummax().shift().reindex(rows.origin).to_numpy()  # by the files that start earlier
    inside = rows.at <= reached
    cells = pd.DataFrame(np.column_stack([rows.at, rows.values]))
    order = np.argsort(inside, kind="stable")
    new = inside[order] & ~cells.iloc[order].duplicated().to_numpy()
    if not new.any():
        return True
    if inside.sum() > 0.5 * (~np.isnan(reached)).sum():
        return False
    line = rows.line(order[np.argmax(new)])
    raise InputError(
        f"the files have no id column, and their times partly overlap, as on {line}; "
        "give --each-file participant, or --each-file part if they continue each other"
    )


def _short_names(files: Sequence[str]) -> tuple[str, ...]:
    """Paths without the folders that all share, and without suffixes if they differ without."""
    paths = [PurePath(file).parts for file in files]
    levels = zip(*(parts[:-1] for parts in paths), strict=False)
    shared = len([*takewhile(lambda level: len({*level}) == 1, levels)])
    names = ["/".join(parts[shared:]) for parts in paths]
    bare = [_SUFFIXES.sub("", name, count=1) for name in names]
    return tuple(bare if len({*bare}) == len(bare) else names)


def _without_overlap(rows: TableRows, columns: Columns, notes: list[str]) -> TableRows:
    """Without what one file repeats of another. Rows within one file have been compared already."""
    later = _in_later_file(rows, with_values=False)
    if not later.any():
        return rows
    if columns.repeats == "keep":
        notes.append(f"kept {plural(later.sum(), 'reading')} with the participant and time of another file's")
        return rows
    shared = rows.where(pd.DataFrame({"who": rows.who, "at": rows.at}).duplicated(keep=False).to_numpy())
    clashes = _in_later_file(shared, with_values=False) & ~_in_later_file(shared, with_values=True)
    if clashes.any():
        row = int(np.argmax(clashes))
        other = int(np.argmax((shared.who == shared.who[row]) & (shared.at == shared.at[row])))
        cure = "--repeats keep to use both" if rows.timed else "--each-file part if they continue each other"
        raise InputError(
            f"{shared.line(other)} and {shared.line(row)} give {listed([rows.ids[shared.who[row]]])} "
            f"different readings for one time ({plural(clashes.sum(), 'such reading')}); leave a file out, "
            f"or give {cure}, or --each-file participant if each file is one"
        )
    notes.append(
        f"skipped {plural(later.sum(), 'reading')} that another file has too, "
        f"first on {rows.line(int(np.argmax(later)))}"
    )
    return rows.where(~later)


def _in_later_file(rows: TableRows, with_values: bool) -> Flags:
    """Whether an earlier file has a row of the same participant and time, and perhaps the same reading."""
    keys = [rows.who, rows.at, *(rows.values.T + 0.0 if with_values else ())]
    first = pd.Series(rows.origin).groupby(keys, sort=False, dropna=False).transform("min")
    return np.asarray(rows.origin > first.to_numpy())
