"""Lengths of time, as people type and read them."""

import re

from dpfilter_sdk import InputError

MINUTE, HOUR, DAY, WEEK, MONTH, YEAR = 60, 3600, 86_400, 7 * 86_400, 30 * 86_400, 365 * 86_400
_SPELLINGS = {
    0.001: "ms millisecond",
    1: "s sec second",
    MINUTE: "m min minute",
    HOUR: "h hr hour",
    DAY: "d day",
    WEEK: "w wk week",
    YEAR: "y yr year",
}
_UNITS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
_TERM = r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)\s*([a-zA-Z]+)\s*"


def parse_duration(text: str) -> float:
    """The seconds in a number, or in text such as `15m`, `2 days` or `1h30m`."""
    try:
        seconds = float(text)
    except ValueError:
        typed = text.strip()[:100]
        terms = re.findall(_TERM, typed) if re.fullmatch(f"(?:{_TERM})+", typed) else []
        if _may_mean_months([unit for _, unit in terms]):
            raise InputError(
                f"{text[:40]!r} is ambiguous, since M may mean months; write min for minutes, ms for "
                "milliseconds, or days such as 30d"
            ) from None
        seconds = sum(float(number) * _seconds_in(unit) for number, unit in terms)
    if not 0 < seconds < 1e12:
        raise InputError(f"expected seconds, or a time such as 30s, 15m, 1h, 2d or 1w, not {text[:40]!r}")
    return seconds


def _seconds_in(unit: str) -> float:
    return _UNITS.get(unit.lower(), _UNITS.get(unit.lower().removesuffix("s"), float("nan")))


def _may_mean_months(units: list[str]) -> bool:
    """As in `1M`, `1y6m` and pandas' `1MS`. Beside hours or seconds, as in `1H30M`, it does not."""
    sizes = set(map(_seconds_in, units))
    months = {"M", "Ms", "MS"} | ({"m"} if YEAR in sizes else set())
    return not months.isdisjoint(units) and sizes.isdisjoint({HOUR, 1})


def spoken(seconds: float) -> str:
    """In the largest unit that gives a whole number, or failing that a number from 2 on."""
    units = (YEAR, "year"), (WEEK, "week"), (DAY, "day"), (HOUR, "hour"), (MINUTE, "minute")
    fitting = (each for each in units if not seconds % each[0] or WEEK != each[0] <= seconds / 2)
    size, unit = next(fitting, (1, "second"))
    return f"{seconds / size:.3g} {unit}{'s' * (seconds != size)}"
