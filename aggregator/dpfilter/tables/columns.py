"""What a user may say about a table, where the table does not say it itself."""

from collections.abc import Sequence
from dataclasses import dataclass

from dpfilter_sdk import InputError

CHOICES = {
    "layout": ("wide", "long"),
    "time_unit": ("step", "s", "ms", "us", "ns", "excel"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "repeats": ("drop", "keep"),
    "each_file": ("participant", "part"),
}


@dataclass(frozen=True, kw_only=True)
class Columns:
    """How to read a table. Whatever is left out is detected, or asked for if it is ambiguous."""

    id: str | None = None  # "line+station" joins columns
    time: str | None = None  # "date+clock" or "year+month+day+hour" joins columns
    value: Sequence[str] = ()  # one column for each number in a reading
    exclude: Sequence[str] = ()  # ids to leave out
    missing: Sequence[str] = ()  # further spellings of "no reading", such as -999
    layout: str | None = None
    time_unit: str | None = None  # of a time column that holds plain numbers
    date_order: str | None = None
    timezone: str | None = None  # of times that name no zone
    since: str | None = None  # the first time, or step, to read
    before: str | None = None  # the first time, or step, not to read
    repeats: str = "drop"  # rows that repeat another exactly
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header_line: int | None = None  # counted from 1; 0 if there is no header
    sheet: str | None = None  # of a workbook
    each_file: str | None = None  # of several with no id column: a participant, or a part of one table
    round_times: bool = False  # a time belongs to the step whose start is nearest
    difference: bool = False  # the readings are cumulative: use the increase in each step

    def __post_init__(self) -> None:
        for key in ("value", "exclude", "missing"):
            given = getattr(self, key)
            items = [given] if isinstance(given, str | int | float) else given or ()
            object.__setattr__(self, key, tuple(str(item).strip() for item in items))
        for key in ("id", "time", "since", "before", "separator", "encoding", "timezone", "sheet"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, str(getattr(self, key)))
        for key, options in CHOICES.items():
            if getattr(self, key) not in (None, *options):
                raise InputError(f"{key} must be one of {', '.join(map(repr, options))}")
        if self.header_line is not None and (type(self.header_line) is not int or self.header_line < 0):
            raise InputError("header_line must be a line number, or 0 for a table with no header")
        if self.each_file == "participant" and (self.id or self.layout == "wide"):
            raise InputError("with --each-file participant the file is the id, so no --id or --layout wide")
        if self.layout == "wide" and (self.id or self.value):
            raise InputError("a wide table has a column for each participant, so no --id or --value column")
