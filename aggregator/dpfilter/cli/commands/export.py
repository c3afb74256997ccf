"""`dpfilter export`: estimates or stored reports, as CSV."""

import argparse
import asyncio
import csv
import sys
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import aclosing
from typing import Any

from dpfilter.estimation.interface import MAX_LAG
from dpfilter.kinds import kind_of
from dpfilter.results.csv_rows import csv_text
from dpfilter.results.estimate import Estimate
from dpfilter.results.times import parse_step
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.estimator.recompute import Spool, recompute, spooled
from dpfilter.server.log import records
from dpfilter.server.log.published import Feed, latest_study
from dpfilter_sdk import InputError
from dpfilter_sdk.mechanisms.proved import proof_size
from dpfilter_sdk.mechanisms.report import LAST_STEP

from ..arguments import add_folder_argument, add_json_flag, natural
from ..estimate_rows import EstimateRows, add_doubt_flag, add_group_options, add_plain_flag
from ..output import note, print_json, warn_if_masked
from ..parser import describe

_DETAILS = ("model", "sigma", "late")


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Write the published estimates to stdout as CSV, with a row for each step. It reads the aggregator's
        folder, whether or not the daemon is running.
        """,
        "dpfilter export data > estimates.csv",
        "dpfilter export data --groups --from 2026-01-31T10:00Z > groups.csv",
    )
    add_folder_argument(parser)
    add = parser.add_argument
    first = (
        "the first step, or a time in it such as 2026-01-31T10:00Z; with no offset, UTC (default: the oldest)"
    )
    add("--from", dest="first", metavar="STEP", help=first)
    add(
        "--to",
        dest="last",
        metavar="STEP",
        default=str(LAST_STEP),
        help="the last step, or a time in it (default: the latest)",
    )
    add_group_options(parser, "write a row for each group at each step, in place of the fleet's")
    add("--recompute", action="store_true", help="filter the stored reports again, late ones included")
    lag = f"recompute each estimate as known K steps later, up to {MAX_LAG:,}; for a study without matrices"
    add("--lag", metavar="K", type=natural, help=lag)
    add(
        "--reports",
        action="store_true",
        help="write the stored reports, each once, in place of the estimates",
    )
    details = "add the columns trusted and complete; or with --reports, model, sigma and late"
    add("--details", action="store_true", help=details)
    add_doubt_flag(parser)
    add_plain_flag(parser)
    add_json_flag(parser, rows=True)


def run(args: argparse.Namespace) -> None:
    chosen = {
        "--recompute": args.recompute,
        "--lag": args.lag is not None,
        "--groups": args.groups or args.group,
        "--plain": args.plain,
        "--doubt": args.doubt,
    }
    if args.reports and (given := [flag for flag, used in chosen.items() if used]):
        raise InputError(f"{given[0]} makes estimates, so it cannot go with --reports")
    if args.lag is not None and args.lag > MAX_LAG:
        raise InputError(f"--lag is at most {MAX_LAG:,} steps, not {args.lag:,}")
    asyncio.run(_export(args))


async def _export(args: argparse.Namespace) -> None:
    async with Folder(args.folder).reading() as (log, study):
        since = None if args.first is None else parse_step(args.first, study.period)
        args.first, args.last = since or 0, parse_step(args.last, study.period)
        if args.reports:
            warn_if_masked(study)
            async with spooled(log, study) as spool:
                _write_reports(spool, args)
            return
        if args.lag is not None or args.groups or args.group:
            study = await latest_study(log, study)
        rows, again = EstimateRows(study, args, plain=args.plain), args.recompute or args.lag is not None
        feed = Feed(log, len(study.names), study.groups)
        source = (
            recompute(log, study, args.lag, since) if again else feed.read(args.first, groups=rows.by_group)
        )
        rows.write_header()
        async with aclosing(source) as estimates:
            heard = await _write_estimates(estimates, rows, args)
    if not (heard or again):
        late = "; --recompute uses late ones too" * (not kind_of(study).masked)
        note(f"no report was on time for these steps{late}")
    rows.warn()


async def _write_estimates(
    estimates: AsyncIterator[tuple[int, Estimate]], rows: EstimateRows, args: argparse.Namespace
) -> bool:
    """Returns whether any of them had a report, used or lost."""
    heard = False
    async for step, estimate in estimates:
        if step > args.last:
            break
        if step >= args.first:
            rows.write(step, estimate)
            heard |= bool(estimate.reports) or not estimate.trusted
    return heard


def _write_reports(spool: Spool, args: argparse.Namespace) -> None:
    study = spool.study
    names = list(dict.fromkeys(name for model in study.model_names for name in study.readings(model)))
    names = ["proof"] if records.has_proofs(study) else names
    header = ["participant", "step", *names, *_DETAILS * args.details]
    every = _proof_rows(spool) if records.has_proofs(study) else _report_rows(spool, names)
    rows = (row[: len(header)] for row in every if args.first <= row[1] <= args.last)
    if args.json:
        for row in rows:
            fixed = dict(
                zip(("participant", "step", *_DETAILS), row[:2] + row[2 + len(names) :], strict=False)
            )
            values = dict(zip(names, row[2:], strict=False))
            # JavaScript rounds whole numbers of over 53 bits, so each of those also comes as text.
            fixed |= {"pseudonym": str(row[0]), "values": values}
            if kind_of(study).masked and not records.has_proofs(study):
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


def _proof_rows(spool: Spool) -> Iterator[list[Any]]:
    """A report with a proof is its bytes, in hex."""
    models = records.model_order(spool.study)
    sizes = [proof_size(spool.study, model) for model in models]
    for rows, late in spool.chunks():
        heads = rows[["id", "step", "model", "sigma"]].tolist()
        for (who, step, model, sigma), proof, is_late in zip(heads, rows["proof"], late, strict=True):
            yield [who, step, proof[: sizes[model]].tobytes().hex(), models[model], sigma, int(is_late)]
