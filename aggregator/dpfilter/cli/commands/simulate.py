"""`dpfilter simulate`: synthetic fleets through a mechanism."""

import argparse
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

from dpfilter.simulation import Simulation, simulate
from dpfilter.simulation.checks import whole

from ..arguments import FLEET_SIZE, add_study_argument, check_outputs, load_study, participant_counts
from ..output import note, print_json, progress_bar
from ..parser import describe
from ..scoring import add_scoring_options, score_table, scores_as_json

MAX_WORKERS = 61  # the most that a process pool takes on every system


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Make up fleets that follow the study's model, put their readings through the noise and the filter, and
        print the error and how often the 95% band held the truth. Use it to see what lost reports, changing
        participants or a sudden jump would cost. If you have real readings, use `dpfilter replay`.
        """,
        "dpfilter simulate study.toml --participants 200 --steps 500 --loss 0.1",
    )
    add_study_argument(parser)
    add = parser.add_argument
    add("--participants", metavar="N", type=participant_counts, required=True, help=FLEET_SIZE)
    add("--steps", metavar="T", type=int, required=True, help="how many steps a run has")
    add("--runs", metavar="K", type=int, default=1, help="how many independent runs (default: 1)")
    churn = "the chance, at each step, that a newcomer replaces a participant (default: 0)"
    add("--churn", metavar="P", type=float, default=0.0, help=churn)
    add(
        "--change",
        metavar="STEP:STATE:BY",
        type=_change,
        action="append",
        default=[],
        help="a jump in everybody's state that the filter is not told of, such as 300:speed:-8; "
        "repeat it for more",
    )
    add("--workers", metavar="N", type=int, default=1, help="processes to spread the runs over (default: 1)")
    add_scoring_options(parser, skip=None)


def run(args: argparse.Namespace) -> None:
    study, workers = load_study(args.study), min(whole("--workers", args.workers, 1, MAX_WORKERS), args.runs)
    check_outputs([args.study], plot=args.plot)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) if workers > 1 else None
    with pool or nullcontext(), progress_bar("simulate") as progress:
        result = simulate(
            study,
            args.participants,
            args.steps,
            runs=args.runs,
            mechanism=args.mechanism,
            loss=args.loss,
            churn=args.churn,
            changes=args.change,
            skip=args.skip,
            seed=args.seed,
            executor=pool,
            progress=progress,
        )
    if args.plot:
        result.plot(args.plot)
    if args.json:
        sizes = {"participants": sum(result.counts.values()), "steps": args.steps, "runs": args.runs}
        extra = {"rmse_standard_error": result.rmse_standard_error, "reports": result.reports}
        print_json(scores_as_json(result) | sizes | extra)
    else:
        print(_as_text(result))
    for warning in result.warnings:
        note(f"warning: {warning}")


def _as_text(result: Simulation) -> str:
    runs, steps = result.participants.shape
    error = result.rmse_standard_error
    lines = [
        f"{result.study.name}: mechanism {result.mechanism}, participants {sum(result.counts.values()):,}, "
        f"steps {steps:,}, runs {runs:,}, reports {result.reports:,}, seed {result.seed}",
        f"Scored from step {result.skip:,} on, against the true {result.study.statistic}:",
        *score_table(result.study, {"estimate": result.score}),
    ]
    if not math.isnan(error):
        lines.append(f"The RMSE's standard error over the runs is {error:.2g}.")
    return "\n".join(lines)


def _change(text: str) -> tuple[int, str, float]:
    try:
        step, rest = text.split(":", 1)
        state, by = rest.rsplit(":", 1)
        return int(step), state, float(by)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected STEP:STATE:BY, such as 300:speed:-8, not {text!r}"
        ) from None
