"""`dpfilter forecast`: the steps after the latest published estimate, as CSV."""

import argparse
import asyncio
import time

from dpfilter.results.times import step_time
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.estimator.forecasts import Forecasts
from dpfilter.server.log.published import latest_study
from dpfilter_sdk import StateError

from ..arguments import add_folder_argument, add_json_flag, natural
from ..estimate_rows import EstimateRows, add_doubt_flag, add_group_options
from ..output import note
from ..parser import describe

OVERDUE = 60.0  # seconds by which the next estimate may be overdue before that is said


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Write a forecast of the steps after the latest published estimate to stdout, in the columns of
        `dpfilter export`. It needs a study without matrices, such as `dpfilter new` writes. It reads the
        aggregator's folder, whether or not the daemon is running.
        """,
        "dpfilter forecast data --steps 96 > tomorrow.csv",
    )
    add_folder_argument(parser)
    add = parser.add_argument
    ahead = "how many steps ahead: up to 10,000, and up to 1,000,000 divided by the number of groups"
    add("--steps", metavar="K", type=natural, required=True, help=ahead)
    add_group_options(parser, "write a row for each group at each step, in place of the fleet's")
    add("--details", action="store_true", help="add the columns trusted and complete")
    add_doubt_flag(parser)
    add_json_flag(parser, rows=True)


def run(args: argparse.Namespace) -> None:
    asyncio.run(_forecast(Folder(args.folder), args))


async def _forecast(folder: Folder, args: argparse.Namespace) -> None:
    async with folder.reading() as (log, given):
        study = await latest_study(log, given)
        forecasts = Forecasts(log, lambda: study)
        await forecasts.check_study()
        rows = EstimateRows(study, args)
        if not (found := await forecasts.ahead(args.steps)):
            raise StateError(
                "no estimate has been published yet, so there is nothing to forecast from; "
                "`dpfilter watch` shows when the first one comes"
            )
    rows.write_header()
    for step, estimate in found:
        rows.write(step, estimate)
    rows.warn()
    first, estimate = found[0]
    if not estimate.participants:
        note("nobody is present, so the forecast is empty")
    elif time.time() > (first + 1) * study.period + folder.settings.grace + OVERDUE:
        note(f"estimates are overdue, so the forecast starts in the past: {step_time(first, study.period)}")
