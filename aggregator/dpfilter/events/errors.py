"""The error to expect of each mechanism on an event study, without running it."""

import math
from dataclasses import dataclass

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.mechanisms.prefilter import EventNoise, events_of
from dpfilter_sdk.study.events import MECHANISMS

from ..text.study_edits import edited
from .output import OUTPUT_MECHANISMS, OutputNoise
from .running import RunningEqualiser
from .stable import StableEqualiser


@dataclass(frozen=True)
class EventError:
    rmse: float  # in steady state; for a running count, at the horizon, where it is largest
    settling_steps: int | None  # 0: the error does not depend on the counts. None: it does, for good


def event_errors(study: Study, sources: int) -> dict[str, EventError | str]:
    """For each mechanism, its error with every source reporting, or why it does not apply."""
    events = events_of(study)
    if not 1 <= sources <= 10**12:
        raise InputError(f"expected 1 to 1e12 sources, not {sources!r}")
    errors: dict[str, EventError | str] = {}
    for name in MECHANISMS:
        errors[name] = events.obstacle(name) or _local_error(with_mechanism(study, name), sources)
    for name in OUTPUT_MECHANISMS:
        errors[name] = EventError(OutputNoise(study, name).sigma, 0)
    return errors


def with_mechanism(study: Study, name: str) -> Study:
    """The study under another mechanism. The detector stays where it applies."""
    events = events_of(study)
    if name in OUTPUT_MECHANISMS:
        raise InputError(
            f"{name!r} trusts a curator with the true counts; only dpfilter.events.EventStream has it"
        )
    if name not in MECHANISMS:
        raise InputError(f"an event study's mechanism is one of {', '.join(MECHANISMS)}, not {name!r}")
    if reason := events.obstacle(name):
        raise InputError(reason)
    if name == events.mechanism:
        return study
    return edited(study, events={"mechanism": name, "detector": events.detector and name.startswith("input")})


def _local_error(study: Study, sources: int) -> EventError:
    events, sigma = events_of(study), EventNoise(study).sigma
    if events.horizon:
        variance = sources * sigma**2 * RunningEqualiser(events).variances(np.array([events.horizon]))[0]
    else:
        variance = StableEqualiser(events, sigma).steady_variance(sigma, sources)
    biased = events.detector or events.mechanism == "mmse"
    return EventError(math.sqrt(variance), None if biased else 0)
