"""An estimate, as every filter returns it, and its forms as a row of CSV and of JSON."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats, Ints

from ..text.group_names import no_such_groups
from .doubts import Causes, Doubt, foremost

Z95 = 1.959963984540054  # the 95% band is value +- Z95 x std
NO_GROUPS = "this study has no groups; they need a study without matrices, with estimate.groups"


class GroupTable(NamedTuple):
    """The estimates of all groups at one step, a row for each."""

    places: Mapping[str, int]  # each name's row, in the order of the rows
    participants: Ints
    reports: Ints
    value: Floats  # (groups, names)
    std: Floats
    plain: Floats
    plain_std: Floats
    causes: Causes
    enrolled: Ints | None = None

    @classmethod
    def of_nobody(cls, outputs: int, places: Mapping[str, int]) -> "GroupTable":
        counts, unknown = np.zeros(len(places), np.int64), np.full((len(places), outputs), np.nan)
        return cls(places, counts, counts, unknown, unknown, unknown, unknown, counts.astype(np.uint8))

    def only(self, names: Sequence[str]) -> "GroupTable":
        rows = [self.places[name] for name in names]
        columns: list[Any] = [None if column is None else column[rows] for column in self[1:]]
        return GroupTable(group_places(names), *columns)


class Plain(NamedTuple):
    value: Floats
    std: Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    """One step's estimate of the study's statistic. Its numbers are NaN while nobody is present.

    Attributes:
        value: One number for each of the study's `names`, in the study's unit. Shape (names,).
        covariance: The covariance of the error of `value`. Shape (names, names).
        participants: How many are present at this step, whether or not they reported.
        reports: How many reports were used at this step.
        misfit: The variance of the filter's recent prediction errors, over what its model expects. It is near
            1 if the model fits, and NaN if it is not known.
        trusted: False if the band should not be believed, and then `doubt` says why.
        complete: False if steps of an event source are missing, or if restoring a backup lost reports.
        enrolled: How many are enrolled, whether or not they are present. None if that is not known.
    """

    value: Floats
    covariance: Floats
    participants: int
    reports: int = 0
    misfit: float = math.nan
    trusted: bool = True
    complete: bool = True
    enrolled: int | None = field(default=None, kw_only=True)
    _table: GroupTable | None = field(default=None, repr=False)
    _plain: Plain | None = field(default=None, repr=False, kw_only=True)
    _cause: Doubt = field(default=Doubt.NONE, repr=False, kw_only=True)

    @property
    def groups(self) -> Mapping[str, "Estimate"]:
        """Each group's own estimate, by its name. Empty if the study has no groups."""
        return _Groups(self, self._table) if self._table else {}

    @property
    def std(self) -> Floats:
        """The standard deviation of each value's error. The 95% band is `value` +- 1.96 `std`."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0))

    @property
    def plain(self) -> Floats:
        """The mean of this step's reports, times those present if the statistic is a sum. Shape (names,).

        It is noisier than `value`, but assumes no model, so its band holds at any sudden change. It is NaN
        with no report, in a forecast, and if the statistic is not the mean or sum of a reading.
        """
        return self._plain.value if self._plain else np.full(len(self.value), np.nan)

    @property
    def plain_std(self) -> Floats:
        """The standard deviation of the error of `plain`, if those who reported are a random sample."""
        return self._plain.std if self._plain else np.full(len(self.value), np.nan)

    @property
    def doubt(self) -> str | None:
        """Why the estimate is not trusted, or None if it is."""
        return cause_of(self).sentence

    @classmethod
    def of_nobody(cls, outputs: int) -> "Estimate":
        """The estimate of a step at which nobody is present.

        Args:
            outputs: How many `names` the study has.
        """
        return cls(np.full(outputs, np.nan), np.full((outputs, outputs), np.nan), 0)


class _Groups(Mapping[str, Estimate]):
    """Made on demand, since there may be thousands."""

    def __init__(self, fleet: Estimate, table: GroupTable) -> None:
        self._fleet, self._table = fleet, table

    def __getitem__(self, name: str) -> Estimate:
        row = self._table.places[
            name if name in self._table.places else unicodedata.normalize("NFC", str(name))
        ]
        table, cause = self._table, Doubt(self._table.causes[row])
        return Estimate(
            table.value[row],
            np.diag(table.std[row] ** 2),
            int(table.participants[row]),
            int(table.reports[row]),
            self._fleet.misfit,
            not cause,
            self._fleet.complete,
            enrolled=None if table.enrolled is None else int(table.enrolled[row]),
            _plain=Plain(table.plain[row], table.plain_std[row]),
            _cause=cause,
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.places)

    def __len__(self) -> int:
        return len(self._table.places)


def group_places(groups: Sequence[str]) -> dict[str, int]:
    return {name: place for place, name in enumerate(groups)}


def group_table(estimate: Estimate) -> GroupTable | None:
    return estimate._table


def with_groups(estimate: Estimate, table: GroupTable | None) -> Estimate:
    return replace(estimate, _table=table)


def checked_groups(groups: Sequence[str], wanted: Sequence[str]) -> list[str] | None:
    """A reader's choice among a study's groups, spelled as the study does. No choice gives None: all."""
    if not groups:
        raise InputError(NO_GROUPS)
    chosen = list(dict.fromkeys(unicodedata.normalize("NFC", name) for name in wanted))
    if unknown := set(chosen).difference(groups):
        raise InputError(f"the study has {no_such_groups(unknown, groups)}")
    return chosen or None


def only_groups(estimate: Estimate, chosen: Sequence[str] | None) -> Estimate:
    """With those of the chosen groups that it has, in that order. None chooses all."""
    if chosen is None or not (table := estimate._table):
        return estimate
    names = [name for name in chosen if name in table.places]
    return with_groups(estimate, table.only(names) if names else None)


def of_nobody(outputs: int, places: Mapping[str, int]) -> Estimate:
    """With an empty estimate for each of these groups."""
    return with_groups(Estimate.of_nobody(outputs), GroupTable.of_nobody(outputs, places) if places else None)


def with_plain(estimate: Estimate, value: Floats, std: Floats) -> Estimate:
    return replace(estimate, _plain=Plain(value, std))


def with_enrolled(estimate: Estimate, fleet: int, groups: Ints | None = None) -> Estimate:
    """`groups` follows the study's list."""
    table = estimate._table._replace(enrolled=groups) if estimate._table else None
    return replace(estimate, enrolled=fleet, _table=table)


def with_doubt(estimate: Estimate, fleet: Doubt, groups: Causes | Doubt = Doubt.NONE) -> Estimate:
    """With these causes beside those that it has. `groups` follows the study's list, or is one for all."""
    cause = Doubt(int(foremost(cause_of(estimate), fleet)))
    if table := estimate._table:
        table = table._replace(causes=foremost(table.causes, groups))
    return replace(estimate, trusted=not cause, _cause=cause, _table=table)


def cause_of(estimate: Estimate) -> Doubt:
    """A filter that names no cause means its misfit."""
    return Doubt.NONE if estimate.trusted else estimate._cause or Doubt.MISFIT


def lacking_reports(estimate: Estimate, *, complete: bool, lack: Doubt = Doubt.DISCARDED) -> Estimate:
    """Reports are missing, so the misfit is unknown. `lack` says why, if the estimate is complete."""
    cause = lack if complete else Doubt.LOST
    doubted = with_doubt(estimate, cause, cause)
    return replace(doubted, misfit=math.nan, complete=complete, _cause=cause)


def csv_text(text: str) -> str:
    """Users' text as a CSV cell that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_number(number: float) -> str:
    return "" if math.isnan(number) else repr(float(number))


def csv_header(names: Sequence[str]) -> list[str]:
    return ["step", "time", "participants", *(csv_text(name + end) for name in names for end in ("", "_std"))]


def csv_row(step: int, period: float, estimate: Estimate) -> list[str]:
    numbers = (csv_number(x) for pair in zip(estimate.value, estimate.std, strict=True) for x in pair)
    return [str(step), step_time(step, period), str(estimate.participants), *numbers]


def group_csv_header(names: Sequence[str]) -> list[str]:
    header = csv_header(names)
    return [*header[:2], "group", *header[2:]]


def group_csv_rows(step: int, period: float, estimate: Estimate) -> list[list[str]]:
    """A row for each of the estimate's groups."""
    if not (table := estimate._table):
        return []
    head = str(step), step_time(step, period)
    numbers = np.stack([table.value, table.std], axis=2).reshape(len(table.places), -1)
    return [
        [*head, csv_text(name), str(present), *map(csv_number, row)]
        for name, present, row in zip(
            table.places, table.participants.tolist(), numbers.tolist(), strict=True
        )
    ]


def step_time(step: int, period: float) -> str:
    """When a step starts, in ISO 8601 and UTC; empty outside the years 1 to 9999."""
    try:
        start = datetime.fromtimestamp(0, UTC) + timedelta(seconds=step * period)
    except OverflowError:
        return ""
    return start.isoformat(timespec="milliseconds" if period % 1 else "seconds").replace("+00:00", "Z")


def parse_step(text: str, period: float) -> int:
    """A step's number, or the step that holds a time: unix time, or ISO 8601, by default in UTC."""
    when = _unix_time(text, period)
    if when is None and re.fullmatch(r"[0-9]{1,19}", text) and int(text) < 2**63:
        return int(text)
    try:
        # In a URL, the + of an offset arrives as a space unless it was escaped.
        when = when or datetime.fromisoformat(re.sub(r"([T ][0-9:.,]+) (?=[0-9:]+$)", r"\1+", text))
    except ValueError:
        raise InputError(f"expected a step, or a time such as 2026-01-31T10:00Z, not {text[:60]!r}") from None
    when = when.replace(tzinfo=when.tzinfo or UTC)
    step = max(0, math.floor(when.timestamp() / period))
    # `step_time` drops what is less than a millisecond, and the time that it prints must name its step.
    following = step_time(step + 1, period)
    return step + (following != "" and datetime.fromisoformat(following) == when)


def _unix_time(text: str, period: float) -> datetime | None:
    """Seconds or milliseconds of the years 2001 to 2286, unless the number could be a step.

    A whole number could, if that step begins within a year from now. And 10^9 or 10^12 means "no end".
    """
    if not (found := re.fullmatch(r"([1-9][0-9]{9})([0-9]{3})?(\.[0-9]+)?", text)):
        return None
    seconds, now = float(text) / (1000 if found[2] else 1), datetime.now(UTC).timestamp()
    if not found[3] and (seconds == 1e9 or int(text) * period < now + 366 * 86_400):
        return None
    return datetime.fromtimestamp(seconds, UTC)


def json_row(step: int, period: float, estimate: Estimate) -> dict[str, object]:
    """An estimate for strict JSON, in which an unknown number is null."""
    return {
        "step": step,
        "time": step_time(step, period),
        "participants": estimate.participants,
        "reports": estimate.reports,
        "value": [_known(x) for x in estimate.value],
        "std": [_known(x) for x in estimate.std],
        "misfit": _known(estimate.misfit),
        "trusted": bool(estimate.trusted),
        "complete": bool(estimate.complete),
    }


def json_groups(estimate: Estimate) -> list[dict[str, object]]:
    """The estimate's groups for strict JSON. A list, so that a name is never a key and the order is kept."""
    if not (table := estimate._table):
        return []
    columns = (column.tolist() for column in (table.participants, table.reports, table.value, table.std))
    return [
        {
            "group": name,
            "participants": present,
            "reports": reports,
            "value": [*map(_known, value)],
            "std": [*map(_known, std)],
        }
        for name, present, reports, value, std in zip(table.places, *columns, strict=True)
    ]


def _known(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
