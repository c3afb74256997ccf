"""A filter for a plant, with its error and the noise that it needs: Theorem 5 of Le Ny and Pappas.

Every figure is computed here from the filter's own matrices, whichever method proposed them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats

from ..numerics.linalg import square_root
from .coordinates import norm2
from .exact import Noise
from .linear import System, spectral_radius
from .norms import hinf_norm
from .plant import Plant, without_hidden_modes

ROUNDING = 1e-3  # the share of a hidden change's size that is hidden in any direction
_DRIFTS = 10.0 ** np.arange(-16, 1)


@dataclass(frozen=True, eq=False)
class LinearEstimator:
    """s' = F s + G y, and the estimate is H s + K y, from s = 0.

    An observer has F = A - G C and H = L - K C, so that its error does not depend on the plant's state.
    Only a stable plant can have any other estimator.
    """

    F: Floats
    G: Floats
    H: Floats
    K: Floats
    observer: bool

    @classmethod
    def observing(cls, plant: Plant, G: Floats, K: Floats) -> "LinearEstimator":
        return cls(plant.A - G @ plant.C, G, plant.L - K @ plant.C, K, observer=True)

    def errors(self, plant: Plant) -> tuple[Floats, Floats, Floats, Floats]:
        """The system from w to z - estimate. Its state is x - s for an observer, and else [x; x - s]."""
        F, G, H, K = self.F, self.G, self.H, self.K
        B, D = plant.B - G @ plant.D, -K @ plant.D
        if self.observer:
            return F, B, H, D
        A = np.block([[plant.A, np.zeros_like(F)], [plant.A - G @ plant.C - F, F]])
        return A, np.vstack([plant.B, B]), np.hstack([plant.L - K @ plant.C - H, H]), D

    def start(self) -> Floats:
        """From a change in the plant's state to the change in the state of `errors`."""
        return np.tile(np.eye(len(self.F)), (1 if self.observer else 2, 1))


@dataclass(frozen=True, eq=False)
class Design:
    """An estimator that has been checked, and what it achieves in the steady state with no gaps."""

    estimator: LinearEstimator
    norms: tuple[float, ...]  # for each model, a bound on the gain from a hidden change to the estimate
    noise: Noise
    covariance: Floats  # of the released estimate's error

    @property
    def mse(self) -> float:
        """The mean squared error, summed over the estimate's names."""
        return float(np.trace(self.covariance))


def verified(plant: Plant, estimator: LinearEstimator, multiplier: float) -> Design:
    """Prove the estimator stable and bound its norms: sigma = multiplier x the largest norm_i rho_i."""
    norms = tuple(_floored_norm(estimator, channel.W) for channel in plant.channels)
    sensitivity = max(norm * channel.rho for norm, channel in zip(norms, plant.channels, strict=True))
    noise = Noise.for_sensitivity(sensitivity, multiplier)
    A, B, C, D = estimator.errors(plant)
    covariance = C @ stationary(A, B @ B.T) @ C.T + D @ D.T + noise.variance * np.eye(len(C))
    return Design(estimator, norms, noise, covariance)


def _floored_norm(estimator: LinearEstimator, W: Floats) -> float:
    """The gain through W, or `ROUNDING` times the gain in any direction of the readings that W touches.

    Readings are rounded, so a hidden change reaches them as W u + e, with e in any such direction. A
    filter that cancels W u still passes e. With the floor, the estimate moves by at most
    norm x (|u| + |e| / (ROUNDING |W|)).
    """
    norm, touched = _norm(estimator, W), np.eye(len(W))[:, W.any(axis=1)]
    if touched.shape[1] == 1:  # a single reading has no other direction
        return norm
    return max(norm, ROUNDING * norm2(W) * _norm(estimator, touched))


def _norm(e: LinearEstimator, W: Floats) -> float:
    n, p = e.G.shape
    # Delaying W u by one step leaves the norm alone, and spares rounding the products G W and K W.
    A, C = np.block([[e.F, e.G], [np.zeros((p, n + p))]]), np.hstack([e.H, e.K])
    return hinf_norm(System(A, np.vstack([np.zeros((n, W.shape[1])), W]), C, 0))


def stationary(A: Floats, Q: Floats) -> Floats:
    """The P with P = A P A' + Q, for a stable A, by doubling, which the states' scales do not upset."""
    for _ in range(64):
        Q, A = Q + A @ Q @ A.T, A @ A
        if np.abs(A).max() < 1e-12:
            return Q
    raise InputError("the filter's error does not settle")


def kalman(plant: Plant, extra: float = 0.0) -> LinearEstimator:
    """The steady-state Kalman filter, using each step's own readings.

    It expects a further noise of `extra` x rho along each channel, which makes it gentler.
    """
    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    R = D @ D.T + sum((extra * channel.rho) ** 2 * channel.W @ channel.W.T for channel in plant.channels)
    # Solve in units in which the noise is near one, and keep R invertible for readings that have none.
    Q = reach = B @ B.T
    for _ in range(min(len(A), 4)):
        reach = A @ reach @ A.T + Q
    x, y = standard_deviations(reach), standard_deviations(C @ reach @ C.T + R)
    a, b, c, d = A * x / x[:, None], B / x[:, None], C * x / y[:, None], D / y[:, None]
    r = R / np.outer(y, y) + 1e-13 * np.eye(len(C))
    try:
        P = solve_discrete_are(a.T, c.T, b @ b.T, (r + r.T) / 2, s=b @ d.T)
        weights = np.linalg.inv(c @ P @ c.T + r) / y
    except (np.linalg.LinAlgError, ValueError):
        raise InputError("the models have no steady-state Kalman filter") from None
    G, K = x[:, None] * (a @ P @ c.T + b @ d.T) @ weights, (plant.L * x) @ P @ c.T @ weights
    return LinearEstimator.observing(plant, G, K)


def for_design(plant: Plant) -> Plant:
    """The plant itself, or with a slight drift if it has an unknown constant (A = 1, B = 0).

    The steady-state gain for a constant is zero, and a filter with that gain from its first step would
    never learn it. The drift is the least that gives a time constant of about a thousand steps.
    """
    radii = [_kalman_radius(plant)]
    if radii[0] <= 1 - 1e-6:
        return plant
    root, plants = square_root(plant.P0), [plant]
    D = block_diag(plant.D, np.zeros((0, len(root))))
    for drift in _DRIFTS:
        plants.append(replace(plant, B=np.hstack([plant.B, np.sqrt(drift) * root]), D=D))
        radii.append(_kalman_radius(plants[-1]))
        if radii[-1] <= 1 - 1e-3:
            return plants[-1]
    if min(radii) > 1 - 1e-9:
        if len(without_hidden_modes(plant.A, plant.C)) < len(plant.A):
            raise InputError("the statistic depends on a lasting state that the readings do not reveal")
        raise InputError("the filter is out of numerical range: the sensors' noise dwarfs the states")
    return next(
        each for each, radius in zip(plants, radii, strict=True) if 1 - radius >= (1 - min(radii)) / 2
    )


def _kalman_radius(plant: Plant) -> float:
    try:
        return spectral_radius(kalman(plant).F)
    except (InputError, np.linalg.LinAlgError):
        return np.inf


def standard_deviations(covariance: Floats) -> Floats:
    variances = np.diag(covariance)
    return np.sqrt(np.where(variances > 0, variances, 1.0))
