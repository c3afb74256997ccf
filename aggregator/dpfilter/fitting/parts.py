"""The independent processes that a fitted reading is the sum of, each as a small state-space model."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from dpfilter_sdk.aliases import Floats


@dataclass(frozen=True, eq=False)
class Part:
    """x' = A x + B w, starting from N(x0, P0). The part's value is its first state."""

    states: tuple[str, ...]
    meaning: str
    A: Floats
    B: Floats
    P0: Floats
    x0: float = 0.0  # of the first state; the others start at zero


def walk(name: str, start: float, start_variance: float, step_variance: float, meaning: str) -> Part:
    """x' = x + w: a random walk, or a constant if its steps have no variance."""
    B = np.array([[math.sqrt(step_variance)]]) if step_variance else np.zeros((1, 0))
    return Part((name,), meaning, np.eye(1), B, np.array([[start_variance]]), start)


def first_order(name: str, variance: float, phi: float) -> Part:
    """A stationary AR(1), whose autocovariance at lag k is variance x phi^k."""
    lasting = f"lasts about {-1 / math.log(phi):.3g} steps" if phi > 0.3 else "mostly new at each step"
    return Part(
        (name,),
        f"standard deviation {math.sqrt(variance):.3g}, {lasting}",
        np.array([[phi]]),
        np.array([[math.sqrt(variance * (1 - phi**2))]]),
        np.array([[variance]]),
    )


def second_order(name: str, variance: float, r1: float, r2: float) -> Part:
    """A stationary AR(2) with partial autocorrelations r1 and r2. It can be smooth, or ring."""
    return Part(
        (name, f"{name}_before"),
        f"standard deviation {math.sqrt(variance):.3g}, correlation {r1:.4f} from one step to the next",
        np.array([[r1 * (1 - r2), r2], [1, 0]]),
        np.array([[math.sqrt(variance * (1 - r1**2) * (1 - r2**2))], [0]]),
        variance * np.array([[1, r1], [r1, 1]]),
    )


def second_order_correlation(r1: float, r2: float, lags: int) -> Floats:
    """At lags 0 to `lags` - 1, from the Yule-Walker recursion c_k = a1 c_(k-1) + a2 c_(k-2)."""
    a1 = r1 * (1 - r2)
    start = np.zeros(lags)
    start[:2] = 1, r1 - a1
    return np.asarray(solve_banded((2, 0), np.outer([1, -a1, -r2], np.ones(lags)), start))


def cycle(name: str, variance: float, length: float, damping: float, start_variance: float) -> Part:
    """A sinusoid of `length` steps whose amplitude and phase wander; it may start at any phase.

    Once stationary, its autocovariance at lag k is variance x damping^k x cos(2 pi k / length).
    """
    cos, sin = math.cos(2 * math.pi / length), math.sin(2 * math.pi / length)
    return Part(
        (name, f"{name}_ahead"),
        f"a cycle of {length:.4g} steps, standard deviation {math.sqrt(start_variance):.3g}",
        damping * np.array([[cos, sin], [-sin, cos]]),
        math.sqrt(variance * (1 - damping**2)) * np.eye(2),
        start_variance * np.eye(2),
    )
