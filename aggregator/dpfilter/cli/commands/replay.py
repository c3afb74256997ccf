"""`dpfilter replay`: a table of true readings through a mechanism."""

import argparse
import math
from dataclasses import asdict
from pathlib import Path

from dpfilter.kinds import kind_of
from dpfilter.simulation import Replay, replay
from dpfilter.simulation.exposure import Exposure
from dpfilter.simulation.live import RunLive
from dpfilter.simulation.table_groups import GroupScores
from dpfilter.text.durations import DAY, spoken
from dpfilter_sdk import InputError

from ..arguments import add_study_argument, check_outputs, load_study, natural
from ..estimate_rows import add_doubt_flag, add_plain_flag
from ..output import note, number_table, print_json, progress_bar
from ..parser import describe
from ..scoring import add_scoring_options, score_table, scores_as_json
from ..table_options import add_table_arguments, columns_from, data_files

LISTED = 20  # groups in the printed table


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Put a table of true readings through the study's noise and filter, as if devices had reported them.
        The command prints the error, how often the 95% band held the truth, and what the reports would reveal
        at least of one participant. Use it to try a study on your own data before you deploy it.

        The scores and the plot are made from the true readings: they are not private.
        """,
        "dpfilter replay study.toml readings.csv --skip 96 --plot estimates.png",
    )
    add_study_argument(parser)
    add = parser.add_argument
    add("--live", action="store_true", help="go through the real SDK and a real daemon, on this machine")
    add("--model", metavar="NAME", help="the model of the table's participants, if the study has several")
    add("--out", metavar="CSV", type=Path, help="write the estimates to this file, a row for every step")
    add("--details", action="store_true", help="add the columns trusted and complete")
    add_doubt_flag(parser)
    add_plain_flag(parser)
    add_scoring_options(parser, skip=0)
    add = parser.add_argument_group("for a study without matrices").add_argument
    add(
        "--lag",
        metavar="K",
        type=natural,
        default=0,
        help="score each estimate as known K steps later (default: 0)",
    )
    add(
        "--ahead",
        metavar="K",
        type=natural,
        default=0,
        help="score the forecast made K steps earlier (default: 0)",
    )
    groups = "also score groups; this file has each participant's, in the columns participant,group"
    add("--groups", metavar="FILE", type=Path, help=groups)
    add(
        "--out-groups",
        metavar="CSV",
        type=Path,
        help="write the estimates of every group and step to this file",
    )
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> None:
    study = load_study(args.study)
    inputs = [args.study, *data_files(args), *filter(None, [args.groups])]
    check_outputs(inputs, out=args.out, out_groups=args.out_groups, plot=args.plot)
    if args.out_groups and not args.groups:
        raise InputError("--out-groups needs --groups, to say which participant is in which group")
    columns = {flag: getattr(args, flag) for flag in ("plain", "details", "doubt")}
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
            lag=args.lag,
            ahead=args.ahead,
            groups=args.groups,
        )
    if args.out:
        result.write_csv(args.out, **columns)
    if args.out_groups:
        result.write_groups_csv(args.out_groups, **columns)
    if args.plot:
        result.plot(args.plot)
    if args.json:
        print_json(
            _as_json(result, args.live)
            | {key: steps for key in ("lag", "ahead") if (steps := getattr(args, key))}
        )
    else:
        print(_as_text(result, args))
    for warning in result.warnings:
        note(f"warning: {warning}")


def _run_live() -> RunLive:
    from ..live import run_live  # only a live run pays for gRPC

    return run_live


def _as_json(result: Replay, live: bool) -> dict[str, object]:
    return (
        scores_as_json(result)
        | {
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
            "exposure": [asdict(each) for each in result.exposure],
        }
        | ({"groups": _groups_as_json(result.groups)} if result.groups else {})
    )


def _groups_as_json(groups: GroupScores) -> dict[str, object]:
    each = {name: asdict(found) for name, found in groups.each.items()}
    return asdict(groups.overall) | {"plain_mean": asdict(groups.plain), "each": each}


def _as_text(result: Replay, args: argparse.Namespace) -> str:
    study, live = result.study, args.live
    exact = result.reference == "readings"
    against = kind_of(study).truth_name if exact else "the same filter without privacy noise"
    shift, made = (args.lag, "estimate {} later") if args.lag else (args.ahead, "forecast from {} earlier")
    rows = {made.format(f"{shift:,} step{'s' * (shift > 1)}") if shift else "estimate": result.score}
    if result.plain:
        own = result.mechanism.startswith("input")
        rows[f"plain mean of {'the' if own else 'locally noised'} reports"] = result.plain
    if groups := result.groups:
        rows |= {"all groups": groups.overall, "each group's plain mean": groups.plain}
        scored = [name for name, found in groups.each.items() if found.steps]
        if len(scored) > LISTED:
            scored = sorted(scored, key=lambda name: groups.each[name].coverage)[:LISTED]
            note(f"listing the {LISTED} groups whose bands held least often; --json has all")
        rows |= {f"  {name}": groups.each[name] for name in scored}
    lines = [
        f"{study.name}: mechanism {result.mechanism}, participants {result.participants:,}, "
        f"steps {len(result.steps):,}, {'live, with exact noise' if live else f'seed {result.seed}'}",
        f"Readings {result.readings:,}, reports sent {result.sent:,}, stored {result.reports:,}",
        f"Scored on {result.score.steps:,} steps, against {against}:",
        *score_table(study, rows),
        *_exposure_table(result),
    ]
    return "\n".join(lines)


def _exposure_table(result: Replay) -> list[str]:
    rows = []
    for each in result.exposure:
        whose = f"{each.reading}: " * (len(result.exposure) > 1)
        for trait, found in (("its mean", each.mean), (_routine_name(each), each.routine)):
            if found:
                correlation = "-" if math.isnan(found.correlation) else f"{found.correlation:.2f}"
                rows.append([whose + trait, correlation, f"{found.error:.3g}", f"{found.spread:.3g}"])
    if not rows:
        return []
    unit = f" ({result.exposure[0].unit})" if result.exposure[0].unit else ""
    length = spoken(len(result.steps) * result.study.period)
    return [
        f"The reports of {length} reveal at least this of one participant; a better guess may learn more:",
        *number_table([["", "correlation", f"RMSE{unit}", f"true spread{unit}"], *rows]),
    ]


def _routine_name(found: Exposure) -> str:
    by = "hour" if found.slots == 24 else "time"
    return f"its routine, by {f'{by} of day' if found.cycle == DAY else 'day of the week'}"
