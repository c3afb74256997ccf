"""`dpfilter watch`: print estimates as they are published."""

import argparse
import asyncio
import math
import time
from contextlib import aclosing

from dpfilter.kinds.bands import Bands
from dpfilter.results.estimate import Z95, Estimate, only_groups
from dpfilter.results.json_rows import json_groups, json_row
from dpfilter.results.times import parse_step, step_time
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.log.published import Feed, latest_study
from dpfilter.server.log.retry import persist
from dpfilter_sdk import Study

from ..arguments import add_folder_argument, add_json_flag, natural
from ..estimate_rows import add_group_options, add_plain_flag, chosen_groups
from ..output import note, print_json
from ..parser import describe

OVERDUE = 5.0  # seconds by which an estimate may be overdue before that is said


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Print a line for each estimate as it is published, until Ctrl-C. The number after +- is half the width
        of the 95% band. Where the study's bounds cut the band, its edges follow. It reads the aggregator's
        folder, so run it where that is.
        """,
        "dpfilter watch data --groups",
    )
    add_folder_argument(parser)
    add = parser.add_argument
    start = "start at this step, unix time, or time such as 2026-01-31T10:00Z (default: the latest estimate)"
    add("--from", dest="first", metavar="STEP", help=start)
    add("--count", metavar="N", type=natural, help="stop after N estimates")
    add_group_options(parser, "print each group's estimate after the fleet's")
    add_plain_flag(parser, "the figures of")
    add_json_flag(parser, rows=True)


def run(args: argparse.Namespace) -> None:
    asyncio.run(_watch(Folder(args.folder), args))


async def _watch(folder: Folder, args: argparse.Namespace) -> None:
    async with folder.reading() as (log, study):
        study = await latest_study(log, study) if args.groups or args.group else study
        feed, chosen, left = Feed(log, len(study.names), study.groups), chosen_groups(study, args), args.count
        start = None if args.first is None else parse_step(args.first, study.period)
        bands = Bands(study)
        await persist(feed.refresh)
        if not feed.latest:
            note("waiting for the first estimate")
        step = start if start is not None else feed.latest[0] if feed.latest else 0

        async def follow() -> None:
            nonlocal step, left
            async with aclosing(feed.read(step, follow=True, groups=chosen != [])) as estimates:
                while left != 0:
                    found, estimate = await anext(estimates)
                    estimate = only_groups(estimate, chosen)
                    if args.json:
                        groups = {} if chosen == [] else {"groups": json_groups(estimate)}
                        print_json(json_row(found, study.period, estimate) | groups)
                    else:
                        print(_text(study, bands, found, estimate, args.plain), flush=True)
                    step, left = found + 1, left and left - 1

        jobs = [asyncio.create_task(job) for job in (feed.run(), _explain_silence(folder, study, feed))]
        try:
            await persist(follow)
        finally:
            for job in jobs:
                job.cancel()


async def _explain_silence(folder: Folder, study: Study, feed: Feed) -> None:
    """Say why no estimate comes, once for each time that they stop."""
    while True:
        await asyncio.sleep(0.5)
        latest, why = feed.latest, None
        if not folder.log_url and not folder.is_served():
            why = f"no daemon is running; waiting for `dpfilter serve {folder.path}`"
        elif latest and time.time() > (latest[0] + 2) * study.period + folder.settings.grace + OVERDUE:
            why = "the next estimate is overdue: no estimator is running, or it is held up; see /healthz"
        if why:
            note(why)
            while feed.latest is latest:
                await asyncio.sleep(0.5)


def _figures(study: Study, bands: Bands, estimate: Estimate, plain: bool) -> str:
    enrolled = (
        "" if estimate.enrolled in (None, estimate.participants) else f" of {estimate.enrolled:,} enrolled"
    )
    parts = [f"{estimate.participants:,} participants{enrolled}"]
    series = [("", estimate.value, estimate.std), *[("_plain", estimate.plain, estimate.plain_std)] * plain]
    for end, value, std in series if estimate.participants else []:
        edges = bands.edges(value, std, estimate.participants)
        for name, x, reach, low, high in zip(study.names, value, Z95 * std, *edges, strict=True):
            cut = f" (band {low:.6g} to {high:.6g})" if low > x - reach or high < x + reach else ""
            figure = "unknown" if math.isnan(x) else f"{x:.6g} +- {reach:.3g} {study.unit}".rstrip() + cut
            parts.append(f"{name}{end} {figure}")
    if estimate.doubt:
        parts.append(f"({estimate.doubt}: do not trust the band)")
    return "  ".join(parts)


def _text(study: Study, bands: Bands, step: int, estimate: Estimate, plain: bool) -> str:
    """A line for the fleet, and one for each group."""
    parts = [step_time(step, study.period), f"step {step}", _figures(study, bands, estimate, plain)]
    if estimate.trusted and not estimate.complete:
        parts.append("(incomplete: a source is behind)")
    groups = (f"    {name}  {_figures(study, bands, own, plain)}" for name, own in estimate.groups.items())
    return "\n".join(["  ".join(parts), *groups])
