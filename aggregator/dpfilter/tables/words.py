"""What a cell or a column's name looks like, before anything is parsed."""

import re
import unicodedata
from collections.abc import Sequence

MISSING = frozenset(
    ["", "null", "na", "n/a", "n.a.", "nan", "nat", "none", "nil", "-", "--", "?", ".", "#n/a", "\\n", "<na>"]
)
STEP_NAMES = frozenset(["step", "steps", "timestep", "time step", "step number", "tick", "slot", "schritt"])
_TIME_WORDS = frozenset(
    ["time", "timestamp", "date", "datetime", "epoch", "unix", "unixtime", "tstp", "zeit", "uhrzeit", "datum"]
) | frozenset(["zeitstempel", "zeitpunkt", "fecha", "hora", "heure", "horodatage", "utc"])
_TIME_NAMES = STEP_NAMES | {"t", "ts", "day", "seconds", "interval"}
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_PARTICIPANTS = re.compile(
    r"(participant|source|device|meter|vehicle|sensor|household|house|home|user|customer|client|station|site"
    r"|car|bus|node|building|clinic|shop|store|lcl|zaehler|zähler) ?(id|no|nr|number|name)?|id|uid|uuid"
)
_FLAGS = re.compile(r"(.+ )?(flag|status)|((data|read|reading) )?quality( code)?|qc|qualit(ät|aet|é)")
_QUANTITIES = re.compile(r"(.+ )?(direction|quantity|measure|metric|parameter|obis)( (code|name|type))?")
_REVISIONS = frozenset(["revision", "revised", "modified", "updated", "changed", "exported", "published"])
_NUMBER = re.compile(r"[-+\u2212]?(?=[.,]?\d)[\d.,'\u2019 ]*([eE][-+]?\d+)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?<![\d.])(\d{4}|\d\d?)([-/.]) ?\d\d?\2 ?(\d{4}|\d\d?)(?!\d|\.\d)|^\d{8}[T ]\d{2}|\d{4}年"
    rf"|\d(st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*\d|\b{_MONTH}[-/ ]\d\d?(st|nd|rd|th)?[-/, ]+\d",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d\d?:\d\d")
_TIME_OF_DAY = re.compile(r"(?:[^\d:]*[ _])?((?:[01]?\d|2[0-4])(?::[0-5]\d){1,2}(?![\d:]).*)")
MIDNIGHT = re.compile(r"[T ](0?0:00(:00(\.0+)?)?|12:00(:00)? ?AM)$")


def tidy(cell: str) -> str:
    """A cell without padding, full-width forms, or the wrappers that keep a spreadsheet from typing it."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "")
    cell = cell.strip()
    if cell.startswith(('="', "'", '"')):
        cell = cell.removeprefix("=").strip("'\"").strip()
    return cell


def key(name: str) -> str:
    """A column's name for comparison: "Vehicle_ID" and "vehicleId" are both "vehicle id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def spelling(cell: str) -> str:
    """A cell for comparison: "007" and "7.0" are alike, and so are "North" and "north."."""
    bare = cell.casefold().removesuffix(".0").rstrip(".")
    return bare.lstrip("0") or bare[:1]


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not is_date(cell)


def is_date(cell: str) -> bool:
    return 6 <= len(cell) <= 100 and bool(_DATE.search(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.match(cell))


def is_label(cell: str) -> bool:
    return not (is_number(cell) or is_date(cell) or is_clock(cell) or cell.lower() in ("true", "false"))


def time_of_day(name: str) -> str | None:
    """The time of day that names a column, as in "06:00", "06:00-06:15" or "kWh 06:00"."""
    found = _TIME_OF_DAY.fullmatch(name)
    return found[1] if found and not is_date(name) else None


def names_time(name: str) -> bool:
    return key(name) in _TIME_NAMES or not _TIME_WORDS.isdisjoint(key(name).split())


def names_participant(name: str) -> bool:
    return bool(_PARTICIPANTS.fullmatch(key(name)))


def names_id(name: str) -> bool:
    return key(name).rpartition(" ")[2] == "id"


def names_flag(name: str) -> bool:
    return bool(_FLAGS.fullmatch(key(name)))


def names_quantity(name: str) -> bool:
    return bool(_QUANTITIES.fullmatch(key(name)))


def names_revision(name: str) -> bool:
    return not _REVISIONS.isdisjoint(key(name).split())


def natural_order(name: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that puts "m2" before "m10"."""
    parts = re.split(r"(\d+)", name)
    return [(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else (0, p) for i, p in enumerate(parts)], name


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
