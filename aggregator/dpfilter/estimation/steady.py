"""The error that the filters settle to when everybody reports, at a cost independent of the fleet's size.

The participants of one model are then alike, so the mean of their reports says all that the reports say
about the mean of their states. That leaves one small system: the shared state, and each model's mean.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.study.fixed_point import fixed_point

from ..numerics.linalg import block_diagonal
from .dynamics import jump_shapes, own_dynamics, shared_dynamics
from .riccati import Problem, limit
from .sums.filter import SumFilter

MECHANISMS = ("none", "input-naive", "input", "masked")
SETTLED = 0.05  # of a sudden change
LONGEST_SETTLING = 2**17
MAX_STATES = 512


@dataclass(frozen=True, eq=False)
class Steady:
    covariance: Floats  # of the estimate's error; inf in the row and column of one that grows for ever
    settling_steps: int | None  # until the error after a sudden change stays within 5% of it; None: never


@dataclass(frozen=True, eq=False)
class _Means(Problem):
    movable: list[int]  # the study's own states, without those that stand for correlated noise


def fleet_errors(study: Study, counts: Mapping[str, int], mechanism: str) -> Steady:
    """The steady state of a fleet with `counts[model]` participants, under one of `MECHANISMS`."""
    if mechanism not in MECHANISMS:
        raise InputError(f"mechanism must be one of {', '.join(MECHANISMS)}, not {mechanism!r}")
    if not study.models:
        raise InputError(f"{mechanism!r} needs a study with [models]; this is an event study")
    if mechanism == "masked":
        SumFilter.check(study)
    system = _means(study, counts, mechanism)
    with np.errstate(all="ignore"):
        covariance, K = limit(system)
        return Steady(covariance, _settling(system, K) if np.isfinite(covariance).all() else None)


def _means(study: Study, counts: Mapping[str, int], mechanism: str) -> _Means:
    for name, count in counts.items():
        study.model_name(name)
        if not isinstance(count, int | np.integer) or not 0 <= count <= 10**15:
            raise InputError(f"the number of participants must lie between 0 and 1e15, not {count!r}")
    sizes = {name: float(counts[name]) for name in study.models if counts.get(name)}
    if not sizes:
        raise InputError("the fleet needs at least one participant")
    total = sum(sizes.values())
    scale = 1 / total if study.statistic == "mean" else 1.0
    owns = [own_dynamics(study.models[name], study.sigma(name)) for name in sizes]
    blocks = [
        (own.A, own.Q / n, own.P0 / n, own.L * n * scale) for own, n in zip(owns, sizes.values(), strict=True)
    ]
    C = block_diagonal(*(own.C for own in owns))
    if study.shared:
        shared = shared_dynamics(study)
        blocks.append((shared.A, shared.Q, shared.P0, shared.L * total * scale))
        C = np.hstack([C, np.vstack([study.models[name].H for name in sizes])])
    if C.shape[1] > MAX_STATES:
        raise InputError(
            f"a steady state is computed for at most {MAX_STATES} states in all, not {C.shape[1]}"
        )
    A, Q, P0 = (block_diagonal(*(block[i] for block in blocks)) for i in range(3))
    sensor, privacy = np.zeros(0), np.zeros(0)
    for own, (name, n) in zip(owns, sizes.items(), strict=True):
        noise = (
            2 * (fixed_point(study, name).sigma / n) ** 2
            if mechanism == "masked"
            else study.sigma(name) ** 2 / n
        )
        sensor, privacy = np.append(sensor, own.r / n), np.append(privacy, np.full(len(own.r), noise))
    moving = np.diag(C @ Q @ C.T)
    # Perfect sensors get a trace of noise, which keeps the innovations' covariance invertible.
    known = sensor + privacy * (mechanism in ("input", "masked"))
    R = np.maximum(known, 1e-12 * np.where(moving > 0, moving, privacy))
    L = np.hstack([block[3] for block in blocks])
    named = [len(study.models[name].A) for name in sizes] + [len(A)]
    real = np.concatenate([np.arange(len(block[0])) < n for block, n in zip(blocks, named, strict=False)])
    unseen = np.diag(privacy * (mechanism == "input-naive") - (R - known))
    return _Means(A, Q, C, np.diag(R), L, P0, unseen, np.flatnonzero(real).tolist())


def _settling(system: _Means, K: Floats) -> int | None:
    """How many estimates it takes until all later ones are within 5% of a sudden change of one output.

    The change of state is the one that comes closest to a lasting change of that output.
    """
    A, L = system.A, system.L
    F = np.eye(len(A)) - K @ system.C
    jumps = jump_shapes(A[system.movable][:, system.movable], L[:, system.movable])[0]
    return settling_steps(F @ A, L, (F[:, system.movable] @ jumps.T).T)


def settling_steps(F: Floats, L: Floats, starts: Floats) -> int | None:
    """The steps until L e stays within `SETTLED`, under e' = F e from each row of `starts`; None: never."""
    errors = starts[:, :, None]  # (outputs, states, steps)
    while errors.shape[2] < 256:
        errors, F = np.concatenate([errors, F @ errors], axis=2), F @ F
    sizes = []
    for _ in range(LONGEST_SETTLING // 256):
        sizes.append(np.abs(np.einsum("os,ost->ot", L, errors)).max(axis=0))
        errors = F @ errors
        if sizes[-1].max() < 1e-6:
            break
    outside = np.flatnonzero(~(np.concatenate(sizes) <= SETTLED))
    steps = int(outside[-1]) + 1 if len(outside) else 0
    return steps if steps <= LONGEST_SETTLING // 2 else None
