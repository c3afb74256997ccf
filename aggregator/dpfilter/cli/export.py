"""`dpfilter export`: estimates or stored reports, as CSV."""

import argparse
import asyncio
import csv
import sys
from collections import Counter
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import aclosing
from pathlib import Path
from typing import Any

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.mechanisms.report import LAST_STEP

from ..estimate import Estimate, csv_header, csv_row, csv_text, doubt, json_row, parse_step
from ..kinds import kind_of
from ..server.deployment.folder import Folder
from ..server.estimator.recompute import Spool, recompute, spooled
from ..server.log import records
from ..server.log.published import Feed
from .output import note, print_json, warn_if_masked

_DETAILS = ("model", "sigma", "late")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", type=Path, help="the aggregator's folder")
    add("--reports", action="store_true", help="the stored reports, each once, in place of the estimates")
    add("--recompute", action="store_true", help="filter the stored reports again, late ones included")
    add("--details", action="store_true", help="add columns: model, sigma and late, or trusted and complete")
    add("--from", dest="first", metavar="STEP", default="0", help="the first step wanted, or a time in it")
    add(
        "--to",
        dest="last",
        metavar="STEP",
        default=str(LAST_STEP),
        help="the last, such as 2026-01-31T10:00Z",
    )
    add("--json", action="store_true", help="print a line of JSON for each row")


def run(args: argparse.Namespace) -> None:
    if args.reports and args.recompute:
        raise InputError("--recompute makes estimates, so it cannot go with --reports")
    asyncio.run(_export(args))


async def _export(args: argparse.Namespace) -> None:
    async with Folder(args.folder).reading() as (log, study):
        args.first, args.last = (parse_step(text, study.period) for text in (args.first, args.last))
        if args.reports:
            warn_if_masked(study)
            async with spooled(log, study) as spool:
                _write_reports(spool, args)
            return
        feed = Feed(log, len(study.names))
        async with aclosing(recompute(log, study) if args.recompute else feed.read(args.first)) as estimates:
            await _write_estimates(estimates, study, args)


async def _write_estimates(
    estimates: AsyncIterator[tuple[int, Estimate]], study: Study, args: argparse.Namespace
) -> None:
    writer, doubts, behind, used = csv.writer(sys.stdout, lineterminator="\n"), Counter[str](), 0, 0
    if not args.json:
        writer.writerow(csv_header(study.names) + ["trusted", "complete"] * args.details)
    async for step, estimate in estimates:
        if step > args.last:
            break
        if step < args.first:
            continue
        if why := doubt(estimate):
            doubts[why] += 1
        elif not estimate.complete:
            behind += 1
        used += estimate.reports
        if args.json:
            print_json(json_row(step, study.period, estimate) | {"doubt": why})
        else:
            flags = [int(estimate.trusted), int(estimate.complete)] * args.details
            writer.writerow([*csv_row(step, study.period, estimate), *flags])
    if not (used or doubts or args.recompute):
        note(
            "no report was on time for these steps"
            + "; --recompute uses late ones too" * (not kind_of(study).masked)
        )
    for why, count in doubts.items():
        note(f"warning: at {count:,} steps {why}; --details marks them")
    if behind:
        note(f"warning: at {behind:,} steps an event source is missing; --details marks them")


def _write_reports(spool: Spool, args: argparse.Namespace) -> None:
    study = spool.study
    names = list(dict.fromkeys(name for model in study.model_names for name in study.readings(model)))
    header = ["participant", "step", *names, *_DETAILS * args.details]
    rows = (row[: len(header)] for row in _report_rows(spool, names) if args.first <= row[1] <= args.last)
    if args.json:
        for row in rows:
            fixed = dict(
                zip(("participant", "step", *_DETAILS), row[:2] + row[2 + len(names) :], strict=False)
            )
            values = dict(zip(names, row[2:], strict=False))
            # JavaScript rounds whole numbers of over 53 bits, so each of those also comes as text.
            fixed |= {"pseudonym": str(row[0]), "values": values}
            if kind_of(study).masked:
                fixed["words"] = {name: None if word is None else str(word) for name, word in values.items()}
            print_json(fixed)
        return
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(csv_text, header))
    writer.writerows(
        [csv_text(x) if isinstance(x, str) else x if x == x else None for x in row] for row in rows
    )


def _report_rows(spool: Spool, names: Sequence[str]) -> Iterator[list[Any]]:
    """Masked reports are 64-bit words; the others are in the readings' unit."""
    study = spool.study
    models = records.model_order(study)
    places = [[names.index(name) for name in study.readings(model)] for model in models]
    for rows, late in spool.chunks():
        values = rows["values"] if kind_of(study).masked else records.noisy_values(rows)
        heads = rows[["id", "step", "model", "sigma"]].tolist()
        for (who, step, model, sigma), numbers, is_late in zip(heads, values.tolist(), late, strict=True):
            cells = [None] * len(names)
            for place, number in zip(places[model], numbers, strict=False):
                cells[place] = number
            yield [who, step, *cells, models[model], sigma, int(is_late)]
