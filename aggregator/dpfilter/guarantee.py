"""A study's guarantee in plain words, for `dpfilter explain` and the live page."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

from dpfilter_sdk import Study
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.study.calibration import epsilon_for
from dpfilter_sdk.study.fixed_point import fixed_point

from .kinds import kind_of


@dataclass(frozen=True)
class Change:
    """Something that a participant may want to hide, and the epsilon that it gets."""

    model: str
    size: float  # at each step; in an event study, the number of events in all
    steps: int | None
    epsilon: float


@dataclass(frozen=True)
class Explanation:
    epsilon: float
    delta: float
    sigma: dict[str, float]  # of the noise on the device, by model
    hidden: list[str]
    visible: list[str]
    trust: list[str]
    changes: list[Change]
    server_sigma: dict[str, float]  # of the noise that each server adds to a masked sum, by model
    reading_change: dict[str, float]  # rho in the readings' unit: sigma_max(C S) x rho, by model


def explain(study: Study, model: str | None = None, rho: float | None = None) -> Explanation:
    """For one model or for all. `rho` is a participant's own."""
    kind = kind_of(study)
    models = study.model_names if model is None else (study.model_name(model),)
    sigma = {name: mechanism_for(study, name, rho).sigma for name in models}
    server_sigma = {name: fixed_point(study, name).sigma for name in models if kind.masked}
    delta = 0.0 if kind.pure else study.delta

    def epsilon_at(times_rho: float) -> float:
        if kind.pure:
            return study.epsilon * times_rho
        exact = epsilon_for(study.multiplier / times_rho, delta)
        return min(exact, study.epsilon) if times_rho <= 1 else exact

    claims = {name: kind.claims(name, rho) for name in models}
    hidden = [line for each in claims.values() for line in each.hidden]
    visible = [line for each in claims.values() for line in each.visible]
    reading_change = {name: study.models[name].gain * claims[name].rho for name in models if study.models}
    changes = [
        Change(name, each.rho * times, steps, epsilon_at(times * math.sqrt(steps or 1)))
        for name, each in claims.items()
        for times, steps in each.changes
    ]
    factor = rounded_up(math.exp(study.epsilon)) if study.epsilon < 700 else f"e^{rounded_up(study.epsilon)}"
    hidden.append(
        f"Hidden means that, with it or without it, anything an observer might see is at most {factor} "
        f"times as likely{f', plus a probability of {rounded_up(delta)}' if delta else ''}."
    )
    visible += [
        *kind.visible,
        "What other participants' data says about you.",
        "What you also report to another study, or from a second state folder: the losses add up.",
    ]
    return Explanation(
        study.epsilon, delta, sigma, hidden, visible, [*kind.trust], changes, server_sigma, reading_change
    )


def rounded_up(number: float) -> str:
    """Four digits of a privacy loss, which must not be understated by more than a double's own error."""
    return f"{float(Context(4, ROUND_CEILING).create_decimal(f'{number:.13g}')):g}"
