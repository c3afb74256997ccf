"""A fitted model, written as a commented study file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import tomli_w
from scipy.linalg import block_diag

from dpfilter_sdk.aliases import Floats

from ..text.study_edits import GUARANTEE, comment, document, toml_string, toml_strings
from .parts import Part
from .terms import FitTerms

PUBLIC_SAMPLE = (
    "The sample must be public, or given with consent: a study file is public, and its numbers are "
    "computed from the sample with no privacy noise."
)
MODEL = "participant"


@dataclass(frozen=True, eq=False)
class Component:
    """The model of one number in a reading."""

    name: str
    bounds: Sequence[float] | None
    shared: Sequence[Part]
    own: Sequence[Part]


def study_text(
    terms: FitTerms, period: float, components: Sequence[Component], forget_after: int, origin: str
) -> str:
    names, like = [component.name for component in components], terms.like
    shared, own = [c.shared for c in components], [c.own for c in components]
    kept = document(like) if like else {}
    privacy = kept.get("privacy", {"epsilon": float(terms.epsilon), "delta": float(terms.delta)})
    bounds = [list(map(float, each.bounds)) for each in components if each.bounds is not None]
    lines = [
        *comment(f"Written by `dpfilter fit` from {origin}. {PUBLIC_SAMPLE}"),
        f"format = {kept['format'] if 'helper' in kept else 1}",
        f"name = {toml_string(terms.name)}",
        f"period = {period!r}  # seconds in one step",
        "",
        "[privacy]",
        *comment(GUARANTEE),
        tomli_w.dumps(privacy),
        *([tomli_w.dumps({"helper": kept["helper"]}, multiline_strings=True)] if "helper" in kept else []),
        "[estimate]",
        f"names = {toml_strings(like.names if like else names)}",
        f"unit = {toml_string(terms.unit)}",
        f"statistic = {toml_string(like.statistic if like else 'mean')}",
        *comment("A participant counts towards the mean until it has been silent for more steps than this."),
        f"forget_after = {forget_after}",
        "",
        *comment("What the fleet has in common: c' = A c + B v. It may start at any time of any season."),
        *_meanings(names, shared),
        "[shared]",
        *_dynamics(names, shared),
        _matrix("L", _picks(shared)),
        "",
        *comment("How one participant differs from the fleet: x' = A x + B w. Its reading is y = C x + H c."),
        *_meanings(names, own),
        tomli_w.dumps({"models": {like.model_name() if like else MODEL: {}}}).strip(),
        f"readings = {toml_strings(names)}",
        *comment("The largest hidden change: the root of the sum of its squares, over the whole stream."),
        f"rho = {float(terms.rho)!r}",
        *(["# Readings are clipped to these on the device.", f"bounds = {bounds}"] if bounds else []),
        *_dynamics(names, own),
        _matrix("C", _picks(own)),
        _matrix("H", _picks(shared)),
        _matrix("L", _picks(own)),
    ]
    return "\n".join(lines) + "\n"


def _prefix(names: Sequence[str], index: int) -> str:
    return f"y{index + 1}_" if len(names) > 1 else ""


def _meanings(names: Sequence[str], groups: Sequence[Sequence[Part]]) -> list[str]:
    return [
        f"#   {_prefix(names, i)}{p.states[0]}: {p.meaning}" for i, parts in enumerate(groups) for p in parts
    ]


def _dynamics(names: Sequence[str], groups: Sequence[Sequence[Part]]) -> list[str]:
    parts = [part for group in groups for part in group]
    states = (
        _prefix(names, i) + state for i, group in enumerate(groups) for p in group for state in p.states
    )
    x0 = [x for part in parts for x in (part.x0, *[0.0] * (len(part.states) - 1))]
    return [
        f"states = {toml_strings(states)}",
        _matrix("A", block_diag(*(part.A for part in parts)), digits=12),  # poles lie close to the circle
        _matrix("B", block_diag(*(part.B for part in parts)), digits=4),
        f"x0 = {_row(x0, 12)}",
        _matrix("P0", block_diag(*(part.P0 for part in parts)), digits=7),
    ]


def _picks(groups: Sequence[Sequence[Part]]) -> Floats:
    """For each reading, the row that adds up its parts' first states."""
    rows = ([float(i == 0) for part in parts for i in range(len(part.states))] for parts in groups)
    return np.asarray(block_diag(*rows))


def _row(numbers: Iterable[float], digits: int) -> str:
    return f"[{', '.join(f'{number + 0.0:.{digits}g}' for number in numbers)}]"


def _matrix(key: str, matrix: Floats, digits: int = 15) -> str:
    rows = [_row(row, digits) for row in matrix]
    if sum(map(len, rows)) < 90:
        return f"{key} = [{', '.join(rows)}]"
    return f"{key} = [\n" + "".join(f"    {row},\n" for row in rows) + "]"
