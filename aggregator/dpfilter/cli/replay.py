"""`dpfilter replay`: a table of true readings through a mechanism."""

import argparse
from dataclasses import asdict
from pathlib import Path

from dpfilter_sdk import Study

from ..kinds import kind_of
from ..simulation import Replay, replay
from ..simulation.live import RunLive
from .output import note, print_json, progress_bar
from .scoring import add_scoring_options, check_outputs, score_table, scores_as_json
from .table_options import add_table_arguments, columns_from, data_files


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The scores and the plot are made from the true readings: they are not private."
    add = parser.add_argument
    add("study", metavar="STUDY", type=Path, help="the study file")
    add("--live", action="store_true", help="go through real participants and a real daemon, on loopback")
    add("--model", metavar="NAME", help="the model of the table's participants, if the study has several")
    add("--out", metavar="CSV", type=Path, help="write the estimates, a row for every step")
    add_scoring_options(parser, skip=0)
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> None:
    study = Study.load(args.study)
    check_outputs([args.study, *data_files(args)], plot=args.plot, out=args.out)
    with progress_bar("replay") as progress:
        result = replay(
            study,
            args.data,
            mechanism=args.mechanism,
            model=args.model,
            columns=columns_from(args),
            loss=args.loss,
            skip=args.skip,
            seed=args.seed,
            live=_run_live() if args.live else None,
            progress=progress,
            note=note,
        )
    if args.out:
        result.write_csv(args.out)
    if args.plot:
        result.plot(args.plot)
    if args.json:
        print_json(_as_json(result, args.live))
    else:
        print(_as_text(result, args.live))
    for warning in result.warnings:
        note(f"warning: {warning}")


def _run_live() -> RunLive:
    from .live import run_live  # only a live run pays for gRPC

    return run_live


def _as_json(result: Replay, live: bool) -> dict[str, object]:
    return scores_as_json(result) | {
        "live": live,
        "reference": result.reference,
        "plain_mean": asdict(result.plain) if result.plain else None,
        "participants": result.participants,
        "first_step": result.first_step,
        "steps": len(result.steps),
        "scored_steps": result.score.steps,
        "readings": result.readings,
        "sent": result.sent,
        "reports": result.reports,
        "notes": result.notes,
    }


def _as_text(result: Replay, live: bool) -> str:
    study = result.study
    exact = result.reference == "readings"
    against = kind_of(study).truth_name if exact else "the same filter without privacy noise"
    rows = {"estimate": result.score}
    if result.plain:
        own = result.mechanism.startswith("input")
        rows[f"plain mean of {'the' if own else 'locally noised'} reports"] = result.plain
    lines = [
        f"{study.name}: mechanism {result.mechanism}, participants {result.participants:,}, "
        f"steps {len(result.steps):,}, {'live, with exact noise' if live else f'seed {result.seed}'}",
        f"Readings {result.readings:,}, reports sent {result.sent:,}, stored {result.reports:,}",
        f"Scored on {result.score.steps:,} steps, against {against}:",
        *score_table(study, rows),
    ]
    return "\n".join(lines)
