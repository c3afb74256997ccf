"""What lasting noise adds to the guarantee, in plain words.

Take one place in the cycle, with m reports. Their noise has the covariance sigma^2 I + tau^2 1 1', so the
information that they hold about an offset common to them all is m / (sigma^2 + m tau^2), which stays below
1 / tau^2. That bounds the epsilon of a habit, and what is learned of an average. A change in only some of
the m reports is a different matter: as m grows, the others give the lasting noise away. So one-off changes
keep the epsilons that they have without it.
"""

import math
from functools import partial

from dpfilter.text.durations import parse_duration, spoken
from dpfilter.text.rounding import rounded_down
from dpfilter_sdk import Study
from dpfilter_sdk.study.values import tau

from .. import spans
from ..base import Claims, Pattern
from ..fleet import claims as fleet


def of_model(study: Study, name: str, rho: float | None) -> Claims:
    plain, model = fleet.of_model(study, name, rho), study.models[name]
    if not model.lasting:
        return plain
    std = partial(average_std, study.sigma(name, rho), tau(study, name), model.lasting_cycle)
    return plain._replace(
        hidden=[*plain.hidden, *_hidden(study, name, plain)],
        visible=_visible(study, name),
        patterns=[*(each for each in plain.patterns if each.steps), *_habits(study, name)],
        averages=spans.averages(study.period, std),
        shifts=plain.averages,
    )


def average_std(sigma: float, tau: float, cycle: int, steps: int) -> float:
    """The error of the generalised least-squares estimate of a steady reading from consecutive reports.

    Over whole cycles that is the plain mean, with the variance sigma^2 / steps + tau^2 / cycle.
    """
    whole, rest = divmod(steps, cycle)
    places = (rest, whole + 1), (cycle - rest, whole)  # how many places in the cycle have so many reports
    return sigma / math.sqrt(sum(count * m / (1 + m * (tau / sigma) ** 2) for count, m in places))


def _habits(study: Study, name: str) -> list[Pattern]:
    lasting, cycle = study.models[name].lasting, study.models[name].lasting_cycle
    every = _every(study, name)
    return [
        *(
            Pattern(f"for {spoken(seconds)} {every}", steps, cycle, lasting / math.sqrt(steps))
            for seconds, steps in spans.spans((0, *spans.CHANGES), study.period)
            if steps < cycle
        ),
        Pattern(fleet.FOR_EVER, None, cycle, lasting / math.sqrt(cycle)),
    ]


def _every(study: Study, name: str) -> str:
    """Never a rounded time: a habit that only nearly fits the cycle is not hidden."""
    cycle = study.models[name].lasting_cycle
    said = spoken(seconds := cycle * study.period)
    number, unit = said.split()
    exact = math.isclose(float(number) * parse_duration(f"1 {unit}"), seconds, rel_tol=1e-12)
    return "every " + (said if exact else f"{cycle:,} step{'s' * (cycle > 1)}").removeprefix("1 ")


def _hidden(study: Study, name: str, plain: Claims) -> list[str]:
    model, whose = study.models[name], fleet.whose(study, name)
    lasting, cycle = rounded_down(model.lasting, plain.unit), model.lasting_cycle
    offset = f"a constant offset of up to {rounded_down(model.lasting / math.sqrt(cycle), plain.unit)}"
    habit = (
        f"a habit that repeats {_every(study, name)} from your first report to your last, such as "
        f"{lasting} more in one reading {_every(study, name)}, or {offset}. Measured like rho "
        f"over one cycle, its size may be up to {lasting}"
        if cycle > 1
        else f"{offset} in every reading, from your first report to your last"
    )
    return [
        f"However long you report{whose}, if your readings stay within the study's bounds: {habit}.",
        f"A one-off change of size a together with a habit of size h{whose}, if "
        f"(a / {rounded_down(plain.rho)})^2 + (h / {rounded_down(model.lasting)})^2 <= 1.",
    ]


def _visible(study: Study, name: str) -> list[str]:
    whose = fleet.whose(study, name)
    rhythm = (
        f"A rhythm that does not repeat exactly {_every(study, name)}{whose}, such as a longer one, "
        "or one that moves when the clocks change."
        if study.models[name].lasting_cycle > 1
        else f"A routine{whose}, such as a daily one. The lasting noise is the same in every reading."
    )
    return [
        f"A larger change or a larger habit{whose}. They are hidden less, the larger they are.",
        f"A habit that starts, stops or pauses while you report{whose}, such as a week away or a leak. "
        "Comparing before with after cancels the lasting noise, so it counts as a one-off change of its "
        "whole length.",
        f"{rhythm} It is hidden less with every repeat.",
        f"What the study's bounds cut from a habit{whose}. A clipped habit no longer repeats exactly, "
        "and the difference counts as a one-off change.",
        f"What a step lacks of a habit{whose}, if the device observed only part of it or its meter gave a "
        "false reading. That too counts as a one-off change, so frequent faults slowly give a habit away.",
        f"A habit that is reported from two state folders{whose}, as after a reinstall. "
        "Each draws its own lasting noise, and the operator can average them.",
        f"A habit{whose}, from whoever gets the device's state folder. The lasting noise is stored there.",
        f"How much your readings vary from one cycle to the next{whose}. That is no habit.",
    ]
