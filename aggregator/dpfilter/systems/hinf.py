"""Upper bounds on the H-infinity norm. A search suggests the value, and an inequality proves it."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, eigvals, solve_discrete_are

from dpfilter_sdk.aliases import Floats

from .coordinates import ULP, norm2, power_sum
from .linear import Fir, System

SLACK = 5e-7  # how far above the peak the first proof is tried


def system_bound(system: System) -> float:
    """The bound for a system that `input_normal` returned."""
    A, B, C, D = system.A, system.B, system.C, system.D
    crude = (norm2(D) + norm2(C) * power_sum(A) * norm2(B)) * (1 + 1e-12)  # also proves stability
    if not B.any() or not C.any():
        return crude
    # A power of two, so that dividing by it is exact.
    unit = 2.0 ** math.frexp(max(peak_gain(system), 1e-9 * crude))[1]
    scaled = System(A, B, C / unit, D / unit)
    peak = max(peak_gain(scaled), 1e-9 * crude / unit)
    reach = peak_gain(System(A, B, np.eye(len(A)), 0))
    for slack in SLACK * 4.0 ** np.arange(14):
        gamma = peak * (1 + slack)
        # Counting margin (|x|^2 + |u|^2) as output uses up half of the room between peak and gamma.
        P = _storage(scaled, gamma, margin=(gamma**2 - peak**2) / (2 + 2 * reach**2))
        if P is not None and dissipates(scaled, P, gamma):
            return min(float(gamma * unit), crude)
    return crude


def dissipates(system: System, P: Floats, gamma: float) -> bool:
    """Whether V(x') - V(x) + |y|^2 <= gamma^2 |u|^2 for V(x) = x'Px, with room for all rounding.

    This is the bounded real lemma. For a stable system that starts from rest, the sum over time gives
    |y| <= gamma |u|. It holds or fails whatever the source of P.
    """
    AB, CD = np.hstack([system.A, system.B]), np.hstack([system.C, system.D])
    supply = block_diag(P, gamma**2 * np.eye(system.shape[1]))
    M = supply - AB.T @ P @ AB - CD.T @ CD
    # A product of length k errs by at most k ULP / 2 of the product of absolute values. The rest of
    # the allowance is for the rounding of the system itself, and for the eigenvalue routine.
    size = norm2(np.abs(supply) + np.abs(AB).T @ np.abs(P) @ np.abs(AB) + np.abs(CD).T @ np.abs(CD))
    return bool(np.linalg.eigvalsh(M)[0] > (2 * len(M) + len(CD) + 4) * ULP * size)


def peak_gain(system: System) -> float:
    """The largest gain found at any frequency: a lower bound (Bruinsma and Steinbuch 1990)."""
    A, B, (p, m), n = system.A, system.B, system.shape, len(system.A)
    angles = np.concatenate([np.linspace(0, np.pi, n + 3), np.abs(np.angle(np.linalg.eigvals(A)))])
    peak = 0.0
    for _ in range(30):
        found = max(
            float(np.linalg.norm(system.response(part), 2, axis=(1, 2)).max())
            for part in np.array_split(angles, 1 + len(angles) // 32)
        )
        if found <= peak * (1 + 1e-9):
            return max(peak, found)
        peak = found
        # The gain crosses this level at the angles of the pencil's eigenvalues on the unit circle.
        C, D = system.C / (peak * (1 + 1e-9)), system.D / (peak * (1 + 1e-9))
        Z, eye = np.zeros, np.eye
        left = np.block(
            [
                [A, Z((n, n)), B, Z((n, p))],
                [Z((n, n)), eye(n), Z((n, m)), Z((n, p))],
                [C, Z((p, n)), D, -eye(p)],
                [Z((m, n)), B.T, -eye(m), D.T],
            ]
        )
        right = np.zeros_like(left)
        right[:n, :n], right[n : 2 * n, n : 2 * n], right[n : 2 * n, -p:] = eye(n), A.T, C.T
        alpha, beta = eigvals(left, right, homogeneous_eigvals=True)
        crossings = np.unique([0, np.pi, *np.abs(np.angle(alpha * beta.conj()))])
        angles = (crossings[1:] + crossings[:-1]) / 2
    return peak


def fir_bound(fir: Fir) -> float:
    """The bound for a finite response of degree N, which cannot hide a peak between close frequencies.

    At a distance d from the peak, gain^2 >= peak^2 cos(N d) (M. Riesz's lemma on trigonometric
    polynomials). Each FFT gives a shifted grid, and only shifts that may lie near the peak are refined.
    """
    taps, N = fir.taps, len(fir.taps) - 1
    size = 4 << N.bit_length()
    rounding = 64 * ULP * math.log2(size) * math.sqrt(size) * float(np.abs(taps).sum())
    distance, shifts = math.pi / size, np.zeros(1)
    while True:
        turned = (taps * np.exp(1j * shift * np.arange(N + 1))[:, None, None] for shift in shifts)
        gains = np.array([_largest_gain(np.fft.fft(each, size, axis=0)) for each in turned])
        bounds = (gains + rounding) / math.sqrt(math.cos(N * distance))
        if 1 / math.sqrt(math.cos(N * distance)) <= 1 + SLACK:
            return float(bounds.max())
        shifts, distance = shifts[bounds >= gains.max() - rounding], distance / 2
        shifts = np.concatenate([shifts - distance, shifts + distance])


def _largest_gain(responses: NDArray[np.complex128]) -> float:
    if 1 in responses.shape[1:]:  # a vector needs no decomposition
        return float(np.hypot.reduce(np.abs(responses).reshape(len(responses), -1), axis=1).max())
    return float(np.linalg.norm(responses, 2, axis=(1, 2)).max())


def _storage(system: System, gamma: float, margin: float) -> Floats | None:
    """A candidate P, from the Riccati equation of the bounded real lemma."""
    A, B, C, D = system.A, system.B, system.C, system.D
    Q, R = C.T @ C + margin * np.eye(len(A)), D.T @ D - (gamma**2 - margin) * np.eye(B.shape[1])
    try:
        P: Floats = solve_discrete_are(A, B, Q, R, s=C.T @ D, balanced=False)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return (P + P.T) / 2
