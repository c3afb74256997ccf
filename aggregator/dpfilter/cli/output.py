"""What the commands share: kinds of argument, results on stdout, and progress on stderr."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from dpfilter_sdk import InputError, Study

from ..durations import parse_duration
from ..kinds import kind_of
from ..plot_files import plot_format


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def natural(text: str) -> int:
    """An argument that is a whole number, from 0 to the largest of 64 bits."""
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) < 2**63):
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 on, not {text!r}")
    return int(text)


def participant_counts(text: str) -> int | dict[str, int]:
    """An argument that is a fleet's size, or one for each model."""
    try:
        if "=" not in text:
            return int(text)
        pairs = [part.rpartition("=") for part in text.split(",")]
        counts = {name.strip(): int(count) for name, _, count in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a whole number, or MODEL=N,MODEL=N, not {text!r}"
        ) from None
    if len(counts) < len(pairs):
        raise argparse.ArgumentTypeError(f"a model is counted twice in {text!r}; give N once for each model")
    return counts


def duration(text: str) -> float:
    """An argument that is a length of time. The result is in seconds."""
    try:
        return parse_duration(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def check_outputs(inputs: Sequence[Path], **outputs: Path | None) -> None:
    """Refuse before the work, not after it, a file that cannot or must not be written."""
    taken = list(inputs)
    for name, path in outputs.items():
        if path is None:
            continue
        option = f"--{name.replace('_', '-')}"
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{option}: {path} is a folder, or lies in none")
        if any(_same_file(path, other) for other in taken):
            raise InputError(f"{option}: {path} would overwrite another file of this command")
        taken.append(path)
    if plot := outputs.get("plot"):
        plot_format(plot)


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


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
