"""`dpfilter fit`: a study file from a table of sample readings."""

import argparse
from pathlib import Path

from dpfilter.fitting.fitter import Fitted, fit_readings
from dpfilter.fitting.study_text import PUBLIC_SAMPLE
from dpfilter.fitting.terms import FitTerms, as_bounds
from dpfilter.tables import Readings, read_readings
from dpfilter_sdk import InputError
from dpfilter_sdk.toml_file import is_name

from ..arguments import add_json_flag, add_privacy_terms, check_outputs, duration, load_study
from ..output import note, print_json
from ..parser import describe
from ..table_options import add_table_arguments, columns_from, data_files


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        f"""
        Write a study whose matrices are fitted to a table of sample readings, and print its error on that
        sample. With no sample, use `dpfilter new`. Give --epsilon, --delta and --rho, or else --like.

        {PUBLIC_SAMPLE}
        """,
        "dpfilter fit week1.csv --epsilon 1 --delta 1e-5 --rho 1 --out meters.toml",
    )
    add = parser.add_argument
    add_table_arguments(parser)
    add(
        "--out",
        metavar="STUDY",
        type=Path,
        required=True,
        help="the study file to write; one that exists is replaced",
    )
    add_privacy_terms(add)
    add(
        "--bounds",
        metavar=("LOW", "HIGH"),
        nargs=2,
        type=float,
        action="append",
        help="the range that devices clip a reading to, once for each reading "
        "(default: well outside the sample)",
    )
    like = "keep all that devices use from this study, so that `admin retune` accepts the new one"
    add("--like", metavar="STUDY", type=Path, help=like)
    step = "the length of a step: seconds, or a time such as 15m (default: the spacing of the table's times)"
    add("--period", metavar="P", type=duration, help=step)
    season = "the steps in one cycle, or 0 for none (default: a day, or a week if the steps are days)"
    add("--season", metavar="STEPS", type=float, help=season)
    add("--name", help="the study's name (default: the name of the --out file)")
    add("--unit", default="", help="the readings' unit, such as kWh, in which the promise is stated")
    add_json_flag(parser)


def run(args: argparse.Namespace) -> None:
    terms = _terms(args)
    check_outputs(data_files(args), out=args.out)
    period, names = (terms.like.period, terms.like.readings()) if terms.like else (args.period, None)
    readings = read_readings(args.data, period=period, names=names, columns=columns_from(args))
    for line in readings.notes:
        note(line)
    fitted = fit_readings(readings, terms)
    args.out.write_text(fitted.study.text, encoding="utf-8")
    for line in fitted.notes:
        note(line)
    if args.json:
        print_json(_as_json(args.out, readings, fitted))
    else:
        print(_as_text(args.out, fitted))


def _terms(args: argparse.Namespace) -> FitTerms:
    if args.like:
        for key in ("epsilon", "delta", "rho", "bounds", "period", "name"):
            if getattr(args, key) is not None:
                raise InputError(f"--like keeps the study's {key}, which devices use; leave out --{key}")
        return FitTerms.of(load_study(args.like), args.season, args.unit)
    if missing := [f"--{key}" for key in ("epsilon", "delta", "rho") if getattr(args, key) is None]:
        raise InputError(f"give {', '.join(missing)}, or --like with a study that has them")
    name = args.name or (args.out.stem if is_name(args.out.stem) else "fitted")
    return FitTerms(name, args.unit, args.epsilon, args.delta, args.rho, args.season, as_bounds(args.bounds))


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
