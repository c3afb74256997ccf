"""`dpfilter plan`: the mechanisms side by side, and the fleet that a target error needs."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dpfilter.kinds import kind_of
from dpfilter.planning import FleetSize, Outcome, plan
from dpfilter.planning.comparison import chosen_mechanisms, fleet_sizes
from dpfilter.systems.plant import MAX_PARTICIPANTS
from dpfilter_sdk import InputError, Study

from ..arguments import (
    FLEET_SIZE,
    add_json_flag,
    add_study_argument,
    check_outputs,
    load_study,
    participant_counts,
)
from ..output import note, print_json
from ..parser import describe


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Work out the error that each mechanism would have, and whom it makes participants trust. Use it to
        choose between noise on devices and masked sums, or to see how large a fleet you need. It needs no
        data, so its figures are as good as the study's model. Give --participants, --target-rmse or both.
        """,
        "dpfilter plan study.toml --participants 500",
        "dpfilter plan study.toml --target-rmse 0.05",
    )
    add_study_argument(parser)
    add = parser.add_argument
    add("--participants", type=participant_counts, metavar="N", help=FLEET_SIZE)
    target = "say how many participants it takes to reach this error (RMSE), in the estimate's unit"
    add("--target-rmse", type=float, metavar="E", help=target)
    only = "show only this mechanism, such as input or masked; repeat it for more (default: all)"
    add("--mechanism", action="append", metavar="M", help=only)
    add("--plot", metavar="PNG", type=Path, help="save a plot of error against epsilon")
    add_json_flag(parser)


def run(args: argparse.Namespace) -> None:
    if args.participants is None and (args.target_rmse is None or args.plot is not None):
        raise InputError("give the fleet's size with --participants; only --target-rmse works without it")
    study = load_study(args.study)
    check_outputs([args.study], plot=args.plot)
    names = chosen_mechanisms(study, args.mechanism)
    planned = None if args.participants is None else plan(study, args.participants, mechanisms=names)
    result: dict[str, Any] = {"study": study.name, "names": study.names, "unit": study.unit}
    sections = []
    if planned:
        result["participants"] = sum(planned.participants.values())
        result["models"] = planned.participants
        result["mechanisms"] = {name: asdict(outcome) for name, outcome in planned.mechanisms.items()}
        sections.append(_comparison(study, result["participants"], planned.mechanisms))
        if cost := kind_of(study).lasting_cost(planned.participants):
            result["lasting"] = cost._asdict()
            sections.append(
                f"Without lasting noise, `input` would have at worst {cost.worst_without:.4g}. With it, "
                f"an error of {cost.at_least:.4g} to {cost.at_most:.4g} never averages out."
            )
    if args.target_rmse is not None:
        mix = planned.mix if planned else dict.fromkeys(study.model_names, 1)
        sizes = fleet_sizes(study, mix, names, args.target_rmse)
        result["target_rmse"] = args.target_rmse
        result["participants_needed"] = {name: asdict(size) for name, size in sizes.items()}
        sections.append(_sizes(study, args.target_rmse, sizes))
    if "input" in names:
        sections.append("`input` is noise on devices.")
    if planned and args.plot is not None:
        planned.plot(args.plot)
        note(f"wrote {args.plot}")
    if args.json:
        print_json(result)
    else:
        print("\n\n".join(sections))


def _comparison(study: Study, participants: int, outcomes: Mapping[str, Outcome]) -> str:
    rows = [("mechanism", f"rmse ({study.unit})" if study.unit else "rmse", "settles in", "trusts")]
    reasons = []
    for name, outcome in outcomes.items():
        if outcome.rmse is None:
            rows.append((name, "-", "-", outcome.trust))
            reasons.append(f"{name} does not apply: {outcome.reason}")
        else:
            steps = outcome.settling_steps
            settling = "never" if steps is None else f"{steps:,} step" + "s" * (steps != 1)
            rows.append((name, f"{outcome.rmse:.4g}", settling, outcome.trust))
    privacy = f"epsilon {study.epsilon:.4g}, delta {study.delta:g}"
    title = f"{study.name}: a fleet of {participants:,}, {privacy}, {kind_of(study).planned_for}"
    return "\n\n".join(filter(None, [title, _table(rows), "\n".join(reasons)]))


def _sizes(study: Study, target: float, sizes: Mapping[str, FleetSize]) -> str:
    title = f"Participants for an rmse of at most {target:g} {study.unit}".rstrip()
    if study.statistic == "sum":
        title += " (a larger fleet never lowers the error of a sum)"
    mechanisms = kind_of(study).mechanisms
    rows = [(name, _size(size), mechanisms[name].trust) for name, size in sizes.items()]
    return f"{title}\n\n{_table([('mechanism', 'participants', 'trusts'), *rows])}"


def _size(size: FleetSize) -> str:
    if size.participants is None:
        return str(size.reason)
    if size.participants == (MAX_PARTICIPANTS if size.at_most else 1):
        return "any number"
    return f"at {'most' if size.at_most else 'least'} {size.participants:,}"


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
