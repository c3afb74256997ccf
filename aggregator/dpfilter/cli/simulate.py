"""`dpfilter simulate`: synthetic fleets through a mechanism."""

import argparse
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path

from dpfilter_sdk import Study

from ..simulation import Simulation, simulate
from ..simulation.checks import whole
from .output import check_outputs, note, participant_counts, print_json, progress_bar
from .scoring import add_scoring_options, score_table, scores_as_json

MAX_WORKERS = 61  # the most that a process pool takes on every system


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY", type=Path, help="the study file")
    add(
        "--participants",
        metavar="N",
        type=participant_counts,
        required=True,
        help="the fleet's size, shared evenly among the models; or MODEL=N,MODEL=N",
    )
    add("--steps", metavar="T", type=int, required=True, help="the length of a run")
    add("--runs", metavar="K", type=int, default=1, help="independent runs (default: 1)")
    add("--churn", metavar="P", type=float, default=0.0, help="the chance of being replaced at a step")
    add(
        "--change",
        metavar="STEP:STATE:BY",
        type=_change,
        action="append",
        default=[],
        help="a jump in everybody's state, such as 300:speed:-8; repeatable",
    )
    add("--workers", metavar="N", type=int, default=1, help="processes to spread the runs over (default: 1)")
    add_scoring_options(parser, skip=None)


def run(args: argparse.Namespace) -> None:
    study, workers = Study.load(args.study), min(whole("workers", args.workers, 1, MAX_WORKERS), args.runs)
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
