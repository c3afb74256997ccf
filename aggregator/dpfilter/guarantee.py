"""A study's guarantee in plain words, for `dpfilter explain` and the live page."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

from dpfilter_sdk import Study
from dpfilter_sdk.calibration import epsilon_for
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.study import own_rho

# (size in units of rho, steps): the promise itself, then changes that are larger or last longer.
_CHANGES = ((1, 1), (0.1, 100), (2, 1), (10, 1), (1, 10), (1, 100), (1, 10_000))
_EVENTS = (1, 2, 10, 100)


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


def explain(study: Study, model: str | None = None, rho: float | None = None) -> Explanation:
    """For one model or for all. `rho` is a participant's own."""
    models = study.model_names if model is None else (study.model_name(model),)
    sigma = {name: mechanism_for(study, name, rho).sigma for name in models}
    pure = bool(study.events and study.events.mechanism == "input-laplace")
    delta = 0.0 if pure else study.delta

    def epsilon_at(times_rho: float) -> float:
        if pure:
            return study.epsilon * times_rho
        exact = epsilon_for(study.multiplier / times_rho, delta)
        return min(exact, study.epsilon) if times_rho <= 1 else exact

    hidden, visible, changes = [], [], []
    for name in models:
        if study.events:
            size = own_rho(rho, study.events.rho)
            hidden.append(f"Whether any {size:g} event(s) happened, at any steps of the whole stream.")
            visible.append("The overall level of the counts. Many events are hidden less than a few.")
            changes += [Change(name, size * k, None, epsilon_at(k)) for k in _EVENTS]
            continue
        chosen = study.models[name]
        size, whose = own_rho(rho, chosen.rho), f" (model {name})" if len(study.models) > 1 else ""
        # A state that no reading sees adds nothing to sigma, and shows only through the states it moves.
        seen = [state for state, column in zip(chosen.states, chosen.C.T, strict=True) if column.any()]
        covered = [state for state in chosen.protect if state in seen]
        hidden.append(
            f"A change in {' and '.join(covered or chosen.readings)}{whose} of up to {size:g} for one step, "
            f"or {size / 10:g} for 100 steps: rho = {size:g} bounds the root of its summed squares over the "
            "whole stream, including all that it changes later."
        )
        if covered and (others := [state for state in chosen.states if state not in covered]):
            visible.append(f"Changes in {' and '.join(others)}{whose}: the noise is not sized for them.")
        changes += [Change(name, size * k, n, epsilon_at(k * math.sqrt(n))) for k, n in _CHANGES]

    factor = rounded_up(math.exp(study.epsilon)) if study.epsilon < 700 else f"e^{rounded_up(study.epsilon)}"
    hidden.append(
        f"Hidden means that, with it or without it, anything an observer might see is at most {factor} "
        f"times as likely{f', plus a probability of {rounded_up(delta)}' if delta else ''}."
    )
    if not study.events:
        visible.append("A larger or a lasting change. A constant offset is hidden less with every step.")
    visible += [
        "That you take part, when you report or fall silent, and your network address.",
        "Which steps were skipped, and your own rho. Report every step, zeros too, or silence tells."
        if study.events
        else "Which readings are missing, your model, and your own rho.",
        "What you also report to another study, or from a second state folder: the losses add up.",
    ]
    return Explanation(study.epsilon, delta, sigma, hidden, visible, _trust(study), changes)


def rounded_up(number: float) -> str:
    """Four digits of a privacy loss, which must not be understated by more than a double's own error."""
    return f"{float(Context(4, ROUND_CEILING).create_decimal(f'{number:.13g}')):g}"


def _trust(study: Study) -> list[str]:
    if study.helper:
        return [
            "One of two servers must be honest. The aggregator sees masked readings and a noisy sum. "
            "The helper holds the mask keys, sees who reported, and sees no report.",
            "If the two collude, they see your true readings, which noise on the device never allows.",
            "A lying device can distort the sum without being seen.",
            "The device keeps its mask key. With that key, its reports give away its readings.",
        ]
    lines = ["Nobody. The noise is added on the device, so the guarantee holds against the operator."]
    if study.events and study.events.shaped:
        lines.append("The device keeps the prefilter's memory, which is made of true counts.")
    return lines
