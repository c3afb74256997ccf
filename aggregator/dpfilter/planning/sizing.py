"""How many participants a target error needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from scipy.optimize import brentq

from dpfilter_sdk import InputError, Study

from ..kinds import kind_of
from ..systems.plant import MAX_PARTICIPANTS

REDESIGN_TOLERANCE = 0.01  # each trial is a whole redesign, so that search stops within 1%


@dataclass(frozen=True)
class FleetSize:
    """The fleet that meets a target error.

    Attributes:
        participants: The smallest fleet that meets it, or with `at_most` the largest. None if no fleet does.
        at_most: True if the study estimates a sum, whose error grows with the fleet.
        reason: Why `participants` is None.
    """

    participants: int | None
    at_most: bool = False
    reason: str | None = None


def fleet_size(study: Study, mix: Mapping[str, int], mechanism: str, target: float) -> FleetSize:
    """Search over fleets with the models in the proportions of `mix`. The answer itself has been tried."""
    at_most, errors = study.statistic == "sum", dict[int, float]()

    def excess(log_size: float) -> float:
        size = round(math.exp(log_size))
        if size not in errors:
            outcome = kind_of(study).outcomes(apportion(mix, size), [mechanism])[mechanism]
            if outcome.rmse is None:
                raise InputError(outcome.reason)
            errors[size] = outcome.rmse
        return math.log(max(errors[size], 1e-300)) - math.log(target)

    least = -(-sum(mix.values()) // min(count for count in mix.values() if count))  # one of each model
    low, high = math.log(least), math.log(MAX_PARTICIPANTS)
    if mechanism == "output-redesigned":  # never worse than `output`, whose answer bounds the search
        plain = fleet_size(study, mix, "output", target).participants
        if plain is not None:
            low, high = (math.log(plain), high) if at_most else (low, math.log(plain))
    try:
        if excess(low) <= 0 and not at_most:
            return FleetSize(least)
        if (excess(low) > 0) != (excess(high) > 0):
            brentq(excess, low, high, xtol=REDESIGN_TOLERANCE if mechanism == "output-redesigned" else 1e-10)
    except InputError as reason:
        return FleetSize(None, at_most, str(reason))
    if meeting := [size for size, error in errors.items() if error <= target]:
        return FleetSize(max(meeting) if at_most else min(meeting), at_most)
    best = min(errors, key=errors.__getitem__)
    return FleetSize(
        None, at_most, f"out of reach: the error is still {errors[best]:.4g} with a fleet of {best:,}"
    )


def apportion(mix: Mapping[str, int], size: int) -> dict[str, int]:
    """`size` participants in the proportions of `mix`. The largest remainders round up, first model first."""
    total = sum(mix.values())
    counts = {name: share * size // total for name, share in mix.items()}
    for name in sorted(mix, key=lambda name: -(mix[name] * size % total))[: size - sum(counts.values())]:
        counts[name] += 1
    return counts
