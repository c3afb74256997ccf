"""A study without matrices, written as a commented file."""

import textwrap
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import tomli_w

from dpfilter.estimation.readout import readout
from dpfilter.text.durations import spoken
from dpfilter.text.study_edits import GUARANTEE, comment, document, toml_string, toml_strings
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.study.selftuning import CALENDAR, CALENDAR_FORMAT, FORMAT, LASTING, usual_cycles

from ..fleet.claims import hides_readings

FORGET_AFTER = 10  # steps
_DEVICE_KEYS = ("readings", "bounds", "rho", *LASTING)
_COMMENTS = {
    "epsilon": GUARANTEE,
    "statistic": 'The "mean" or the "sum" over all participants.',
    "cycles": "The rhythms to look for, in steps. One that the readings do not have does no harm.",
    "forget_after": "A participant counts as present until it has been silent for more steps than this.",
    "groups": "Each group gets an estimate of its own. A participant's group is not hidden.",
    "timezone": "The cycles follow the local clock of this zone.",
    "holidays": "These days start out like a Sunday.",
    "bounds": "Devices clip each reading to these.",
    "rho": "The size of the change that is hidden: rho in one step, or half of it in each of four. "
    "A larger one hides more, and needs more noise. `dpfilter explain` says what it covers.",
    "lasting": "The size of a habit that stays hidden however long a device reports, measured like rho over "
    "one cycle. Devices add a second noise for it, which they draw once and repeat.",
    "lasting_cycle": "The steps after which that habit repeats. With 1 it is a constant offset.",
}


def study_text(keys: Mapping[str, Any]) -> str:
    """`keys` is laid out like the file. The estimate's cycles and `forget_after` have defaults."""
    period = keys["period"]
    defaults = {"cycles": usual_cycles(period) if period > 0 else (), "forget_after": FORGET_AFTER}
    estimate = {key: value for key, value in defaults.items() if key not in keys["estimate"]}
    lines = [
        *comment("Written by `dpfilter new`. It has no matrices: the filter learns from the noisy reports."),
        *comment(
            "Devices ship this file. Once they have enrolled, `admin retune` can still add groups and cycles."
        ),
        f"format = {CALENDAR_FORMAT if keys['estimate'].keys() & CALENDAR else FORMAT}",
        f"name = {toml_string(keys['name'])}",
        f"period = {_value(period)}  # seconds in one step: {spoken(period)}",
        *_table("[privacy]", keys["privacy"]),
        *_table("[estimate]", keys["estimate"] | estimate),
    ]
    for name, model in keys["models"].items():
        lines += _table(tomli_w.dumps({"models": {name: {}}}).strip(), model)
    if "helper" in keys:
        lines += ["", tomli_w.dumps({"helper": keys["helper"]}, multiline_strings=True).rstrip()]
    return "\n".join(lines) + "\n"


def keys_like(study: Study) -> dict[str, Any]:
    """The keys of a study without matrices that the devices of this one can join as they are."""
    if not study.models:
        raise InputError("--like needs a study of readings, and this one counts events")
    keys, places = document(study), np.eye(len(study.names))
    for name, model in study.models.items():
        if not hides_readings(model):
            raise InputError(f"--like: model {name!r} protects states, and not the readings themselves")
        if model.bounds is None:
            raise InputError(f"--like: model {name!r} has no bounds, which a study without matrices needs")
        M = readout(study, name)
        if not model.outputs and (M is None or M.shape != places.shape or not np.allclose(M, places)):
            raise InputError(f"--like: model {name!r} estimates something other than its readings")
        keys["models"][name] = {
            key: value for key, value in keys["models"][name].items() if key in _DEVICE_KEYS
        }
    keys["estimate"] = keys.get("estimate", {}) | {"forget_after": study.forget_after}
    return keys


def _table(title: str, keys: Mapping[str, Any]) -> list[str]:
    lines = ["", title]
    for key, value in keys.items():
        lines += [*comment(_COMMENTS.get(key, "")), f"{key} = {_value(value)}"]
    return lines


def _value(value: str | float | Sequence[Any]) -> str:
    if isinstance(value, str):
        return toml_string(value)
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    if all(isinstance(each, str) for each in value):
        return toml_strings(value)
    if all(isinstance(each, date) for each in value):
        return "[\n" + textwrap.indent(textwrap.fill(", ".join(map(str, value)), 96), "    ") + ",\n]"
    return f"[{', '.join(map(_value, value))}]"
