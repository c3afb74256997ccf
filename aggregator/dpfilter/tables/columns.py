"""What a user may say about a table, where the table does not say it itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dpfilter_sdk import InputError
from dpfilter_sdk.observing.combiners import checked_modulus

CHOICES = {
    "layout": ("wide", "long"),
    "time_unit": ("step", "s", "ms", "us", "ns", "excel"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "repeats": ("drop", "keep"),
    "combine": ("mean", "last", "sum"),
    "each_file": ("participant", "part"),
}


@dataclass(frozen=True, kw_only=True)
class Columns:
    """How to read a table. Whatever is left out is detected; if it is ambiguous, an error names the option.

    Each field is also an option of `dpfilter replay` and `dpfilter fit`, such as `--date-order`.

    Attributes:
        id: The column that tells participants apart. "line+station" joins two columns.
        time: The column of times or step numbers. "date+clock" or "year+month+day+hour" joins columns.
        value: The column of readings, or one for each number of a reading. A number that is no column's name
            is a position, counted from 1.
        where: Read only the rows that hold a value in a column, as in "direction=import" or {"direction":
            "import"}. A row must match one of the values given for each column.
        exclude: The ids of participants to leave out.
        missing: Further spellings of "no reading", such as "-999".
        layout: "wide" for a column for each participant, or "long" for a row for each reading.
        time_unit: What plain numbers in the time column are: "step", unix time in "s", "ms", "us" or "ns", or
            a spreadsheet's days, "excel".
        date_order: The order of day, month and year: "dmy", "mdy" or "ymd".
        timezone: The zone of times that name none, such as "Europe/Zurich" or "+01:00". By default UTC,
            or in `replay` the study's zone if it has one.
        since: The first time, or step number, to read.
        before: The first time, or step number, not to read.
        repeats: Whether to "drop" or "keep" a row that repeats another exactly.
        combine: How a participant's readings in one step become one: "mean", "last" or "sum". By default the
            mean, but counts and the increases of `difference` are always added.
        decimal: The decimal mark, "." or ",".
        separator: The character between cells, or "tab" or "space".
        encoding: The text's encoding, such as "cp949".
        header_line: The header's line, counted from 1, or 0 if there is no header.
        sheet: The name of the sheet to read from a workbook.
        each_file: Whether each of several files without an id column is one "participant", or a "part" of one
            table.
        round_times: Put each time in the step whose start is nearest, not in the step that holds it.
        difference: The readings are cumulative, like a meter's register, so use the increase in each step.
        modulus: With `difference`, the reading at which the register wraps round to 0, such as 65536.
    """

    id: str | None = None
    time: str | None = None
    value: Sequence[str] = ()
    where: Sequence[str] | Mapping[str, object] = ()
    exclude: Sequence[str] = ()
    missing: Sequence[str] = ()
    layout: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    since: str | None = None
    before: str | None = None
    repeats: str = "drop"
    combine: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    each_file: str | None = None
    round_times: bool = False
    difference: bool = False
    modulus: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.where, Mapping):
            object.__setattr__(self, "where", [f"{name}={value}" for name, value in self.where.items()])
        for key in ("value", "where", "exclude", "missing"):
            given = getattr(self, key)
            items = [given] if isinstance(given, str | int | float) else given or ()
            object.__setattr__(self, key, tuple(str(item).strip() for item in items))
        for key in ("id", "time", "since", "before", "separator", "encoding", "timezone", "sheet"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, str(getattr(self, key)))
        for key, options in CHOICES.items():
            if getattr(self, key) not in (None, *options):
                raise InputError(f"{key} must be one of {', '.join(map(repr, options))}")
        if not all("=" in condition for condition in self.where):
            raise InputError("--where must be COLUMN=VALUE, such as direction=import")
        if self.difference and self.combine not in (None, "sum"):
            raise InputError(f"--difference adds up the increases in a step, so no --combine {self.combine}")
        if checked_modulus(self.modulus, whole=False) and not self.difference:
            raise InputError("--modulus is for a register that wraps, so give --difference too")
        if self.header_line is not None and (type(self.header_line) is not int or self.header_line < 0):
            raise InputError("header_line must be a line number, or 0 for a table with no header")
        if self.each_file == "participant" and (self.id or self.layout == "wide"):
            raise InputError("with --each-file participant the file is the id, so no --id or --layout wide")
        if self.layout == "wide" and (self.id or self.value):
            raise InputError("a wide table has a column for each participant, so no --id or --value column")
