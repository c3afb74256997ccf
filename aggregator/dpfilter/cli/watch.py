"""`dpfilter watch`: print estimates as they are published."""

import argparse
import asyncio
from contextlib import aclosing
from pathlib import Path

from dpfilter_sdk import Study

from ..estimate import Z95, Estimate, json_row, step_time
from ..server.feed import Feed
from ..server.folder import Folder
from ..server.monitor import persist
from .output import add_json_flag, natural, note, print_json


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the aggregator's folder")
    parser.add_argument("--from", dest="first", metavar="STEP", type=natural, help="start at this step")
    parser.add_argument("--count", metavar="N", type=natural, help="stop after N estimates")
    add_json_flag(parser)


def run(args: argparse.Namespace) -> None:
    asyncio.run(_watch(Folder(args.folder), args.first, args.count, args.json))


async def _watch(folder: Folder, first: int | None, left: int | None, as_json: bool) -> None:
    async with folder.reading() as (log, study):
        feed = Feed(log, len(study.names))
        await persist(feed.refresh)
        if not feed.latest:
            note("waiting for the first estimate")
        step = first if first is not None else feed.latest[0] if feed.latest else 0

        async def follow() -> None:
            nonlocal step, left
            async with aclosing(feed.read(step, follow=True)) as estimates:
                while left != 0:
                    found, estimate = await anext(estimates)
                    if as_json:
                        print_json(json_row(found, study.period, estimate))
                    else:
                        print(_line(study, found, estimate), flush=True)
                    step, left = found + 1, left and left - 1

        refreshing = asyncio.create_task(feed.run())
        try:
            await persist(follow)
        finally:
            refreshing.cancel()


def _line(study: Study, step: int, estimate: Estimate) -> str:
    parts = [step_time(step, study.period), f"step {step}", f"{estimate.participants:,} participants"]
    if estimate.participants:
        columns = zip(study.names, estimate.value, estimate.std, strict=True)
        parts += [f"{name} {x:.6g} +- {Z95 * std:.3g} {study.unit}".rstrip() for name, x, std in columns]
    parts += [] if estimate.trusted else ["(the model does not fit: do not trust the band)"]
    parts += [] if estimate.complete else ["(incomplete: a source is behind)"]
    return "  ".join(parts)
