"""Estimates on stdout, as `export` and `forecast` write them: a row for each step, or for each group."""

import argparse
import csv
import sys
from collections import Counter

from dpfilter_sdk import Study

from ..results.estimate import (
    Estimate,
    checked_groups,
    csv_header,
    csv_row,
    group_csv_header,
    group_csv_rows,
    json_groups,
    json_row,
    only_groups,
)
from .output import note, print_json


def add_group_options(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--groups", action="store_true", help=what)
    parser.add_argument(
        "--group",
        metavar="NAME",
        action="append",
        default=[],
        help="like --groups, but only for this group; repeat it for more",
    )


def chosen_groups(study: Study, args: argparse.Namespace) -> list[str] | None:
    """The groups that `add_group_options` asked for; None stands for all."""
    return checked_groups(study.groups, args.group) if args.groups or args.group else []


class EstimateRows:
    def __init__(self, study: Study, args: argparse.Namespace) -> None:
        self._study, self._json, self._details = study, args.json, args.details
        self._chosen = chosen_groups(study, args)
        self.by_group = self._chosen != []
        self._csv = csv.writer(sys.stdout, lineterminator="\n")
        self._warnings = Counter[str]()

    def write_header(self) -> None:
        if not self._json:
            header = (group_csv_header if self.by_group else csv_header)(self._study.names)
            self._csv.writerow(header + ["trusted", "complete"] * self._details)

    def write(self, step: int, estimate: Estimate) -> None:
        period, why = self._study.period, estimate.doubt
        if self.by_group and not estimate.groups:
            self._warnings["the groups have expired, or the study had none; they are left out"] += 1
            return
        if why or not estimate.complete:
            self._warnings[f"{why or 'an event source is missing'}; --details marks them"] += 1
        estimate = only_groups(estimate, self._chosen)
        if self._json:
            fleet = json_row(step, period, estimate) | {"doubt": why}
            for own in json_groups(estimate) if self.by_group else [{}]:
                print_json(fleet | own)
        else:
            flags = [int(estimate.trusted), int(estimate.complete)] * self._details
            rows = (
                group_csv_rows(step, period, estimate) if self.by_group else [csv_row(step, period, estimate)]
            )
            self._csv.writerows([*row, *flags] for row in rows)

    def warn(self) -> None:
        for what, count in self._warnings.items():
            note(f"warning: at {count:,} steps {what}")
