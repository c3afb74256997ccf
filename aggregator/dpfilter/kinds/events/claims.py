"""What the guarantee of an event study covers, in plain words."""

import math
from functools import partial

import numpy as np

from dpfilter.text.durations import DAY, MONTH, WEEK, YEAR, spoken
from dpfilter.text.rounding import rounded_down
from dpfilter_sdk import Study
from dpfilter_sdk.mechanisms.prefilter import EventNoise, design_prefilter, events_of
from dpfilter_sdk.mechanisms.prefilter_buffers import POLE_BITS, WEIGHT_BITS, Buffers
from dpfilter_sdk.mechanisms.prefilter_taps import UNIT, Taps
from dpfilter_sdk.study.values import own_rho

from .. import spans
from ..base import Claims, Pattern

TIMES = (1, 2, 10, 100)  # rho
UNIT_NAME = "events"


def of_source(study: Study, rho: float | None) -> Claims:
    events, noise = events_of(study), EventNoise(study, rho)
    size = own_rho(rho, events.rho)
    hidden = (
        f"Whether any {rounded_down(size, digits=6)} event(s) happened, at any steps of the whole stream. "
        "An event that is moved to another step counts as two."
    )
    # Laplace noise tells as much about a level as Gaussian noise of half its variance (Cramer and Rao).
    sigma = noise.sigma / math.sqrt(2) if noise.laplace else noise.sigma
    std = partial(_level_std, sigma, design_prefilter(events))
    return Claims(
        rho=size,
        hidden=[hidden],
        visible=["The overall level of the counts. Many events are hidden less than a few."],
        changes=[(times, None) for times in TIMES],
        unit=UNIT_NAME,
        rho_unit=UNIT_NAME,
        sizes=[size * times for times in TIMES],
        patterns=_patterns(study.period, size),
        averages=spans.averages(study.period, std, events.horizon),
    )


def _patterns(period: float, rho: float) -> list[Pattern]:
    """Rho counts events, wherever they fall. So repeats add up as they are, not as squares."""
    apart = max(period, DAY)
    every = f"every {spoken(apart).removeprefix('1 ')}"
    return [
        Pattern("once", 1, None, rho),
        *(
            Pattern(f"{every} for {spoken(seconds)}", repeats, None, rho / repeats)
            for seconds, repeats in spans.spans((WEEK, MONTH, YEAR), apart)
            if repeats > 1
        ),
        Pattern(f"{every} for ever", None, None, 0.0),
    ]


def _level_std(sigma: float, prefilter: Taps | Buffers, steps: int) -> float:
    """The least error in a steady level: sigma over the norm of the prefilter's step response."""
    if isinstance(prefilter, Taps):
        response = np.cumsum(prefilter.taps[:steps] / UNIT)
        return sigma / math.sqrt(response @ response + (steps - len(response)) * response[-1] ** 2)
    # This response only rises, so taking each block at its end errs towards a smaller error.
    ends = np.unique(np.rint(np.geomspace(1, steps, 10_000)))
    leaks = np.array([math.ldexp((1 << POLE_BITS) - pole, -POLE_BITS) for pole in prefilter.poles])
    weights = np.array([math.ldexp(weight, -WEIGHT_BITS) for weight in prefilter.weights])
    response = -np.expm1(np.outer(ends, np.log1p(-leaks))) @ (weights / leaks)
    return sigma / math.sqrt(np.diff(ends, prepend=0) @ response**2)
