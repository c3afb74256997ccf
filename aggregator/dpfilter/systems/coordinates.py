"""Well-conditioned coordinates for a stable system, in which rounding errors can be bounded."""

import math

import numpy as np
from scipy.linalg import matrix_balance, schur

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats

from .dyadic import Dyadic
from .linear import System, spectral_radius

ULP = 2.0**-52  # twice the relative error of one operation
STABLE_RADIUS = 1 - 1e-12

_UNPROVEN = "this system is unstable, or too close to unstable for its stability to be proved"


def norm2(M: Floats) -> float:
    """The largest singular value; zero for an empty matrix."""
    return float(np.linalg.norm(M, 2)) if M.size else 0.0


def compressed(B: Floats) -> Floats:
    """R with R R' = B B', and no more columns than rows."""
    return np.asarray(np.linalg.qr(B.T, mode="r")).T


def input_normal(system: System) -> System:
    """The same system, in coordinates where A A' + B B' is close to, or below, the identity.

    Floats only choose the change of coordinates. It is applied exactly, so each matrix returned is
    within ULP times its Frobenius norm of a system with the very same transfer function, however
    badly conditioned the given one is. Raises `InputError` for an unstable system.
    """
    radius = spectral_radius(system.A)
    if radius >= STABLE_RADIUS:
        raise InputError(f"this system is unstable: it has a pole of modulus {radius:.6g}")
    A, B, C = map(Dyadic.of, (system.A, system.B, system.C))
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            scales = _balance(system)
            for _ in range(5):
                root, inverse, condition = _gramian_root(system, scales)
                T = Dyadic.of(root)
                S = _refined_inverse(T, Dyadic.of(inverse))
                A, B, C = S @ A @ T, S @ B, C @ T
                system = System(A.floats(), B.floats(), C.floats(), system.D)
                scales = np.ones_like(scales)
                if condition < 1e6:
                    break
    except (ArithmeticError, np.linalg.LinAlgError):
        raise InputError(_UNPROVEN) from None
    return system


def power_sum(A: Floats) -> float:
    """An upper bound on the sum of |A^k| over k >= 0, for the A that `input_normal` has rounded.

    The sum up to 2m is at most (1 + |A^m|) times the sum up to m. That it is finite proves stability.
    """
    total, error = 1.0, ULP * float(np.linalg.norm(A))
    for _ in range(64):
        size = norm2(A) * (1 + len(A) * ULP)
        if size + error <= 0.5:
            return total / (1 - size - error) * (1 + 1e-12)
        if size + error > 1e6:
            break
        total *= 1 + size + error
        A, error = A @ A, error * (2 * size + error) + len(A) * ULP * float(np.linalg.norm(A)) ** 2
    raise InputError(_UNPROVEN)


def _balance(system: System) -> Floats:
    """A unit for each state, so that what flows into it is about as large as what flows out."""
    into, out = np.abs(system.B).sum(axis=1, keepdims=True), np.abs(system.C).sum(axis=0, keepdims=True)
    loop = np.block([[np.abs(system.A), into / (into.max() or 1)], [out / (out.max() or 1), 0]])
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, for a permutation unused here
        scales: Floats = matrix_balance(loop, permute=False, separate=True)[1][0]
    return scales[:-1]


def _gramian_root(system: System, scales: Floats) -> tuple[Floats, Floats, float]:
    """T with T T' near the controllability Gramian, its inverse, and its condition number."""
    A, U = schur(system.A * scales / scales[:, None])
    B, C = U.T @ (system.B / scales[:, None]), (system.C * scales) @ U
    reach, sight = _square_root_sum(A, B), _square_root_sum(A.T, C.T)
    # States that no input reaches get a faint input of their own, so that T can be inverted.
    size = max(norm2(sight.T @ reach), norm2(system.D))
    faint = max(1e-3 * size / (norm2(sight) or math.inf), 1e-12 * norm2(reach)) or 1.0
    V, s, _ = np.linalg.svd(_square_root_sum(A, np.hstack([B, faint * np.eye(len(A))])))
    return scales[:, None] * (U @ V) * s, ((U @ V) / s).T / scales, float(s[0] / s[-1])


def _square_root_sum(A: Floats, B: Floats) -> Floats:
    """R with R R' = the sum of A^k B B' A'^k, doubling the number of terms each round."""
    for _ in range(64):
        B, A = compressed(np.hstack([B, A @ B])), A @ A
        if np.abs(A).max() < 1e-20:
            return B
    raise InputError(_UNPROVEN)


def _refined_inverse(T: Dyadic, S: Dyadic) -> Dyadic:
    """Newton's iteration, until S T differs from the identity by far less than a float can show."""
    identity = Dyadic.of(np.eye(len(T.integers)))
    for _ in range(8):
        residual = (identity - S @ T).floats()
        if np.abs(residual).max() < 1e-24:
            return S
        S += Dyadic.of(residual) @ S
    raise InputError(_UNPROVEN)
