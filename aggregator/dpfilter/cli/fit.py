"""`dpfilter fit`: a study file from a table of sample readings."""

import argparse
from pathlib import Path

from dpfilter_sdk import InputError
from dpfilter_sdk.toml_file import is_name

from ..fitting.fitter import Fitted, check_request, fit_readings
from ..fitting.study_text import PUBLIC_SAMPLE
from ..tables import Readings, read_readings
from .output import add_json_flag, note, print_json
from .table_options import add_table_options, columns_from


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = PUBLIC_SAMPLE
    add = parser.add_argument
    add("data", metavar="DATA", type=Path, help="a wide or long table of true readings")
    add("--epsilon", metavar="E", type=float, required=True, help="the privacy loss")
    add("--delta", metavar="D", type=float, required=True, help="the chance that the loss is passed")
    add(
        "--rho",
        metavar="R",
        type=float,
        required=True,
        help="the largest change to hide, in the readings' unit",
    )
    add(
        "--period", metavar="SECONDS", type=float, help="one step (default: the spacing of the table's times)"
    )
    add("--season", metavar="STEPS", type=float, help="one cycle; 0 for none (default: a day is tried)")
    add("--name", help="the study's name (default: that of the study file)")
    add("--unit", default="", help="the readings' unit, such as kWh")
    add("--out", metavar="STUDY", type=Path, required=True, help="the study file to write")
    add_json_flag(parser)
    add_table_options(parser)


def run(args: argparse.Namespace) -> None:
    check_request(args.epsilon, args.delta, args.rho, args.season)
    if args.out.is_dir() or not args.out.parent.is_dir():
        raise InputError(f"--out: {args.out} is a folder, or lies in none")
    if args.out.exists() and args.data.exists() and args.out.samefile(args.data):
        raise InputError(f"--out: {args.out} is the sample itself")
    readings = read_readings(args.data, period=args.period, columns=columns_from(args))
    for line in readings.notes:
        note(line)
    fitted = fit_readings(
        readings,
        epsilon=args.epsilon,
        delta=args.delta,
        rho=args.rho,
        season=args.season,
        name=args.name or (args.out.stem if is_name(args.out.stem) else "fitted"),
        unit=args.unit,
    )
    args.out.write_text(fitted.study.text, encoding="utf-8")
    for line in fitted.notes:
        note(line)
    if args.json:
        print_json(_as_json(args.out, readings, fitted))
    else:
        print(_as_text(args.out, fitted))


def _as_json(out: Path, readings: Readings, fitted: Fitted) -> dict[str, object]:
    study, trial = fitted.study, fitted.trial
    return {
        "out": str(out),
        "names": study.names,
        "steps": len(readings.values),
        "participants": len(readings.ids),
        "period": study.period,
        "season": fitted.season,
        "sigma": study.sigma(),
        "bounds": study.models[study.model_name()].bounds,
        "forget_after": study.forget_after,
        "trial": {
            "steps": trial.steps,
            "participants": trial.participants,
            "rmse": trial.rmse,
            "coverage": trial.coverage,
            "plain_rmse": trial.plain_rmse,
        },
        "notes": [*readings.notes, *fitted.notes],
        "warning": PUBLIC_SAMPLE,
    }


def _as_text(out: Path, fitted: Fitted) -> str:
    study, trial = fitted.study, fitted.trial
    unit = f" {study.unit}" if study.unit else ""
    season = f"a season of {fitted.season:g} steps" if fitted.season else "no season"
    lines = [
        f"Wrote {out}: steps of {study.period:g} s, {season}, "
        f"noise of {study.sigma():.3g}{unit} on each report.",
        f"Tried on {trial.steps:,} steps of {trial.participants:,} participants of the sample, "
        "with simulated noise:",
        *(
            f"  {name}: RMSE {trial.rmse[i]:.3g}{unit} "
            f"(plain mean of the reports: {trial.plain_rmse[i]:.3g}), "
            f"{trial.coverage[i]:.0%} of steps inside the 95% band"
            for i, name in enumerate(study.names)
        ),
        "That flatters the study, which has seen the sample. Check it on other data with `dpfilter replay`.",
        PUBLIC_SAMPLE,
    ]
    return "\n".join(lines)
