"""A study's guarantee in plain words, for `dpfilter explain` and the live page."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

from dpfilter_sdk import Study
from dpfilter_sdk.calibration import epsilon_for
from dpfilter_sdk.masking import fixed_point
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.study import Model, own_rho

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
    server_sigma: dict[str, float]  # of the noise that each server adds to a masked sum, by model
    reading_change: dict[str, float]  # rho in the readings' unit: sigma_max(C S) x rho, by model


def explain(study: Study, model: str | None = None, rho: float | None = None) -> Explanation:
    """For one model or for all. `rho` is a participant's own."""
    models = study.model_names if model is None else (study.model_name(model),)
    sigma = {name: mechanism_for(study, name, rho).sigma for name in models}
    server_sigma = {name: fixed_point(study, name).sigma for name in models if study.helper}
    pure = bool(study.events and study.events.mechanism == "input-laplace")
    delta = 0.0 if pure else study.delta

    def epsilon_at(times_rho: float) -> float:
        if pure:
            return study.epsilon * times_rho
        exact = epsilon_for(study.multiplier / times_rho, delta)
        return min(exact, study.epsilon) if times_rho <= 1 else exact

    hidden, visible, changes, reading_change = [], [], [], {}
    for name in models:
        if study.events:
            size = own_rho(rho, study.events.rho)
            hidden.append(
                f"Whether any {size:g} event(s) happened, at any steps of the whole stream. "
                "An event that is moved to another step counts as two."
            )
            visible.append("The overall level of the counts. Many events are hidden less than a few.")
            changes += [Change(name, size * k, None, epsilon_at(k)) for k in _EVENTS]
            continue
        chosen = study.models[name]
        size, whose = own_rho(rho, chosen.rho), f" (model {name})" if len(study.models) > 1 else ""
        reading_change[name] = chosen.gain * size
        hidden += _hidden_changes(chosen, size, whose)
        visible += _unprotected_states(chosen, whose)
        changes += [Change(name, size * k, n, epsilon_at(k * math.sqrt(n))) for k, n in _CHANGES]

    factor = rounded_up(math.exp(study.epsilon)) if study.epsilon < 700 else f"e^{rounded_up(study.epsilon)}"
    hidden.append(
        f"Hidden means that, with it or without it, anything an observer might see is at most {factor} "
        f"times as likely{f', plus a probability of {rounded_up(delta)}' if delta else ''}."
    )
    if not study.events:
        visible.append(
            "A larger, a lasting or a repeated change. A constant offset is hidden less with every step, "
            "so many steps together can place you more closely than rho."
        )
    visible += [
        "That you take part, when you report or fall silent, and your network address.",
        "Which steps were skipped, and your own rho. Report every step, zeros too, or silence tells."
        if study.events
        else "Which readings are missing, your model, and your own rho.",
        "What other participants' data says about you.",
        "What you also report to another study, or from a second state folder: the losses add up.",
    ]
    return Explanation(
        study.epsilon, delta, sigma, hidden, visible, _trust(study), changes, server_sigma, reading_change
    )


def _covered(model: Model) -> list[str]:
    """A state that no reading sees adds nothing to sigma, and shows only through the states it moves."""
    seen = [state for state, column in zip(model.states, model.C.T, strict=True) if column.any()]
    return [state for state in model.protect if state in seen]


def _hidden_changes(model: Model, rho: float, whose: str) -> list[str]:
    """The claim about states rests on the study's C, so the claim about readings goes with it."""
    covered = _covered(model)
    alone = ", if the other states stay as they were" if 0 < len(covered) < len(model.states) else ""
    lines = [
        f"A change in {' and '.join(covered or model.readings)}{whose} of up to {rho:g} for one step, "
        f"or {rho / 10:g} for 100 steps{alone}. Rho = {rho:g} bounds the root of its summed squares over "
        "the whole stream, including all that it changes later."
    ]
    if covered:
        lines.append(
            f"In the readings' own unit, a change of up to {model.gain * rho:g} for one step in the measured "
            f"{' and '.join(model.readings)}{whose}"
            f"{', as the root of their summed squares' * (len(model.readings) > 1)}. "
            "This holds even if the study's model is wrong."
        )
    return lines


def _unprotected_states(model: Model, whose: str) -> list[str]:
    covered = _covered(model)
    others = [state for state in model.states if state not in covered]
    if not (covered and others):
        return []
    return [
        f"Changes in {' and '.join(others)}{whose}, also those that go with a change in "
        f"{' and '.join(covered)}: the noise is not sized for them."
    ]


def rounded_up(number: float) -> str:
    """Four digits of a privacy loss, which must not be understated by more than a double's own error."""
    return f"{float(Context(4, ROUND_CEILING).create_decimal(f'{number:.13g}')):g}"


def _trust(study: Study) -> list[str]:
    if study.helper:
        return [
            "One of two servers must be honest. The aggregator sees masked readings and a noisy sum. "
            "The helper holds the mask keys, sees who reported, and sees no report.",
            "If the two collude, they see your true readings, which noise on the device never allows. "
            "So does a helper that gets the aggregator's reports, logs or backups.",
            "A lying device can distort the sum without being seen.",
            "The device keeps its mask key. With that key, its reports give away its readings.",
        ]
    lines = [
        "Nobody beyond the app on your device. The noise is added there, so the guarantee holds against "
        "the operator."
    ]
    if study.events and study.events.shaped:
        lines.append("The device keeps the prefilter's memory, which is made of true counts.")
    return lines
