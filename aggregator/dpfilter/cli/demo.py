"""`dpfilter demo`: the paper's traffic example, through real participants and a real daemon."""

import argparse
import math
import signal
import time
from importlib.resources import files
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dpfilter_sdk import Study

from ..estimation.steady import fleet_errors
from ..kinds.fleet.synthetic import synthetic_fleet, synthetic_table
from ..server.daemon import Options
from ..server.rpc.serving import free_address
from ..simulation.checks import whole
from ..simulation.plots import plot_estimates
from ..simulation.scores import score
from .live import deployed, run_live
from .output import add_json_flag, check_outputs, natural, note, print_json, progress_bar

STEPS, WARM_UP = 600, 100


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--participants", metavar="N", type=int, default=200, help="how many cars (default 200)")
    add("--steps", metavar="T", type=int, help=f"how many seconds of driving (default {STEPS})")
    add("--mechanism", choices=("input", "masked"), default="input", help="masked starts a helper too")
    add("--seed", metavar="N", type=natural, help="repeats the cars' paths; their noise has no seed")
    add("--plot", metavar="PNG", type=Path, default=Path("demo.png"), help="where the plot goes (demo.png)")
    add("--serve", action="store_true", help="run in real time on the live page, until Ctrl-C")
    add("--http", metavar="HOST:PORT", default="127.0.0.1:0", help="the page's address (a free port)")
    add_json_flag(parser)


def run(args: argparse.Namespace) -> None:
    text = files(__package__).joinpath("traffic.toml").read_text(encoding="utf-8")
    masked = args.mechanism == "masked"
    study = Study.loads(text + "bounds = [[-1e10, 1e10]]\n" * masked)  # in metres: no car gets that far
    size = whole("--participants", args.participants, 1, 10_000)
    steps = None if args.steps is None else whole("--steps", args.steps, 1, 100_000)
    if args.serve:
        _serve(study, size, steps, masked, args)
    else:
        _measure(study, size, steps or STEPS, masked, args)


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


def _serve(study: Study, size: int, steps: int | None, masked: bool, args: argparse.Namespace) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    cars = synthetic_fleet(study, {"car": size}, np.random.default_rng(args.seed))
    settings: dict[str, Any] = {"http": free_address(args.http), "public_estimates": True, "grace": 1.0}
    with deployed(study, size, None, masked, Options(), **settings) as live:
        try:
            print(f"ready: page on http://{live.view.http}/", flush=True)
            for step, (batch, _) in enumerate(islice(cars, steps), math.ceil(time.time())):
                time.sleep(max(0.0, step - time.time()))
                live.report(batch.readings[None], [step])
        except KeyboardInterrupt:
            note("stopping")
