"""One mechanism's steady-state error, settling time and trust, for one fleet."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.events_spec import MECHANISMS as DEVICE_SIDE

from ..estimation.dynamics import jump_shapes
from ..estimation.steady import fleet_errors, settling_steps
from ..systems.curator import curator_design
from ..systems.design import Estimator
from ..systems.plant import Fleet

FLEET_TRUST = {
    "none": "everybody: there is no privacy",
    "input-naive": "nobody",
    "input": "nobody",
    "masked": "one of two servers",
    "output": "the curator",
    "output-redesigned": "the curator",
}
EVENT_TRUST = dict.fromkeys(DEVICE_SIDE, "nobody") | dict.fromkeys(
    ("output", "output-laplace"), "the curator"
)


@dataclass(frozen=True)
class Outcome:
    """What to expect of a mechanism when everybody reports. If it does not apply, `reason` says why."""

    trust: str  # whom a participant has to trust
    rmse: float | None = None  # in the estimate's unit; the squares are averaged over the study's names
    settling_steps: int | None = None  # until the error stays within 5% of a sudden change; None: never
    std: tuple[float, ...] = ()  # the error of each name
    reason: str | None = None


def chosen_mechanisms(study: Study, names: Sequence[str] | None) -> tuple[str, ...]:
    """These mechanisms, checked; by default all that this kind of study has."""
    known = tuple(EVENT_TRUST if study.events else FLEET_TRUST)
    if names is None:
        return known
    wanted = [names] if isinstance(names, str) else list(names)
    for name in wanted or [""]:
        if name not in known:
            raise InputError(f"this study's mechanisms are {', '.join(known)}, not {name!r}")
    return tuple(dict.fromkeys(wanted))


def outcomes(study: Study, counts: Mapping[str, int], mechanisms: Sequence[str]) -> dict[str, Outcome]:
    if not study.events:
        return {name: _fleet_outcome(study, counts, name) for name in mechanisms}
    from ..events.errors import event_errors  # only event studies pay for scipy.signal

    errors = event_errors(study, sum(counts.values()))
    return {
        name: Outcome(EVENT_TRUST[name], reason=error)
        if isinstance(error := errors[name], str)
        else Outcome(EVENT_TRUST[name], error.rmse, error.settling_steps, (error.rmse,))
        for name in mechanisms
    }


def _fleet_outcome(study: Study, counts: Mapping[str, int], name: str) -> Outcome:
    trust = FLEET_TRUST[name]
    try:
        if name.startswith("output"):
            fleet, design = curator_design(study, counts, redesign=name != "output")
            covariance, settling = design.covariance, _settling(fleet, design.estimator)
        else:
            steady = fleet_errors(study, counts, name)
            covariance, settling = steady.covariance, steady.settling_steps
    except InputError as reason:
        return Outcome(trust, reason=str(reason))
    variances = np.maximum(np.diag(covariance), 0.0)
    if not np.isfinite(variances).all():
        return Outcome(
            trust, reason="the error grows without bound: the readings do not reveal the statistic"
        )
    return Outcome(trust, math.sqrt(variances.mean()), settling, tuple(np.sqrt(variances).tolist()))


def _settling(fleet: Fleet, estimator: Estimator) -> int | None:
    """The count that `fleet_errors` gives for the Kalman filters, with the same sudden changes."""
    sources, (A, _, C, _) = fleet.sources, estimator.errors(fleet.plant)
    jumps = jump_shapes(block_diag(*(s.A for s in sources)), np.hstack([s.count * s.L for s in sources]))[0]
    return settling_steps(A, C, jumps @ fleet.J.T @ estimator.start().T)
