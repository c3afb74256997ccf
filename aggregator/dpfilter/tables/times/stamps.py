"""From written dates and times to the reading of a clock and its offset from UTC."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import date, datetime, time

import numpy as np
from dateutil import parser

from dpfilter.text.durations import DAY
from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats

from ..words import is_clock, is_date

_EPOCH = date(1970, 1, 1)
_ORDERS = ["dmy", "mdy", "ymd"]
_CLOCK = re.compile(
    r"(?:[T_ ,]|at )*(?<![\d:+])(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\b\.?)? ?"
    r"(?P<zone>(?:(?:UTC|GMT) ?)?[-+]\d\d?(?::?\d\d)?(?!\d)|[a-z]+(?:/[a-z_]+)*)?"
    r"(?: ?[(\[].*[)\]]| [A-Z]{3,4}$)?",
    re.IGNORECASE,
)
_RESPELT = (  # rarer clocks, rewritten as hours:minutes
    (re.compile(r"^(\d{8})[T ]?(\d\d)(\d\d)(\d\d)(?!\d)"), r"\1 \2:\3:\4"),
    (re.compile(r"^(\d{8})[T ]?(\d\d)(\d\d)(?!\d)"), r"\1 \2:\3"),
    (re.compile(r"^(\d{8}[T ]?|[\d-]{10}[T ])(\d\d)(?=Z?$)"), r"\1 \2:00"),
    (re.compile(r"(?<=\d{4}):(?=\d\d:\d\d)"), " "),  # web servers' logs
    (re.compile(r"^(.{6,}\d[ T]\d\d?)\.(\d\d)\.(\d\d)(?!\d)"), r"\1:\2:\3"),
    (re.compile(r"^(.{6,}\d[ T]\d\d?)\.(\d\d)(?![\d.])"), r"\1:\2"),
    (re.compile(r"( \d\d?) ?([ap]\.?m\b)", re.IGNORECASE), r"\1:00 \2"),
)
_UNTIL = re.compile(r" ?(?:[-\u2013\u2014/~]+| to | bis ) ?")
_DASHED = re.compile(
    r"(?<![\d:+-])(\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?) ?-(\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?)", re.I
)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?")
_NUMERIC = re.compile(r"(\d{1,4})[-/.年 ] ?(\d\d?)[-/.月 ] ?(\d{1,4})[.日]?|(\d{4})(\d\d)(\d\d)")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+", re.IGNORECASE)
# Hours east of UTC. CST, IST and BST are left out: each names several zones.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7}


def read_stamps(
    words: Sequence[str], order: str | None, zoned: bool, place: Callable[[int], str], notes: list[str]
) -> tuple[Floats, Floats, bool]:
    """Seconds from 1970 on the writer's clock, its offset (NaN if not written), and whether all are days.

    `zoned` says that the user has named the zone, so that an unknown abbreviation does no harm.
    """
    parts = [_split(word) for word in _starts(words, place)]
    days = _days([day for day, _ in parts], order, place, notes)
    clocks, offsets = np.zeros(len(words)), np.full(len(words), np.nan)
    if not any(clock for _, clock in parts):
        return days * DAY, clocks, True  # a calendar day is that day in UTC, wherever it was written
    for i, (_, clock) in enumerate(parts):
        if clock is None:
            continue
        clocks[i] = _seconds(clock)
        if math.isnan(clocks[i]):
            raise InputError(f"{place(i)}: not a time of day")
        if clock["zone"]:
            offsets[i] = _offset(clock["zone"].upper())
            if math.isnan(offsets[i]) and not zoned:
                raise InputError(f"{place(i)}: the zone is unknown or ambiguous; give --timezone")
    return days * DAY + clocks, offsets, False


def clock_seconds(text: str) -> float:
    """The seconds from midnight to the first time of day in a text, or NaN."""
    clock = _CLOCK.search(text)
    return _seconds(clock) if clock else math.nan


def _starts(words: Sequence[str], place: Callable[[int], str]) -> Sequence[str]:
    """The start of each interval, if the words are intervals."""
    if _dashes_join_clocks(words):
        words = [_DASHED.sub(r"\1 - \2", word) for word in words]
    if not any(_interval(word)[1] for word in (words[0], words[-1])):
        return words
    starts = []
    for i, (start, end) in enumerate(map(_interval, words)):
        first, last = _CLOCK.search(start), _CLOCK.search(end)
        if first and last and last["half"] and not first["half"]:
            raise InputError(f"{place(i)}: the interval's start lacks AM or PM")
        starts.append(
            f"{start} {last['zone']}" if first and last and last["zone"] and not first["zone"] else start
        )
    return starts


def _dashes_join_clocks(words: Sequence[str]) -> bool:
    """Whether "06:00-07:00" is an interval or a time with its offset: an end moves with its start."""
    if not _DASHED.search(words[0]):
        return False
    pairs = {found.groups() for word in words if (found := _DASHED.search(word))}
    if not 2 <= len({start for start, _ in pairs}) <= 1.1 * len({end for _, end in pairs}):
        return False
    spans = {(clock_seconds(start), clock_seconds(end) % DAY) for start, end in pairs}
    loose = {end for _, end in spans} - {start for start, _ in spans}
    lengths = {(end - start) % DAY for start, end in spans}  # a change of the clocks adds one
    return len(loose) <= max(1, len(spans) / 4) or len(lengths) < min(3, len(spans))


def _interval(word: str) -> tuple[str, str]:
    """A start and an end, which is empty if the word is one time."""
    for dash in _UNTIL.finditer(word[:100]):
        start, end = word[: dash.start()], word[dash.end() :]
        clocks = ":" in start and is_clock(end) and dash[0].lstrip() != "-"
        if is_date(start) and (clocks or is_date(end.partition(":")[0]) or re.match(r"PT?\d", end)):
            return start, end
    return word, ""


def _split(word: str) -> tuple[str, re.Match[str] | None]:
    """The date, and the time of day with its zone."""
    word = " ".join(word[:100].split())
    clock = _CLOCK.search(word)
    if not clock:
        for pattern, spelling in _RESPELT:
            word = pattern.sub(spelling, word)
        clock = _CLOCK.search(word)
    day = f"{word[: clock.start()]} {word[clock.end() :]}" if clock else word
    return _WEEKDAY.sub("", day.strip(" ,").removesuffix(" -")), clock


def _seconds(clock: re.Match[str]) -> float:
    hour, minute, second = int(clock["h"]), int(clock["m"]), float((clock["s"] or "0").replace(",", "."))
    if clock["half"]:
        if hour > 12:
            return math.nan
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second < 61 and seconds <= DAY else math.nan  # meters write 24:00


def _offset(zone: str) -> float:
    if written := _OFFSET.fullmatch(zone):
        seconds = 3600 * int(written[2]) + 60 * int(written[3] or 0)
        return math.nan if seconds > 15 * 3600 else -seconds if written[1] == "-" else seconds
    return 3600 * _ZONES.get(zone, math.nan)


def _days(texts: list[str], given: str | None, place: Callable[[int], str], notes: list[str]) -> Floats:
    """Days from 1970. One order of day, month and year must explain every date, and only one."""
    distinct = list(dict.fromkeys(texts))
    orders = [given] if given else _ORDERS
    found: dict[str, dict[str, int]] = {order: {} for order in orders}
    for text in distinct:
        for order in list(found):
            day = _date(text, order, year_first=given == "ymd")
            if day is None:
                del found[order]
            else:
                found[order][text] = (day - _EPOCH).days
        if not found:
            problem = "expected a date with day, month and year, as in 2024-01-31 14:30"
            if any(_date(text, order, year_first=False) for order in _ORDERS):
                problem = f"day, month and year are not in the order {given or 'of the dates above'}"
            raise InputError(f"{place(texts.index(text))}: {problem}")
    days, *others = found.values()
    for text in distinct:
        if any(other[text] != days[text] for other in others):
            raise InputError(
                f"{place(texts.index(text))}: the order of day, month and year is ambiguous; "
                f"give --date-order {' or '.join(found)}"
            )
    if not others and not given:
        notes.append(f"dates are in the order {next(iter(found))}, the only one that fits them all")
    return np.array([days[text] for text in texts], dtype=float)


def _date(text: str, order: str, *, year_first: bool) -> date | None:
    try:
        if numeric := _NUMERIC.fullmatch(text):
            return _numeric_date([field for field in numeric.groups() if field], order)
        if not re.search("[a-z]{3}", text, re.IGNORECASE):
            return None
        # With a month's name. Two different defaults show whether the text leaves a field out.
        first, second = (
            parser.parse(text, default=default, ignoretz=True, yearfirst=year_first)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
    except (ValueError, OverflowError):
        return None
    return first.date() if first == second and first.time() == time() else None  # no unread clock


def _numeric_date(fields: Iterable[str], order: str) -> date | None:
    first, *rest = fields
    field = dict(zip("ymd" if len(first) == 4 else order, [first, *rest], strict=True))
    if len(field["y"]) not in (2, 4):
        return None
    year = int(field["y"])
    if len(field["y"]) == 2:
        year += 1900 if year >= 69 else 2000  # as POSIX has it
    return date(year, int(field["m"]), int(field["d"]))
