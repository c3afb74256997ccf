"""Local search on the true objective: the filter's mean squared error plus the noise's.

The norms here come from a frequency grid, which is good enough to steer by. They never set the noise.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats

from .design import LinearEstimator, stationary
from .linear import spectral_radius
from .plant import Plant

SLOWEST = 1 - 1e-6  # the largest modulus allowed to a pole
SHARP = 1e5  # a p-norm this high stands for the maximum
_GRID = np.concatenate([[0], np.geomspace(1e-4, 0.3, 60), np.linspace(0.33, np.pi, 30)])
_REFUSED = 1e3  # above the logarithm of any float
_CAP_PENALTY = 1e4


@dataclass(frozen=True, eq=False)
class Objective:
    """log(mean squared error), with a penalty for passing `max_norm`, and its gradient."""

    plant: Plant
    multiplier: float
    max_norm: float | None

    def __call__(self, estimator: LinearEstimator, p: float = SHARP) -> tuple[float, Floats]:
        """The gradient is in [[F, G], [H, K]]. The maximum gain is smoothed to a p-norm."""
        theta = _stacked(estimator)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                if not np.isfinite(theta).all() or spectral_radius(estimator.F) > SLOWEST:
                    return _REFUSED, np.zeros_like(theta)
                return self._evaluate(estimator, p)
        except (ArithmeticError, InputError, np.linalg.LinAlgError):
            return _REFUSED, np.zeros_like(theta)

    def _evaluate(self, estimator: LinearEstimator, p: float) -> tuple[float, Floats]:
        mse, d_mse = _error(self.plant, estimator)
        norms, d_log_norms = _norms(self.plant, estimator, p)
        sigma, shares = _soft_max(self.multiplier * norms * [c.rho for c in self.plant.channels], p)
        variance = len(self.plant.L) * sigma**2
        value = math.log(mse + variance)
        gradient = (d_mse + 2 * variance * np.tensordot(shares, d_log_norms, 1)) / (mse + variance)
        if self.max_norm is not None:
            excess = np.log(np.maximum(norms / self.max_norm, 1.0))
            # Quadratic near the cap and logarithmic far from it, so that it stays below _REFUSED.
            penalty = _CAP_PENALTY * float(excess @ excess)
            value += 10 * math.log1p(penalty)
            gradient += 20 * _CAP_PENALTY * np.tensordot(excess, d_log_norms, 1) / (1 + penalty)
        return value, gradient


def polish(objective: Objective, start: LinearEstimator) -> LinearEstimator:
    """Descend by BFGS, with an ever sharper maximum. An observer stays one: only G and K are free."""
    plant, n = objective.plant, len(start.F)

    def estimator(free: Floats) -> LinearEstimator:
        top, bottom = np.split(free.reshape(n + len(plant.L), -1), [n])
        if start.observer:
            return LinearEstimator.observing(plant, top, bottom)
        return LinearEstimator(top[:, :n], top[:, n:], bottom[:, :n], bottom[:, n:], observer=False)

    def cost(free: Floats, p: float) -> tuple[float, Floats]:
        value, gradient = objective(estimator(free), p)
        return value, (gradient[:, n:] - gradient[:, :n] @ plant.C.T if start.observer else gradient).ravel()

    free = _stacked(start)[:, n if start.observer else 0 :].ravel()
    # The first step is short, and large problems get fewer, so that none takes long.
    steps = min(60, 20_000 // (n * n + len(free)) + 5)
    options = {"maxiter": steps, "gtol": 1e-5, "hess_inv0": 1e-2 * np.eye(len(free))}
    for p in (30.0, 300.0, 3000.0):
        free = minimize(cost, free, args=(p,), jac=True, method="BFGS", options=options).x
    return estimator(free)


def _stacked(e: LinearEstimator) -> Floats:
    return np.block([[e.F, e.G], [e.H, e.K]])


def _error(plant: Plant, estimator: LinearEstimator) -> tuple[float, Floats]:
    """The squared H2 norm of M = [[A, B], [C, D]] has the gradient 2 diag(Q, I) M diag(P, I)."""
    A, B, C, D = estimator.errors(plant)
    P, Q, n = stationary(A, B @ B.T), stationary(A.T, C.T @ C), len(estimator.F)
    by_state, by_noise = 2 * np.vstack([(Q @ A)[-n:], C]) @ P, 2 * np.vstack([(Q @ B)[-n:], D])
    by_x = np.zeros_like(by_state) if estimator.observer else by_state[:, :n]
    gradient = np.hstack([by_state[:, -n:] - by_x, -by_x @ plant.C.T - by_noise @ plant.D.T])
    return float(np.sum(C @ P * C) + np.sum(D * D)), gradient


def _norms(plant: Plant, e: LinearEstimator, p: float) -> tuple[Floats, Floats]:
    """Each channel's largest gain, and the gradient of its logarithm.

    With R = (zI - F)^-1, the response T = (H R G + K) W changes by [H R, I] d[[F, G], [H, K]] [R G W; W].
    """
    poles = np.linalg.eigvals(e.F)  # a resonance lies within a few widths of a pole's angle
    near = np.abs(np.angle(poles))[:, None] + np.outer(1 - np.abs(poles), [-1, 0, 1])
    z = np.exp(1j * np.concatenate([_GRID, near.ravel()]))
    R = np.linalg.inv(z[:, None, None] * np.eye(len(e.F)) - e.F)
    HR, RG = e.H @ R, R @ e.G
    norms, gradients = [], []
    for channel in plant.channels:
        U, gains, Vh = np.linalg.svd((HR @ e.G + e.K) @ channel.W, full_matrices=False)
        gains = np.maximum(gains, 1e-150)
        norm, shares = _soft_max(gains, p)
        left, right = U.conj().swapaxes(1, 2), channel.W @ Vh.conj().swapaxes(1, 2)
        left, right = np.concatenate([left @ HR, left], 2), np.concatenate([RG @ right, right], 1)
        norms.append(norm)
        gradients.append(np.einsum("wki,wjk->ij", left * (shares / gains)[:, :, None], right).real)
    return np.array(norms), np.array(gradients)


def _soft_max(values: Floats, p: float) -> tuple[float, Floats]:
    """The p-norm, and the derivative of its logarithm by the logarithm of each value."""
    powers = (values / values.max()) ** p
    return float(values.max() * powers.sum() ** (1 / p)), powers / powers.sum()
