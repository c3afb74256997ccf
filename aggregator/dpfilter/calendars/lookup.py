"""A study's `Calendar`, from the system's time zones and the package `holidays`."""

import difflib
import warnings
from bisect import bisect_left
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.study.selftuning import DAY

from .values import Calendar

YEAR = 365.2425 * DAY
YEARS = 1900, 2300  # no earlier or later one is looked up
MOST_YEARS = 60  # in one calendar
EPOCH = date(1970, 1, 1)


def has_calendar(study: Study) -> bool:
    return bool(study.timezone or study.holidays)


def calendar_of(study: Study, first: int, last: int) -> Calendar | None:
    """For the whole years that hold these steps, with a month to spare. None if the study has no calendar."""
    if not has_calendar(study):
        return None
    times = first * study.period - 31 * DAY, last * study.period + 31 * DAY
    begin, end = (min(max(EPOCH.year + int(time // YEAR), YEARS[0]), YEARS[1]) for time in times)
    return _calendar(study, range(begin, min(end + 1, begin + MOST_YEARS)))


def check_calendar(study: Study) -> None:
    """Refuse a zone or a region that is not known here."""
    calendar_of(study, 0, 0)


@lru_cache(maxsize=16)
def _calendar(study: Study, years: range) -> Calendar:
    days = _holidays(study.holidays, years) if isinstance(study.holidays, str) else study.holidays
    holidays = sorted((day - EPOCH).days for day in days if day.year in years)
    return Calendar(*_changes(_zone(study.timezone), years), tuple(holidays))


def _zone(name: str | None) -> tzinfo:
    try:
        return UTC if name in (None, "UTC") else ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        known = {each.lower(): each for each in sorted(available_timezones())}
        known |= {each.rpartition("/")[2]: zone for each, zone in known.items()}
        like = [known[each] for each in difflib.get_close_matches(str(name).lower(), known, 1, 0.8)]
        hint = f"did you mean {like[0]!r}?" if like else "expected a name such as 'Europe/Berlin'"
        raise InputError(f"the time zone {name!r} is not known on this machine; {hint}") from None


def _changes(zone: tzinfo, years: range) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """`zoneinfo` lists no changes, so each day is tried, and one on which the offset changes is bisected."""

    def offset(time: int) -> int:
        local = datetime.fromtimestamp(0, UTC) + timedelta(seconds=time)
        return round((local.astimezone(zone).utcoffset() or timedelta()).total_seconds())

    def has_changed(time: int) -> bool:
        return offset(time) != offsets[-1]

    first, last = ((date(year, 1, 1) - EPOCH).days * DAY for year in (years.start, years.stop))
    changes, offsets = [], [offset(first)]
    for time in range(first, last, DAY):
        if has_changed(time + DAY):
            changes.append(time + bisect_left(range(time, time + DAY), True, key=has_changed))
            offsets.append(offset(time + DAY))
    return tuple(changes), tuple(offsets)


def _holidays(code: str, years: range) -> Iterable[date]:
    try:
        import holidays
    except ImportError:
        raise InputError(
            f"the holidays of {code!r} need the `holidays` extra: pip install 'dpfilter[holidays]'; "
            "or list their dates"
        ) from None
    country, _, part = code.partition("-")
    known = holidays.list_supported_countries()
    if (country := country.upper()) not in known:
        raise InputError(f"no holidays are known for {code!r}; expected a country's code, such as DE or US")
    parts = {each.upper(): each for each in known[country]}
    if part and part.upper() not in parts:
        listed = ", ".join(f"{country}-{each}" for each in parts.values())
        raise InputError(
            f"no holidays are known for {code!r}; expected {listed + ' or ' * bool(listed)}{country}"
        )
    with warnings.catch_warnings(action="ignore"):  # some countries warn of years that they lack
        return list(holidays.country_holidays(country, parts.get(part.upper()), years))
