"""Estimates as rows of CSV."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpfilter_sdk import InputError, Study

from .doubts import Doubt
from .estimate import Estimate, fleet_table, group_table
from .times import step_time


def csv_text(text: str) -> str:
    """Users' text as a CSV cell that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


@dataclass(frozen=True)
class CsvLayout:
    """A file's columns. Each option adds some, as the flag of its name does."""

    study: Study
    groups: bool = False  # a row for each group, in place of the fleet's
    plain: bool = False
    details: bool = False
    doubt: bool = False

    @property
    def header(self) -> list[str]:
        ends = ["", "_std", *["_plain", "_plain_std"] * self.plain]
        header = ["step", "time", *["group"] * self.groups, "participants"]
        header += [csv_text(name + end) for name in self.study.names for end in ends]
        header += ["trusted", "complete"] * self.details + ["doubt", "enrolled"] * self.doubt
        if (self.plain or self.doubt) and (twice := [name for name in header if header.count(name) > 1]):
            raise InputError(f"two columns would be named {twice[0]!r}; ask for JSON instead")
        return header

    def rows(self, step: int, estimate: Estimate) -> list[Sequence[str]]:
        if not (table := group_table(estimate) if self.groups else fleet_table(estimate)):
            return []
        count, causes = len(table.places), table.causes.tolist()
        series = [table.value, table.std, *[table.plain, table.plain_std] * self.plain]
        columns = [[str(step)] * count, [step_time(step, self.study.period)] * count]
        if self.groups:
            columns.append([*map(csv_text, table.places)])
        columns.append([*map(str, table.participants.tolist())])
        columns += [[*map(_number, each)] for each in np.stack(series, axis=2).reshape(count, -1).T.tolist()]
        if self.details:
            columns += [[str(int(not cause)) for cause in causes], [str(int(estimate.complete))] * count]
        if self.doubt:
            columns.append([Doubt(cause).sentence or "" for cause in causes])
            columns.append([""] * count if table.enrolled is None else [*map(str, table.enrolled.tolist())])
        return list(zip(*columns, strict=True))


def _number(number: float) -> str:
    return "" if math.isnan(number) else repr(float(number))
