"""A fleet as one linear system, whose size does not depend on the number of participants.

Participants of one model are interchangeable, so the sum of their readings says all that the readings
say about the statistic. The plant's state is the shared state and each model's mean state, its readings
are those sums, and everything is a deviation from the prior mean, which the study makes public.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.study.values import Model

from ..numerics.counts import split_evenly

MAX_PARTICIPANTS = 10**9
MAX_STATES = 100
MAX_READINGS = 64
DECAYS = 1 - 1e-9  # a mode of smaller modulus counts as stable

Counts = int | Mapping[str, int]


@dataclass(frozen=True, eq=False)
class Source:
    """`count` independent copies of s' = A s + B w: a model's participants, or the shared state."""

    count: int
    A: Floats
    B: Floats
    x0: Floats
    P0: Floats
    C: Floats  # what one copy's state adds to the plant's readings
    D: Floats  # and its noise
    L: Floats  # what one copy's state adds to the statistic


@dataclass(frozen=True, eq=False)
class Channel:
    """How one participant's hidden change reaches the sums: by W u, with |u| <= rho over the stream."""

    W: Floats
    rho: float


@dataclass(frozen=True, eq=False)
class Plant:
    """x' = A x + B w, y = C x + D w, z = L x, and x starts with covariance P0."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    L: Floats
    P0: Floats
    channels: tuple[Channel, ...]


@dataclass(frozen=True, eq=False)
class Fleet:
    """A plant, and what it is made of."""

    models: tuple[Model, ...]  # those with participants
    sources: tuple[Source, ...]  # one for each of those, then the shared state
    rows: tuple[slice, ...]  # each model's part of the plant's readings
    J: Floats  # from the sources' mean states, stacked, to the plant's state
    plant: Plant


def fleet_counts(study: Study, participants: Counts) -> dict[str, int]:
    """A count for each model. A plain count is split evenly, and the first models take what is left."""
    names = study.model_names
    given = participants if isinstance(participants, Mapping) else {None: participants}
    for name, count in given.items():
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"participants must be counted in whole numbers, not {count!r}")
        if given is participants:
            study.model_name(str(name))
    total = sum(map(int, given.values()))
    if not 1 <= total <= MAX_PARTICIPANTS:
        raise InputError(f"a fleet must have from 1 to {MAX_PARTICIPANTS:,} participants, not {total:,}")
    if isinstance(participants, Mapping):
        return {name: int(participants.get(name, 0)) for name in names}
    return split_evenly(total, names)


def build_fleet(study: Study, counts: Mapping[str, int]) -> Fleet:
    models = tuple(model for name, model in study.models.items() if counts[name])
    ends = np.cumsum([0, *(len(model.readings) for model in models)]).tolist()
    rows, total = tuple(map(slice, ends, ends[1:])), sum(counts.values())
    states = sum(len(part.states) for part in (*models, study.shared) if part)
    if states > MAX_STATES or ends[-1] > MAX_READINGS:
        raise InputError(
            f"a curator's filter handles {MAX_STATES} states and {MAX_READINGS} readings over all models, "
            f"not {states} and {ends[-1]}"
        )
    weight = 1 / total if study.statistic == "mean" else 1.0
    places = [np.eye(ends[-1])[:, own] for own in rows]
    sources = [
        Source(counts[m.name], m.A, m.B, m.x0, m.P0, place @ m.C, place @ m.D, weight * m.L)
        for m, place in zip(models, places, strict=True)
    ]
    if c := study.shared:
        H = np.vstack([counts[m.name] * m.H for m in models])
        sources.append(
            Source(1, c.A, c.B, c.x0, c.P0, H, np.zeros((len(H), c.B.shape[1])), weight * total * c.L)
        )

    A = block_diag(*(s.A for s in sources))
    B = block_diag(*(s.B / np.sqrt(s.count) for s in sources))
    C, L = np.hstack([s.count * s.C for s in sources]), np.hstack([s.count * s.L for s in sources])
    D = np.hstack([np.sqrt(s.count) * s.D for s in sources])
    P0 = block_diag(*(s.P0 / s.count for s in sources))
    # A lasting mode that nothing sees (a shared level traded against own offsets), or that is known
    # for certain, would leave the Riccati equation without a stabilising solution.
    J = without_hidden_modes(A, np.vstack([C, L]))
    J = without_hidden_modes((J @ A @ J.T).T, np.vstack([B.T, P0]) @ J.T) @ J
    if not len(J):
        raise InputError("the models leave nothing to estimate: the statistic is known in advance")
    channels = tuple(map(_channel, models, places))
    plant = Plant(J @ A @ J.T, J @ B, C @ J.T, D, L @ J.T, J @ P0 @ J.T, channels)
    return Fleet(models, tuple(sources), rows, J, plant)


def _channel(model: Model, place: Floats) -> Channel:
    """Unclipped, a change d of the protected states moves the readings by exactly C S d.

    Clipping shrinks each component of C S d by its own factor at each step, and so can turn it to a
    direction that the filter amplifies more. What survives is its size, and which components are zero.
    """
    if model.bounds is None:
        return Channel(place @ model.CS, model.rho)
    return Channel(model.gain * place[:, model.CS.any(axis=1)], model.rho)


def without_hidden_modes(A: Floats, C: Floats) -> Floats:
    """Orthonormal rows spanning all but the modes that do not decay and have C v = 0 (the PBH test)."""
    sizes = np.linalg.norm(C, axis=1, keepdims=True)
    C, J = C / np.where(sizes > 0, sizes, 1.0), np.eye(len(A))
    for pole in np.linalg.eigvals(A):
        if abs(pole) < DECAYS or pole.imag < 0 or not len(J):
            continue
        shifted = J @ A @ J.T - (pole if pole.imag else pole.real) * np.eye(len(J))
        _, s, Vh = np.linalg.svd(np.vstack([shifted, C @ J.T]), full_matrices=False)
        if s[-1] < 1e-11:
            mode = np.array([Vh[-1].real, Vh[-1].imag] if pole.imag else [Vh[-1]])
            J = np.linalg.svd(mode)[2][len(mode) :] @ J
    return J
