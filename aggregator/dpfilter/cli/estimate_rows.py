"""Estimates on stdout, as `export` and `forecast` write them: a row for each step, or for each group."""

import argparse
import csv
import sys
from collections import Counter, defaultdict

from dpfilter_sdk import Study

from ..results.csv_rows import CsvLayout
from ..results.doubts import Doubt
from ..results.estimate import Estimate, checked_groups, group_table, only_groups
from ..results.json_rows import json_groups, json_row
from .output import note, print_json

NAMED = 3  # groups in a warning


def add_group_options(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--groups", action="store_true", help=what)
    parser.add_argument(
        "--group",
        metavar="NAME",
        action="append",
        default=[],
        help="like --groups, but only for this group; repeat it for more",
    )


def add_plain_flag(parser: argparse.ArgumentParser, where: str = "the columns") -> None:
    what = (
        f"add {where} NAME_plain and NAME_plain_std: the mean of each step's reports, which assumes no model"
    )
    parser.add_argument("--plain", action="store_true", help=what)


def add_doubt_flag(parser: argparse.ArgumentParser) -> None:
    what = "add the columns doubt, which says why an estimate is not trusted, and enrolled"
    parser.add_argument("--doubt", action="store_true", help=what)


def chosen_groups(study: Study, args: argparse.Namespace) -> list[str] | None:
    """The groups that `add_group_options` asked for; None stands for all."""
    return checked_groups(study.groups, args.group) if args.groups or args.group else []


class EstimateRows:
    def __init__(self, study: Study, args: argparse.Namespace, *, plain: bool = False) -> None:
        self._period, self._json = study.period, args.json
        self._chosen = chosen_groups(study, args)
        self.by_group = self._chosen != []
        self._layout = CsvLayout(study, self.by_group, plain, args.details, args.doubt)
        self._csv = csv.writer(sys.stdout, lineterminator="\n")
        self._warnings = Counter[str]()
        self._doubted: defaultdict[str, dict[str, None]] = defaultdict(dict)  # the groups, for each warning

    def write_header(self) -> None:
        if not self._json:
            self._csv.writerow(self._layout.header)

    def write(self, step: int, estimate: Estimate) -> None:
        if self.by_group and not estimate.groups:
            self._warnings["the groups have expired, or the study had none; they are left out"] += 1
            return
        estimate = only_groups(estimate, self._chosen)
        self._note_doubts(estimate)
        if self._json:
            fleet = json_row(step, self._period, estimate)
            for own in json_groups(estimate) if self.by_group else [{}]:
                print_json(fleet | own)
        else:
            self._csv.writerows(self._layout.rows(step, estimate))

    def _note_doubts(self, estimate: Estimate) -> None:
        found: dict[str | None, list[str]] = {} if self.by_group else {estimate.doubt: []}
        if (table := group_table(estimate)) and table.causes.any():
            for name, cause in zip(table.places, table.causes.tolist(), strict=True):
                found.setdefault(Doubt(cause).sentence, []).append(name)
        found.pop(None, None)
        if not found and not estimate.complete:
            found["an event source is missing"] = []
        for why, groups in found.items():
            self._warnings[what := f"{why}; --details marks them"] += 1
            self._doubted[what].update(dict.fromkeys(groups))

    def warn(self) -> None:
        for what, count in self._warnings.items():
            groups = list(self._doubted[what])
            more = f" and {len(groups) - NAMED:,} more" if len(groups) > NAMED else ""
            where = f" (in {', '.join(map(repr, groups[:NAMED]))}{more})" if groups else ""
            note(f"warning: at {count:,} steps {what}{where}")
