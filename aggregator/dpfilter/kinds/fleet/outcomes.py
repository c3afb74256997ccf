"""One mechanism's steady-state error, settling time and trust, for one fleet."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag

from dpfilter.estimation.dynamics import jump_shapes
from dpfilter.estimation.steady import fleet_errors, settling_steps
from dpfilter.systems.curator import curator_design
from dpfilter.systems.design import LinearEstimator
from dpfilter.systems.plant import Fleet
from dpfilter_sdk import InputError, Study

from ..base import Outcome, SimulatedMechanism


def outcome(study: Study, counts: Mapping[str, int], mechanism: SimulatedMechanism) -> Outcome:
    name, trust = mechanism.name, mechanism.trust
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


def _settling(fleet: Fleet, estimator: LinearEstimator) -> int | None:
    """The count that `fleet_errors` gives for the Kalman filters, with the same sudden changes."""
    sources, (A, _, C, _) = fleet.sources, estimator.errors(fleet.plant)
    jumps = jump_shapes(block_diag(*(s.A for s in sources)), np.hstack([s.count * s.L for s in sources]))[0]
    return settling_steps(A, C, jumps @ fleet.J.T @ estimator.start().T)
