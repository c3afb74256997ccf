"""`dpfilter explain`: what a participant's guarantee does and does not cover."""

import argparse
import math
import textwrap
from dataclasses import asdict

from dpfilter.kinds.guarantee import Explanation, TimedChange, amount, explain
from dpfilter.text.rounding import rounded_down, rounded_up

from ..arguments import add_json_flag, add_study_argument, load_study
from ..output import number_table, print_json
from ..parser import describe


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Say in plain words what a study hides about one participant, what it does not hide, and whom the
        participant must trust. Read it before you deploy a study, or before you let a device join one.
        """,
        "dpfilter explain study.toml",
    )
    add_study_argument(parser)
    add = parser.add_argument
    add("--model", metavar="NAME", help="explain only this model (default: all of the study's)")
    own = "explain it for a participant who chooses this larger rho, in the reading's unit"
    add("--rho", metavar="R", type=float, help=own)
    add_json_flag(parser)


def run(args: argparse.Namespace) -> None:
    study = load_study(args.study)
    told = explain(study, args.model, args.rho)
    if args.json:
        models = [args.model] if args.model else study.model_names
        fingerprints = {model: study.fingerprint(model).hex() for model in models}
        print_json({"name": study.name, "fingerprint": fingerprints} | asdict(told))
        return
    epsilon, delta = rounded_up(told.epsilon), rounded_up(told.delta)
    print(f"{study.name}: epsilon {epsilon}, delta {delta}, over a participant's whole stream")
    print(*_noise(told), sep="\n")
    for title, lines in (
        ("Hidden", told.hidden),
        ("Not hidden", told.visible),
        ("What can be learned about you", told.learned),
        ("Whom you trust", told.trust),
    ):
        print(f"\n{title}")
        for line in lines:
            print(textwrap.fill(line, 100, initial_indent="  - ", subsequent_indent="    "))
    print(f"\nThe epsilon that larger or longer changes get, at delta {delta} (above 10 hides little)")
    for model in told.sigma:
        if len(told.sigma) > 1:
            print(f"  model {model}")
        print(*_table([each for each in told.timed_changes if each.model == model]), sep="\n")
    print("  A fall gets the same epsilon as a rise of its size.")
    if told.lasting_sigma:
        print('  "Every" and "for ever" mean from your first report to your last, and within the bounds.')


def _noise(told: Explanation) -> list[str]:
    noises = (
        ("The device adds noise with a standard deviation of {}", told.sigma),
        ("It also adds lasting noise, drawn once, with a standard deviation of {}", told.lasting_sigma),
        ("Each server adds noise with a standard deviation of {} to the sum", told.server_sigma),
    )
    return [
        f"{sentence.format(rounded_down(sigma, told.unit[model], 6))} (model {model})."
        for sentence, sigmas in noises
        for model, sigma in sigmas.items()
        if sigma
    ] + ["The device adds a mask, and no noise."] * bool(told.server_sigma)


def _table(changes: list[TimedChange]) -> list[str]:
    unit = changes[0].unit
    more = "this many more" if unit == "events" else "more in each reading"
    rows = [[more, *(amount(size, unit) for size in changes[0].sizes), "hidden up to"]]
    for each in changes:
        epsilons = (rounded_up(epsilon) if epsilon < math.inf else "no limit" for epsilon in each.epsilons)
        rows.append([each.when, *epsilons, amount(each.hidden, unit) if each.hidden else "nothing"])
    return number_table(rows)
