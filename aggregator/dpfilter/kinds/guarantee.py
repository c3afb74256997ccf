"""A study's guarantee in plain words, for `dpfilter explain` and the live page."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from dpfilter_sdk import Study
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.study.calibration import epsilon_for
from dpfilter_sdk.study.fixed_point import fixed_point
from dpfilter_sdk.study.values import tau

from ..text.durations import spoken
from ..text.rounding import rounded_down, rounded_up
from . import kind_of
from .base import Claims, StudyKind
from .fleet.claims import whose


@dataclass(frozen=True)
class Change:
    """Something that a participant may want to hide, and the epsilon that it gets."""

    model: str
    size: float  # at each step; in an event study, the number of events in all
    steps: int | None
    epsilon: float


@dataclass(frozen=True)
class TimedChange:
    """The same amount more in each reading for a length of time, and the epsilons of several amounts."""

    model: str
    when: str  # such as "for 1 hour"
    steps: int | None  # the steps that change, in each cycle if there is one; None: all, for ever
    cycle: int | None  # the steps after which a habit repeats
    unit: str
    hidden: float  # the largest amount that the study's own epsilon covers
    sizes: list[float]
    epsilons: list[float]  # one for each size; infinite where there is no bound


@dataclass(frozen=True)
class Average:
    """How well an observer can know one participant's average reading."""

    model: str
    seconds: float
    steps: int
    unit: str
    std: float  # no unbiased estimate from the participant's reports does better, even of a steady reading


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
    unit: dict[str, str]  # of the readings, by model; empty where the study does not say
    lasting_sigma: dict[str, float]  # of the lasting noise, for the models that have it
    timed_changes: list[TimedChange]
    averages: list[Average]
    learned: list[str]  # the averages in words
    longer: list[str]  # the timed changes in words, for an amount of rho


def explain(study: Study, model: str | None = None, rho: float | None = None) -> Explanation:
    """For one model or for all. `rho` is a participant's own."""
    kind = kind_of(study)
    models = study.model_names if model is None else (study.model_name(model),)
    sigma = {name: mechanism_for(study, name, rho).sigma for name in models}
    delta = 0.0 if kind.pure else study.delta

    def epsilon_at(times_rho: float) -> float:
        if kind.pure or math.isinf(times_rho):
            return study.epsilon * times_rho
        exact = epsilon_for(study.multiplier / times_rho, delta)
        return min(exact, study.epsilon) if times_rho <= 1 else exact

    claims = {name: kind.claims(name, rho) for name in models}
    factor = rounded_up(math.exp(study.epsilon)) if study.epsilon < 700 else f"e^{rounded_up(study.epsilon)}"
    meaning = (
        f"Hidden means that, with it or without it, anything an observer might see is at most {factor} "
        f"times as likely{f', plus a probability of {rounded_up(delta)}' if delta else ''}."
    )
    return Explanation(
        epsilon=study.epsilon,
        delta=delta,
        sigma=sigma,
        hidden=[*(line for each in claims.values() for line in each.hidden), meaning],
        visible=[
            *dict.fromkeys(line for each in claims.values() for line in each.visible),
            *kind.visible,
            "Which reports are yours. The operator may know your device by name, as it does with a ticket.",
            "What other participants' data says about you.",
            "What you also report to another study, or from a second state folder: the losses add up.",
        ],
        trust=[*kind.trust],
        changes=[
            Change(name, each.rho * times, steps, epsilon_at(times * math.sqrt(steps or 1)))
            for name, each in claims.items()
            for times, steps in each.changes
        ],
        server_sigma={name: fixed_point(study, name).sigma for name in models if kind.masked},
        reading_change={name: study.models[name].gain * claims[name].rho for name in models if study.models},
        unit={name: each.unit for name, each in claims.items()},
        lasting_sigma={name: tau(study, name) for name in models if tau(study, name)},
        timed_changes=[row for name, each in claims.items() for row in _timed(kind, name, each, epsilon_at)],
        averages=[
            Average(name, seconds, steps, each.unit, std)
            for name, each in claims.items()
            for seconds, steps, std in each.averages
        ],
        learned=[*(_learned(kind, name, each) for name, each in claims.items()), *kind.learned],
        longer=[line for name, each in claims.items() for line in _longer(kind, name, each, epsilon_at)],
    )


def _timed(
    kind: StudyKind, model: str, claims: Claims, epsilon_at: Callable[[float], float]
) -> Iterable[TimedChange]:
    for when, steps, cycle, hidden in claims.patterns:
        times = [size / hidden if hidden else math.inf for size in claims.sizes]
        if kind.masked and steps:
            times = [_after_rounding(kind.study, model, each, steps) for each in times]
        epsilons = [epsilon_at(each) for each in times]
        most = math.floor(hidden) if kind.counts_events else hidden
        yield TimedChange(model, when, steps, cycle, claims.rho_unit, most, [*claims.sizes], epsilons)


def _after_rounding(study: Study, model: str, times_rho: float, steps: int) -> float:
    """A masked change against what the servers' noise is sized for. Rounding can enlarge a small one most."""
    assert study.helper
    chosen, point = study.models[model], fixed_point(study, model)
    numbers = min(steps, study.helper.horizon) * len(chosen.readings)
    size = times_rho * chosen.gain * chosen.rho + math.ldexp(math.sqrt(numbers), point.exponent)
    return max(times_rho, size * study.multiplier / point.sigma)


def _longer(
    kind: StudyKind, model: str, claims: Claims, epsilon_at: Callable[[float], float]
) -> Iterable[str]:
    more = f"{amount(claims.rho, claims.rho_unit)} more{' in each reading' * (not kind.counts_events)}"
    for each in claims.patterns:
        loss = f"epsilon {rounded_up(epsilon_at(claims.rho / each.hidden))}" if each.hidden else "not hidden"
        throughout = ", from your first report to your last" * bool(each.cycle)
        yield f"{more} {each.when}{throughout}{whose(kind.study, model)}: {loss}."


def amount(size: float, unit: str) -> str:
    return rounded_down(size, "event" if (size, unit) == (1, "events") else unit)


def _learned(kind: StudyKind, model: str, claims: Claims) -> str:
    owner = whose(kind.study, model)
    errors, shifts = (
        ", ".join(f"{rounded_down(std, claims.unit, 3)} after {spoken(seconds)}" for seconds, _, std in rows)
        for rows in (claims.averages, claims.shifts)
    )
    changed = (
        " The lasting noise does not cover a change in that average, as when a leak starts or you go away. "
        f"Such a change can be known with a typical error of {shifts}."
    )
    return (
        f"{kind.observer} can know your average {' or '.join(kind.study.readings(model))}{owner}, "
        f"per reading, with a typical error of {errors}.{changed * bool(shifts)}"
    )
