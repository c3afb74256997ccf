"""`dpfilter new`: a study from what an operator knows, with no sample and no matrices."""

import argparse
import math
import re
import textwrap
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

from dpfilter.calendars.lookup import check_calendar, has_calendar
from dpfilter.kinds import kind_of
from dpfilter.kinds.guarantee import explain
from dpfilter.kinds.selftuning.study_text import keys_like, study_text
from dpfilter.kinds.spans import steps_in
from dpfilter.text.durations import DAY, parse_duration, spoken
from dpfilter.text.group_names import quoted
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.study.selftuning import REGION
from dpfilter_sdk.toml_file import is_name

from ..arguments import add_json_flag, add_privacy_terms, check_outputs, duration, load_study
from ..output import note, number_table, print_json
from ..parser import describe

FLEETS = (10, 100, 1_000, 10_000, 100_000)
MODEL = "participant"
_NEEDED = ("reading", "bounds", "period", "epsilon", "delta")
_FOR_DEVICES = (*_NEEDED, "rho", "hide", "for", "lasting", "lasting_cycle", "name")


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Write a study file, the public contract between the devices and you. It needs no data and no matrices,
        since the filter tunes itself. The command prints what is hidden, and the error to expect for several
        sizes of fleet.

        Give --reading, --bounds, --period, --epsilon and --delta, and either --rho or --hide with --for. To
        change a study that is running, give --like in place of those.
        """,
        "dpfilter new --reading energy --unit kWh --bounds 0 20 --period 15m \\\n"
        "    --epsilon 1 --delta 1e-5 --rho 1 --out study.toml",
        "dpfilter new --like study.toml --groups feeders.txt --out grouped.toml",
    )
    out = "the study file to write; one that exists is replaced"
    parser.add_argument("--out", metavar="STUDY", type=Path, required=True, help=out)
    add_json_flag(parser)
    add = parser.add_argument_group(
        "what devices use", "None of this can change once they enrol."
    ).add_argument
    add(
        "--reading",
        metavar="NAME",
        action="append",
        help="a name for what a device measures; repeat it if there are several",
    )
    add("--unit", help="the reading's unit, such as kWh, in which the promise is stated")
    clip = "the range that devices clip a reading to, in its unit; give it once, or once for each reading"
    add("--bounds", metavar=("LOW", "HIGH"), nargs=2, type=float, action="append", help=clip)
    add("--period", metavar="P", type=duration, help="the length of a step: seconds, or a time such as 15m")
    add_privacy_terms(add)
    add(
        "--hide",
        metavar="AMOUNT",
        type=float,
        help="in place of --rho: hide a change of this much in each step, in the reading's unit",
    )
    add(
        "--for", metavar="DURATION", type=duration, help="for how long the change of --hide lasts, such as 1h"
    )
    habit = "also hide a habit of this size that repeats for ever, measured like rho over one cycle"
    add("--lasting", metavar="L", type=float, help=habit)
    cycle = "that cycle, in steps or as a time such as 1d (default: 1, which hides a constant offset)"
    add("--lasting-cycle", metavar="K", help=cycle)
    add("--name", help="the study's name (default: the name of the --out file)")
    like = "keep all of the above from this study, so that `admin retune` accepts the new one"
    add("--like", metavar="STUDY", type=Path, help=like)
    add = parser.add_argument_group("what is estimated").add_argument
    add("--statistic", choices=("mean", "sum"), help="what to estimate over all participants (default: mean)")
    add(
        "--cycle",
        metavar="STEPS",
        action="append",
        help="a rhythm to look for, in steps or as a time such as 12h; repeat it for more, or give 0 "
        "for none (default: a day and a week)",
    )
    add(
        "--groups",
        metavar="FILE",
        type=Path,
        help="also estimate the groups in this file, which has a name on each line, or the columns "
        "participant,group",
    )
    add(
        "--timezone",
        metavar="ZONE",
        help="let the cycles follow the local clock of this zone, such as Europe/Berlin (default: UTC)",
    )
    add(
        "--holidays",
        metavar="CODE|FILE",
        help="days that are like a Sunday: the public holidays of a country or region, such as DE or DE-BY, "
        "or a file with a date on each line",
    )


def run(args: argparse.Namespace) -> None:
    check_outputs([Path(path) for path in (args.like, args.groups, args.holidays) if path], out=args.out)
    keys = _kept_keys(args) if args.like else _given_keys(args)
    keys["estimate"] |= _estimate_keys(args, keys)
    study = Study.loads(study_text(keys), "the new study")
    check_calendar(study)
    if args.like:
        kind_of(study).check_retune(load_study(args.like))
    errors = _worst_errors(study)
    args.out.write_text(study.text, encoding="utf-8")
    for line in _calendar_notes(study):
        note(line)
    if args.hide and (steps := steps_in(getattr(args, "for"), args.period)) > 1:
        note(
            f"--hide counts in each of the {steps:,} steps, so an amount such as energy adds up to "
            f"{args.hide * steps:g}. To hide {args.hide:g} in all, however it is spread, "
            f"give --rho {args.hide:g} instead."
        )
    if args.json:
        print_json(_as_json(args.out, study, errors))
    else:
        print(_as_text(args.out, study, errors))


def _kept_keys(args: argparse.Namespace) -> dict[str, Any]:
    for key in (*_FOR_DEVICES, "statistic"):
        if getattr(args, key) is not None:
            raise InputError(
                f"--like keeps what a running study cannot change; leave out --{key.replace('_', '-')}"
            )
    return keys_like(load_study(args.like))


def _given_keys(args: argparse.Namespace) -> dict[str, Any]:
    missing = [f"--{key}" for key in _NEEDED if getattr(args, key) is None]
    if missing := missing + ["--rho (or --hide with --for)"] * (args.rho is None and args.hide is None):
        raise InputError(f"give {', '.join(missing)}, or --like with a study that has them")
    if len(args.bounds) not in (1, len(args.reading)):
        raise InputError(f"give --bounds once, or once for each of the {len(args.reading)} readings")
    bounds = args.bounds * (len(args.reading) // len(args.bounds))
    model = {"readings": args.reading, "bounds": bounds, "rho": _rho(args), **_lasting(args)}
    return {
        "name": args.name or (args.out.stem if is_name(args.out.stem) else "fleet"),
        "period": args.period,
        "privacy": {"epsilon": args.epsilon, "delta": args.delta},
        "estimate": {"statistic": args.statistic or "mean"},
        "models": {MODEL: model},
    }


def _rho(args: argparse.Namespace) -> float:
    """The same amount in each of n steps has a root of summed squares of amount x sqrt(n)."""
    seconds = getattr(args, "for")
    if (args.hide is None) != (seconds is None) or (args.hide is None) == (args.rho is None):
        raise InputError("give either --rho, or --hide together with --for")
    if args.hide is None:
        return float(args.rho)
    if not 0 < args.hide < math.inf:
        raise InputError(f"--hide must be a positive amount, in the reading's unit, not {args.hide:g}")
    return float(args.hide * math.sqrt(steps_in(seconds, args.period)))


def _lasting(args: argparse.Namespace) -> dict[str, float]:
    if args.lasting is None:
        if args.lasting_cycle:
            raise InputError("--lasting-cycle needs --lasting, the size of the habit to hide")
        return {}
    steps = _steps(args.lasting_cycle or "1", args.period)
    if not (math.isfinite(steps) and math.isclose(steps, round(steps))):
        raise InputError(f"--lasting-cycle must be a whole number of steps, not {steps:g}")
    return {"lasting": args.lasting, "lasting_cycle": round(steps)}


def _estimate_keys(args: argparse.Namespace, keys: dict[str, Any]) -> dict[str, Any]:
    estimate: dict[str, Any] = {} if args.unit is None else {"unit": args.unit}
    if args.cycle:
        estimate["cycles"] = [steps for text in args.cycle if (steps := _steps(text, keys["period"]))]
    if args.groups:
        if not args.groups.exists():
            raise InputError(
                f"--groups: there is no file {args.groups}; write the groups' names in one, a line each"
            )
        from dpfilter.tables.lists import read_group_names  # only this pays for pandas

        kept, notes = keys["estimate"].get("groups", []), list[str]()
        estimate["groups"] = list(dict.fromkeys([*kept, *read_group_names(args.groups, notes=notes)]))
        for line in notes:
            note(line)
    if args.timezone is not None:
        estimate["timezone"] = args.timezone
    if args.holidays is not None:
        estimate["holidays"] = _holidays(args.holidays)
    return estimate


def _holidays(given: str) -> str | list[date]:
    """A file's dates go into the study, so that no server needs the file."""
    if re.fullmatch(REGION, given) and not Path(given).is_file():
        return given
    if not given or not Path(given).exists():
        raise InputError(f"--holidays: {given!r} is neither a file nor a code such as DE or DE-BY")
    from dpfilter.tables.lists import read_dates  # only this pays for pandas

    dates = read_dates(given, notes := list[str]())
    for line in notes:
        note(line)
    return dates


def _calendar_notes(study: Study) -> Iterator[str]:
    if has_calendar(study) and not study.cycles:
        yield "the study has no cycles, so its calendar changes no estimate"
    elif study.holidays and not study.timezone and study.period < DAY:
        yield "the holidays begin at midnight in UTC; for local days, also give --timezone"


def _steps(text: str, period: float) -> float:
    """A plain number counts steps."""
    try:
        return float(text)
    except ValueError:
        return parse_duration(text) / period


def _worst_errors(study: Study) -> list[dict[str, Any]]:
    """A row for each size of fleet."""
    kind, models, rows = kind_of(study), study.model_names, []
    for size in FLEETS:
        counts = dict.fromkeys(models, max(size // len(models), 1))
        errors = {name: each.rmse for name, each in kind.outcomes(counts, ["input", "masked"]).items()}
        row: dict[str, Any] = {"participants": sum(counts.values()), "rmse": errors[kind.own_mechanism]}
        cost = kind.lasting_cost(counts)
        rows.append(row | errors | ({"lasting": cost._asdict()} if cost else {}))
    return rows


def _as_json(out: Path, study: Study, errors: list[dict[str, Any]]) -> dict[str, object]:
    first = study.model_names[0]
    return {
        "out": str(out),
        "names": study.names,
        "unit": study.unit,
        "period": study.period,
        "cycles": study.cycles,
        "groups": len(study.groups),
        "rho": study.models[first].rho,
        "sigma": study.sigma(first),
        "worst_errors": errors,
    }


def _cells(row: dict[str, Any]) -> dict[str, str]:
    cells = {"participants": f"{row['participants']:,}", "noise on devices": f"{row['input']:.3g}"}
    if not (cost := row.get("lasting")):
        return cells | {"masked sums": f"{row['masked']:.3g}"}
    return cells | {
        "without lasting noise": f"{cost['worst_without']:.3g}",
        "never averages out": " to ".join(
            dict.fromkeys(f"{cost[key]:.3g}" for key in ("at_least", "at_most"))
        ),
    }


def _calendar_lines(study: Study) -> Iterator[str]:
    if study.timezone:
        yield f"Cycles follow the local clock of {study.timezone}."
    if isinstance(days := study.holidays, str):
        yield f"Holidays: those of {days}."
    elif days:
        yield f"Holidays: {len(days):,}, from {days[0]} to {days[-1]}."


def _as_text(out: Path, study: Study, errors: list[dict[str, Any]]) -> str:
    rows, unit = [_cells(row) for row in errors], f", in {study.unit}" if study.unit else ""
    groups = f", in {len(study.groups):,} group{'s' * (len(study.groups) > 1)}" if study.groups else ""
    estimated = f"the {study.statistic} of {', '.join(study.names)}"
    lines = [
        f"Wrote {out}: {estimated}, every {spoken(study.period).removeprefix('1 ')}{groups}.",
        *([textwrap.fill(f"Groups: {quoted(study.groups)}.", 100)] if groups else []),
        *_calendar_lines(study),
        textwrap.fill(f"Hidden: {explain(study).hidden[0]}", 100),
        "",
        f"The worst typical error (RMSE) to expect{unit}. It shrinks as the filter learns the fleet.",
        *number_table([[*rows[0]], *([*row.values()] for row in rows)]),
        *(["With noise on devices, a group's worst error is that of a fleet of its size."] if groups else []),
        "",
        "If that is too large, you need more participants, or must hide less.",
        f"Next: `dpfilter explain {out}`, then `dpfilter init DIR --study {out}`.",
    ]
    return "\n".join(lines)
