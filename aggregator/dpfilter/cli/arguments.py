"""The arguments that several commands take, and the checks on the files that they name."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from dpfilter_sdk import InputError, Study, StudyError

from ..text.durations import parse_duration
from ..text.plot_files import plot_format
from ..text.study_edits import GUARANTEE

FLEET_SIZE = "the fleet's size, split evenly over the models; or a count for each, such as car=180,truck=20"
LISTEN = "(default: the address itself if it is loopback, or else its port on every interface)"


def add_json_flag(parser: argparse.ArgumentParser, *, rows: bool = False) -> None:
    what = "a line of JSON for each row" if rows else "the result as JSON"
    parser.add_argument("--json", action="store_true", help=f"print {what}")


def add_study_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", type=Path, help="the study file, from `new` or `fit`")


def add_folder_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the aggregator's folder, from `init`")


def add_privacy_terms(add: Callable[..., object]) -> None:
    """`add` is the `add_argument` of a parser or of one of its groups."""
    epsilon = "how much a hidden change may show, such as 1; smaller is more private, and needs more noise"
    add("--epsilon", metavar="E", type=float, help=epsilon)
    add("--delta", metavar="D", type=float, help=f"a small number, such as 1e-5. {GUARANTEE}")
    add(
        "--rho",
        metavar="R",
        type=float,
        help="the size of the change to hide, in the reading's unit: R more in one step, or R/2 more in each "
        "of four",
    )


def load_study(path: Path) -> Study:
    """If the path is no study at all, the error also says what was wanted."""
    try:
        return Study.load(path)
    except StudyError as error:
        if (path / "study.toml").is_file():
            hint = f"its study is {path / 'study.toml'}"
        elif not path.exists():
            hint = "check the path, or write a study with `dpfilter new`"
        elif path.suffix != ".toml" or path.name in ("invite.toml", "aggregator.toml", "helper.toml"):
            hint = "a study file belongs here, so check the order of the arguments"
        else:
            raise
        raise StudyError(f"{error}; {hint}") from None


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
        if path.is_dir():
            raise InputError(f"{option}: {path} is a folder; give a file's name")
        if not path.parent.is_dir():
            raise InputError(f"{option}: there is no folder for {path}; make {path.parent} first")
        if any(_same_file(path, other) for other in taken):
            raise InputError(f"{option}: {path} would overwrite another file of this command; choose another")
        taken.append(path)
    if plot := outputs.get("plot"):
        plot_format(plot)


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()
