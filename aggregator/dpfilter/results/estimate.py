"""An estimate, as every filter returns it, with those of its groups."""

import math
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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

    def rows(self) -> list[dict[str, Any]]:
        """Each row as plain values, under the names that JSON and gRPC give them."""
        keys = "participants", "reports", "value", "std", "plain", "plain_std"
        columns = {key: getattr(self, key).tolist() for key in keys}
        columns["enrolled"] = [None] * len(self.places) if self.enrolled is None else self.enrolled.tolist()
        columns["trusted"] = [not cause for cause in self.causes.tolist()]
        columns["doubt"] = [Doubt(cause).sentence for cause in self.causes.tolist()]
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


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
        # Copies, since a view would keep the table of all groups in memory.
        return Estimate(
            table.value[row].copy(),
            np.diag(table.std[row] ** 2),
            int(table.participants[row]),
            int(table.reports[row]),
            self._fleet.misfit,
            not cause,
            self._fleet.complete,
            enrolled=None if table.enrolled is None else int(table.enrolled[row]),
            _plain=Plain(table.plain[row].copy(), table.plain_std[row].copy()),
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


def fleet_table(estimate: Estimate) -> GroupTable:
    """The fleet as a table of one row, so that one piece of code can write it and its groups."""
    counts = np.array([[estimate.participants], [estimate.reports]])
    numbers = np.array([[estimate.value], [estimate.std], [estimate.plain], [estimate.plain_std]])
    enrolled = None if estimate.enrolled is None else np.array([estimate.enrolled])
    causes = np.array([cause_of(estimate)], np.uint8)
    return GroupTable(
        {"": 0}, counts[0], counts[1], numbers[0], numbers[1], numbers[2], numbers[3], causes, enrolled
    )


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
    """Reports are missing, so the misfit is unknown. `lack` says why, if the estimate is complete.

    A sum that was withheld or discarded casts no doubt on the groups that still have most of their reports.
    """
    cause = lack if complete else Doubt.LOST
    if table := estimate._table:
        spared = (2 * table.reports > table.participants) & (cause in (Doubt.WITHHELD, Doubt.DISCARDED))
        estimate = with_groups(
            estimate, table._replace(causes=np.where(spared, table.causes, np.uint8(cause)))
        )
    return replace(estimate, misfit=math.nan, trusted=False, complete=complete, _cause=cause)
