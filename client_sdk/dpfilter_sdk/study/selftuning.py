"""The keys of a study without matrices. docs/reference/study-file.md describes them."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np

from ..toml_file import Table

FORMAT = 2  # the first that has them
MATRICES = ("states", "protect", "A", "B", "C", "D", "H", "L", "x0", "P0")
LASTING = ("lasting", "lasting_cycle")
CALENDAR, CALENDAR_FORMAT = ("timezone", "holidays"), 3
ZONE = r"[A-Za-z][\w+-]*(/[\w+-]+)*"
REGION = r"[A-Za-z]{2,3}(-[\w -]+)?"  # a country, and perhaps a part of it
MAX_HOLIDAYS = 10_000
MAX_CYCLES = 4
MAX_GROUPS = 10_000
CYCLE_RANGE = (2, 1e9)
MAX_LASTING_CYCLE = 1_000_000
LASTING_RANGE = (1e-6, 1e6)  # times rho
DAY, WEEK = 86_400, 604_800


def has_matrices(model: Table) -> bool:
    return any(key in model for key in MATRICES)


def usual_cycles(period: float) -> tuple[float, ...]:
    return tuple(span / period for span in (DAY, WEEK) if span / period >= CYCLE_RANGE[0])


def read_cycles(estimate: Table, period: float) -> tuple[float, ...]:
    if "cycles" not in estimate:
        return usual_cycles(period)
    cycles = np.zeros(0) if estimate.get("cycles", "") == [] else estimate.array("cycles", (None,))
    if len(cycles) > MAX_CYCLES or not all(CYCLE_RANGE[0] <= cycle <= CYCLE_RANGE[1] for cycle in cycles):
        estimate.fail("cycles", f"expected up to {MAX_CYCLES} lengths in steps, each from 2 to 1e9")
    return tuple(sorted(set(cycles.tolist())))


def read_groups(estimate: Table) -> tuple[str, ...]:
    """One name can be typed in several ways that look the same, so all are kept in Unicode's form NFC."""
    if "groups" not in estimate:
        return ()
    groups = tuple(unicodedata.normalize("NFC", name) for name in estimate.names("groups", MAX_GROUPS))
    if len(set(groups)) < len(groups):
        estimate.fail("groups", "two names differ only in how an accent is encoded")
    return groups


def read_timezone(estimate: Table) -> str | None:
    """Only the name's form is checked, since a device has no use for it and may have no list of zones."""
    if "timezone" not in estimate:
        return None
    if not re.fullmatch(ZONE, zone := estimate.text("timezone"), re.ASCII):
        estimate.fail("timezone", f"expected a name such as 'Europe/Berlin', not {zone!r}")
    return zone


def read_holidays(estimate: Table, period: float) -> str | tuple[date, ...]:
    expected = f"a code such as 'DE' or 'DE-BY', or a list of up to {MAX_HOLIDAYS:,} dates such as 2031-12-25"
    given = estimate.get("holidays", expected, [])
    if given and period > DAY:
        estimate.fail("holidays", "needs steps of a day or less")
    if isinstance(given, str) and re.fullmatch(REGION, given):
        return given
    if isinstance(given, list) and len(given) <= MAX_HOLIDAYS:
        with suppress(ValueError):  # a date may stand in quotation marks
            return tuple(sorted({date.fromisoformat(str(day)) for day in given}))
    return estimate.fail("holidays", f"expected {expected}")


def read_lasting(model: Table, rho: float) -> tuple[float, int]:
    if "lasting" not in model:
        if "lasting_cycle" in model:
            model.fail("lasting", "missing; `lasting_cycle` needs the size of the habit to hide")
        return 0.0, 1
    lasting = model.number("lasting", *(rho * limit for limit in LASTING_RANGE))
    return lasting, model.integer("lasting_cycle", 1, MAX_LASTING_CYCLE, 1)


def outputs_of(model: Table, readings: Sequence[str], names: Sequence[str]) -> tuple[int, ...]:
    """A reading is estimated under its own name, or else under the name in its place."""
    if all(reading in names for reading in readings):
        return tuple(map(names.index, readings))
    if len(readings) != len(names):
        model.fail("readings", "expected names from estimate.names, or as many readings as it has names")
    return tuple(range(len(names)))
