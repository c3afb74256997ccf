"""`dpfilter explain`: what a participant's guarantee does and does not cover."""

import argparse
import textwrap
from dataclasses import asdict
from pathlib import Path

from dpfilter_sdk import Study

from ..guarantee import Change, explain, rounded_up
from .output import add_json_flag, print_json


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", type=Path, help="the study file")
    parser.add_argument("--model", metavar="NAME", help="only this model")
    parser.add_argument("--rho", type=float, help="for a participant who chooses a larger rho")
    add_json_flag(parser)


def run(args: argparse.Namespace) -> None:
    study = Study.load(args.study)
    told = explain(study, args.model, args.rho)
    if args.json:
        models = [args.model] if args.model else study.model_names
        fingerprints = {model: study.fingerprint(model).hex() for model in models}
        print_json({"name": study.name, "fingerprint": fingerprints} | asdict(told))
        return
    epsilon, delta = rounded_up(told.epsilon), rounded_up(told.delta)
    print(f"{study.name}: epsilon {epsilon}, delta {delta}, over a participant's whole stream")
    for model, sigma in told.sigma.items():
        if sigma:
            print(f"The device adds noise with a standard deviation of {sigma:.6g} (model {model}).")
    for model, sigma in told.server_sigma.items():
        print(f"Each server adds noise with a standard deviation of {sigma:.6g} to the sum (model {model}).")
    if told.server_sigma:
        print("The device adds a mask, and no noise.")
    for title, lines in (
        ("Hidden", told.hidden),
        ("Not hidden", told.visible),
        ("Whom you trust", told.trust),
    ):
        print(f"\n{title}")
        for line in lines:
            print(textwrap.fill(line, 100, initial_indent="  - ", subsequent_indent="    "))
    print(f"\nThe epsilon that larger or longer changes get, at delta {delta} (above 10 hides little)")
    for change in told.changes:
        model = f"{change.model}: " if len(told.sigma) > 1 else ""
        print(f"  {model + _describe(change):<40} {rounded_up(change.epsilon)}")


def _describe(change: Change) -> str:
    if change.steps is None:
        return f"{change.size:g} event{'s' * (change.size != 1)}"
    return f"{change.size:g} for {change.steps:,} step{'s' * (change.steps != 1)}"
