"""`dpfilter demo`: a made-up fleet, through real participants and a real daemon."""

import argparse
import math
import time
from importlib.resources import files
from pathlib import Path

import numpy as np

from dpfilter.estimation.steady import fleet_errors
from dpfilter.kinds.fleet.synthetic import synthetic_table
from dpfilter.simulation.checks import whole
from dpfilter.simulation.plots import plot_estimates
from dpfilter.simulation.scores import score
from dpfilter.text.study_edits import edited
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.study.selftuning import MAX_GROUPS

from ..arguments import add_json_flag, check_outputs, natural
from ..live import run_live
from ..output import note, print_json, progress_bar
from ..parser import describe
from .demo_page import Show, serve_in_real_time, serve_with_history

STEPS, WARM_UP, GROUPS = 600, 100, 12
_DISTRICTS = "Harbour", "Hillside", "Mill Lane", "Old Town", "Orchard", "Riverside"


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Run a made-up fleet through real devices and a real daemon, on this machine. It needs no data and no
        set-up, and leaves nothing behind but a plot.

        By default, cars report their noisy positions, and the command prints how well their mean speed was
        estimated. With --serve it keeps running instead, and prints the address of the live page and the
        aggregator's folder, on which you can try `export`, `watch` and `admin`.
        """,
        "dpfilter demo",
        "dpfilter demo --serve --groups",
    )
    add = parser.add_argument
    add("--participants", metavar="N", type=int, default=200, help="how many cars or homes (default: 200)")
    add("--steps", metavar="T", type=int, help=f"how many steps (default: {STEPS}; with --serve, no end)")
    add(
        "--mechanism",
        choices=("input", "masked"),
        default="input",
        help="noise on each device, or masked sums with a helper (default: input)",
    )
    add("--seed", metavar="N", type=natural, help="repeat the same true readings; their noise has no seed")
    add(
        "--plot",
        metavar="PNG",
        type=Path,
        default=Path("demo.png"),
        help="where the plot goes (default: demo.png)",
    )
    add("--serve", action="store_true", help="run in real time on the live page, until Ctrl-C")
    add(
        "--groups",
        metavar="G",
        type=int,
        nargs="?",
        const=GROUPS,
        help=f"with --serve: in place of cars, homes on G feeders, with a forecast (default: {GROUPS})",
    )
    where = "with --serve: the page's address (default: a free port on 127.0.0.1)"
    add("--http", metavar="HOST:PORT", default="127.0.0.1:0", help=where)
    add_json_flag(parser)


def run(args: argparse.Namespace) -> None:
    masked = args.mechanism == "masked"
    size = whole("--participants", args.participants, 1, 10_000)
    steps = None if args.steps is None else whole("--steps", args.steps, 1, 100_000)
    if args.groups is not None and not args.serve:
        raise InputError("--groups is for the live page: add --serve")
    if not args.serve:
        _measure(_traffic(masked), size, steps or STEPS, masked, args)
    elif args.groups is None:
        serve_in_real_time(Show(_traffic(masked), size, steps, masked, args.seed, args.http))
    else:
        study = _feeders(whole("--groups", args.groups, 1, MAX_GROUPS))
        serve_with_history(Show(study, size, steps, masked, args.seed, args.http))


def _text(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _traffic(masked: bool) -> Study:
    """The paper's example."""
    bounds = "bounds = [[-1e10, 1e10]]\n"  # in metres: no car gets that far
    return Study.loads(_text("traffic.toml") + bounds * masked)


def _feeders(groups: int) -> Study:
    names = [f"{_DISTRICTS[i % len(_DISTRICTS)]} {i // len(_DISTRICTS) + 1}" for i in range(groups)]
    return edited(Study.loads(_text("feeders.toml")), estimate={"groups": names})


def _measure(study: Study, size: int, steps: int, masked: bool, args: argparse.Namespace) -> None:
    check_outputs([], plot=args.plot)
    note(f"{size:,} cars report their positions to a daemon, over TLS on loopback, for {steps:,} steps.")
    readings, truth = synthetic_table(study, size, steps, args.seed)
    with progress_bar("demo") as progress:
        first = int(time.time())
        delivery = run_live(study, readings, first_step=first, model=None, masked=masked, progress=progress)
    value, std = (np.array([getattr(each, key) for each in delivery.estimates]) for key in ("value", "std"))
    skip = WARM_UP if steps > WARM_UP else 0
    found = score(truth[skip:], value[skip:], std[skip:])
    predicted = math.sqrt(fleet_errors(study, {"car": size}, args.mechanism).covariance[0, 0])
    title = f"Mean speed of {size:,} cars, from {'masked' if masked else 'noisy'} positions"
    plot_estimates(args.plot, study, np.arange(steps), truth, value, std, title=title)
    if args.json:
        figures = {"rmse": found.rmse, "predicted_rmse": predicted, "coverage": found.coverage}
        counts = {"reports": delivery.reports, "participants": size, "steps": steps}
        print_json(figures | counts | {"mechanism": args.mechanism, "plot": str(args.plot)})
        return
    hidden = "a mask" if masked else f"noise of {study.sigma():.0f} m"
    print(f"Reports stored    {delivery.reports:,} of {size * steps:,}, each with {hidden}")
    print(f"Error in speed    {found.rmse:.3f} m/s measured from step {skip} on, {predicted:.3f} predicted")
    print(f"Inside the band   {found.coverage:.0%} of steps (95% expected)")
    print(f"Plot              {args.plot}")
