"""Theorems 6 and 7 of Le Ny and Pappas: linear matrix inequalities that propose an estimator.

Both minimise the error's variance plus the noise's, where sigma >= multiplier x rho_i x norm_i for every
model i. They are convex because the H2 and the H-infinity conditions share one Lyapunov matrix. Nothing
says that the two should share its size as well, so here the second takes it divided by a free `scale`.
The paper's inequalities, for the mean of n participants of one model, have scale = (multiplier x rho)^2 / n.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats

from .coordinates import compressed
from .design import LinearEstimator
from .plant import Plant

Blocks = list[list[Any]]  # a symmetric matrix: each row from its diagonal on, with None for zeros


@dataclass(frozen=True)
class _Theorem:
    error: Any  # a bound on the mean squared error, given that `h2` holds
    h2: list[Blocks]
    hinf: Callable[[Floats, Any, Any], Blocks]  # (W, a, b): the norm through W is at most sqrt(a b)
    recover: Callable[[], LinearEstimator]


def proposer(
    plant: Plant, multiplier: float, *, observer: bool, max_norm: float | None = None
) -> Callable[[float], LinearEstimator | None]:
    """From a scale to the estimator of Theorem 7 (an observer) or of Theorem 6, yet to be verified."""
    cp = _cvxpy()
    # Noises beyond the number of states and readings would add nothing but size.
    B, D = np.split(compressed(np.vstack([plant.B, plant.D])), [len(plant.A)])
    theorem = (_theorem_7 if observer else _theorem_6)(cp, plant, B, D)
    scale, variance = cp.Parameter(pos=True), cp.Variable()
    constraints = [_symmetric(cp, blocks) >> 0 for blocks in theorem.h2]
    for channel in plant.channels:
        weight, level = multiplier * channel.rho, cp.Variable()
        constraints.append(_symmetric(cp, theorem.hinf(weight * channel.W, level, scale)) >> 0)
        constraints.append(scale * level <= variance)
        if max_norm is not None:
            constraints.append(scale * level <= (weight * max_norm) ** 2)
    problem = cp.Problem(cp.Minimize(theorem.error + len(plant.L) * variance), constraints)

    def propose(value: float) -> LinearEstimator | None:
        scale.value = value
        try:
            with warnings.catch_warnings(action="ignore"):  # an inaccurate answer may still be a good one
                problem.solve(solver=cp.CLARABEL, max_iter=60)
            return None if variance.value is None else theorem.recover()
        except (cp.SolverError, np.linalg.LinAlgError):
            return None

    return propose


def _theorem_6(cp: Any, plant: Plant, B: Floats, D: Floats) -> _Theorem:
    """Any filter of the plant's order, for a stable plant. F, G, H and K are the paper's, with hats."""
    A, C, L = plant.A, plant.C, plant.L
    n, p, q, noises = len(A), len(C), len(L), np.eye(B.shape[1])
    W, Y, Z = (cp.Variable((size, size), symmetric=True) for size in (q, n, n))
    F, G, H, K = (cp.Variable(shape) for shape in ((n, n), (n, p), (q, n), (q, p)))
    output: Blocks = [[W, L - K @ C - H, L - K @ C, -K @ D], [Z, Z, None], [Y, None], [noises]]
    state: Blocks = [
        [Z, Z, Z @ A, Z @ A, Z @ B],
        [Y, Y @ A + G @ C + F, Y @ A + G @ C, Y @ B + G @ D],
        [Z, Z, None],
        [Y, None],
        [noises],
    ]

    def hinf(CS: Floats, a: Any, b: Any) -> Blocks:
        return [
            [Z, Z, None, None, None, None],
            [Y, None, F, None, G @ CS],
            [a * np.eye(q), H, None, K @ CS],
            [Z, Z, None],
            [Y, None],
            [b * np.eye(CS.shape[1])],
        ]

    def recover() -> LinearEstimator:
        V = Z.value - Y.value  # with U' = Z^-1, so that V U' = I - Y Z^-1
        return LinearEstimator(
            np.linalg.solve(V, F.value), np.linalg.solve(V, G.value), H.value, K.value, False
        )

    return _Theorem(cp.trace(W), [output, state], hinf, recover)


def _theorem_7(cp: Any, plant: Plant, B: Floats, D: Floats) -> _Theorem:
    """An observer that predicts one step ahead (K = 0). G is the paper's, with a hat."""
    A, C, L = plant.A, plant.C, plant.L
    n, q = len(A), len(L)
    X, Y = (cp.Variable((n, n), symmetric=True) for _ in range(2))
    G = cp.Variable((n, len(C)))
    output: Blocks = [[Y, np.eye(n)], [X]]
    state: Blocks = [[X, X @ A - G @ C, X @ B - G @ D], [X, None], [np.eye(B.shape[1])]]

    def hinf(CS: Floats, a: Any, b: Any) -> Blocks:
        return [
            [X, None, X @ A - G @ C, G @ CS],
            [a * np.eye(q), L, None],
            [X, None],
            [b * np.eye(CS.shape[1])],
        ]

    def recover() -> LinearEstimator:
        return LinearEstimator.observing(plant, np.linalg.solve(X.value, G.value), np.zeros((q, len(C))))

    return _Theorem(cp.trace(Y @ L.T @ L), [output, state], hinf, recover)


def _symmetric(cp: Any, upper: Blocks) -> Any:
    sizes = [row[0].shape[0] for row in upper]

    def block(i: int, j: int) -> Any:
        if j < i:
            return block(j, i).T
        return np.zeros((sizes[i], sizes[j])) if upper[i][j - i] is None else upper[i][j - i]

    return cp.bmat([[block(i, j) for j in range(len(sizes))] for i in range(len(sizes))])


def _cvxpy() -> Any:
    try:
        import clarabel  # noqa: F401
        import cvxpy
    except ImportError:
        raise InputError(
            "redesigning the filter needs CVXPY and Clarabel: pip install 'dpfilter[redesign]'"
        ) from None
    return cvxpy
