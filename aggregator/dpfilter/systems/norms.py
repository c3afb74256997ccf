"""Norms of stable discrete systems. Each takes whatever `as_system` does, and refuses an unstable one."""

import math
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from .coordinates import ULP, input_normal, norm2, power_sum
from .hinf import fir_bound, system_bound
from .linear import Fir, System, as_system

_BLOCK = 1024  # steps of the impulse response computed at a time
_MOST_NUMBERS = 5e7  # of the impulse response; what is left after them is bounded, less tightly


def h2_norm(system: Any) -> float:
    """The H2 norm: the root mean square of the output when the input is white noise of variance 1.

    >>> round(h2_norm(([0.25] * 4, [1])), 9)
    0.5

    Args:
        system: A stable discrete system: a `System`, a `Fir`, the matrices `(A, B, C, D)`, the coefficients
            `(b, a)` in powers of 1/z, or a system of SciPy or python-control.
    """
    G = _conditioned(system)
    if isinstance(G, Fir):
        return float(np.linalg.norm(G.taps))
    gramian = solve_discrete_lyapunov(G.A, G.B @ G.B.T)
    return math.sqrt(max(np.trace(G.C @ gramian @ G.C.T), 0.0) + np.sum(G.D**2))


def hinf_norm(system: Any) -> float:
    """A checked upper bound on the H-infinity norm, the largest gain from input to output in l2 norm.

    It is within 1e-6 of the norm, unless a pole is so close to the unit circle (about 1e-7) that rounding
    leaves room only for a looser proof.

    >>> 2 <= hinf_norm(([[0.5]], [[1]], [[1]], [[0]])) <= 2.000002
    True

    Args:
        system: A stable discrete system, in any form that `h2_norm` takes.
    """
    G = _conditioned(system)
    return fir_bound(G) if isinstance(G, Fir) else system_bound(G)


def l1_gain(system: Any) -> float:
    """A checked upper bound on the largest gain from input to output in l1 norm.

    That is the sum of |h| over time and outputs, for the input whose impulse response h has the largest.

    >>> 2 <= l1_gain(([1], [1, 0.5])) <= 2.000002
    True

    Args:
        system: A stable discrete system, in any form that `h2_norm` takes.
    """
    G = _conditioned(system)
    if isinstance(G, Fir):
        return float(np.abs(G.taps).sum(axis=(0, 1)).max()) * (1 + G.taps.size * ULP)
    # What a unit error in the state can add to the sum, for ever after.
    echo = math.sqrt(G.shape[0]) * norm2(G.C) * power_sum(G.A)
    return max(_impulse_sum(G, j, echo) for j in range(G.shape[1]))


def _impulse_sum(G: System, j: int, echo: float) -> float:
    """Sum |C x| along a computed trajectory, then pay for each step's residual and for the tail."""
    X, leap = G.B[:, [j]], G.A
    while X.shape[1] < _BLOCK:
        X, leap = np.hstack([X, leap @ X]), leap @ leap
    rounding = (len(G.A) + 2) * ULP * (1 + float(np.linalg.norm(G.A))) * math.sqrt(len(G.A))
    total, errors, tail = float(np.abs(G.D[:, j]).sum()), 0.0, 0.0
    for _ in range(max(1, int(_MOST_NUMBERS / (X.size * G.shape[1])))):
        following = leap @ X
        residuals = np.hstack([X[:, 1:], following[:, :1]]) - G.A @ X
        total += float(np.abs(G.C @ X).sum())
        errors += float(np.abs(residuals).sum() + rounding * np.abs(X).sum())
        X, tail = following, float(np.abs(following[:, 0]).sum())
        if echo * tail <= 1e-10 * total:
            break
    return (total + echo * (errors + tail)) * (1 + 1e-10)


def _conditioned(system: Any) -> System | Fir:
    G = as_system(system)
    if isinstance(G, Fir):
        return G
    return input_normal(G) if len(G.A) else Fir(G.D[None])
