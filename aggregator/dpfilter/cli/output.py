"""Results on stdout, and progress on stderr."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from tqdm import tqdm

from dpfilter_sdk import Study

from ..kinds import kind_of


def number_table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Indented lines, with labels in the first column and numbers in the others."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


def print_json(result: Any) -> None:
    """One line of strict JSON: arrays become lists, and NaN and infinity become null."""
    print(json.dumps(_plain(result), allow_nan=False), flush=True)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def warn_if_masked(study: Study) -> None:
    """For a command that puts reports somewhere new."""
    if kind_of(study).masked:
        note(
            "warning: masked reports hold no noise, and the helper's keys turn them into the true readings; "
            "keep them away from the helper and its operator"
        )


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A `progress(done, total)` callback that draws on stderr, sparingly if that is no terminal."""
    interval = 0.2 if sys.stderr.isatty() else 5.0
    with tqdm(desc=label, unit=" steps", leave=False, mininterval=interval, delay=0.5) as bar:

        def progress(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield progress


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
