"""A study's matrices in the form that the filters use, and their motion over many steps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.study import Study
from dpfilter_sdk.study.values import Model

from ..numerics.linalg import block_diagonal

SOON, LASTING = 8, 128  # steps of readings by which states are compared, to explain a jump


@dataclass(frozen=True, eq=False)
class Dynamics:
    """x' = A x + noise of covariance Q, and y = C x + independent noises of variances `r`."""

    A: Floats
    Q: Floats
    C: Floats
    r: Floats
    L: Floats
    x0: Floats
    P0: Floats
    unstable: bool
    unknown: float  # the variance of a state about which nothing is known

    def diverged(self, mean: Floats, variance: Floats) -> NDArray[np.bool_]:
        """Which states have run away, and must be replaced by "unknown" before they overflow."""
        return ~((variance <= (self.unknown if self.unstable else 1e200)) & (np.abs(mean) < 1e100))


def own_dynamics(model: Model, sigma: float) -> Dynamics:
    """The model with independent measurement noises, so that readings can be used one at a time.

    Where D D' is not diagonal or B D' is not zero, the part u = V'w of the noise that the readings
    see becomes state: x' = A x + B V u + B (I - V V') w, and y = C x + D V u. This is exact.
    """
    A, B, C, D, L, x0, P0 = model.A, model.B, model.C, model.D, model.L, model.x0, model.P0
    R = D @ D.T
    r, Q = np.diag(R).copy(), B @ B.T
    if (B @ D.T).any() or (R - np.diag(r)).any():
        V = np.linalg.qr(D.T)[0]
        rest, extra = B - B @ V @ V.T, V.shape[1]
        A = np.block([[A, B @ V], [np.zeros((extra, len(A) + extra))]])
        Q, P0 = block_diagonal(rest @ rest.T, np.eye(extra)), block_diagonal(P0, np.eye(extra))
        C, r = np.hstack([C, D @ V]), np.zeros_like(r)
        L, x0 = np.pad(L, ((0, 0), (0, extra))), np.pad(x0, (0, extra))
    return _dynamics(A, Q, C, r, L, x0, P0, sigma)


def shared_dynamics(study: Study) -> Dynamics:
    """The shared state alone: each model has its own H, so there are no readings."""
    shared, sigma = study.shared, max(map(study.sigma, study.models))
    assert shared
    Q, C = shared.B @ shared.B.T, np.zeros((0, len(shared.A)))
    return _dynamics(shared.A, Q, C, np.zeros(0), shared.L, shared.x0, shared.P0, sigma)


def _dynamics(
    A: Floats, Q: Floats, C: Floats, r: Floats, L: Floats, x0: Floats, P0: Floats, sigma: float
) -> Dynamics:
    unstable = bool(np.abs(np.linalg.eigvals(A)).max() > 1 + 1e-6)
    # Beyond 1e12 ordinary deviations, rounding in the mean would outweigh the next report's noise.
    unknown = min(1e24 * max(float(P0.max()), float(Q.max()), sigma**2), 1e190)
    return Dynamics(A, Q, C, r, L, x0, (P0 + P0.T) / 2, unstable, unknown)


def transition(A: Floats, Q: Floats, steps: int) -> tuple[Floats, Floats]:
    """A^steps and the sum of A^t Q A^t' over t < steps, by doubling. Either may overflow, and be a stack."""
    if steps == 1:
        return A, Q
    F, W = np.zeros_like(A) + np.eye(A.shape[-1]), np.zeros_like(Q)
    with np.errstate(over="ignore", invalid="ignore"):
        while steps:
            if steps & 1:
                F, W = A @ F, A @ W @ A.swapaxes(-1, -2) + Q
            A, Q, steps = A @ A, A @ Q @ A.swapaxes(-1, -2) + Q, steps >> 1
        return F, (W + W.swapaxes(-1, -2)) / 2


def drifting(own: Dynamics) -> NDArray[np.bool_]:
    """The readings in which participants move ever further apart, as they do in a position."""
    motions = (transition(own.A, own.Q, steps) for steps in (2**19, 2**20))
    earlier, later = (np.diag(own.C @ (F @ own.P0 @ F.T + W) @ own.C.T) for F, W in motions)
    return np.asarray(later > 1.5 * np.abs(earlier))


def jump_shapes(A: Floats, C: Floats) -> tuple[Floats, Floats]:
    """Two explanations of a unit jump in each reading, both (readings, states).

    The first is the change of state that comes closest to a lasting offset of that reading alone.
    The second gives, for each state, the change that would alone move the reading by about one.
    """
    responses = [C]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(LASTING - 1):
            responses.append(responses[-1] @ A)
    seen = np.clip(np.nan_to_num(np.array(responses)), -1e100, 1e100)  # (steps, readings, states)
    each, overall = (_inverse(np.sqrt((seen[:SOON] ** 2).mean(axis=axes))) for axes in (0, (0, 1)))
    unit = _inverse(np.sqrt((seen**2).mean(axis=(0, 1))))
    target = np.tile(np.eye(len(C)), (LASTING, 1))
    offset = np.linalg.lstsq(seen.reshape(-1, len(A)) * unit, target, rcond=1e-4)[0].T * unit
    # Where no change of state lasts, the smallest one that moves the reading serves.
    offset = np.where((offset * C).sum(axis=1, keepdims=True) > 1e-2, offset, C * overall**2)
    offset *= _inverse((offset * C).sum(axis=1))[:, None]
    # A state that a reading barely sees is measured by the readings that see it best.
    return offset, np.minimum(each, 10 * overall)


def _inverse(x: Floats) -> Floats:
    return np.divide(1.0, x, out=np.zeros_like(x), where=x > 1e-100)
