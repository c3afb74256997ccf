"""Filter redesign: trade some accuracy for a smaller norm, and so for less noise.

Starting points come from Kalman filters that expect extra noise, and from the paper's inequalities with
a search over their scale. The best of each kind is polished. Every candidate is then verified on its own,
and the plain Kalman filter is one of them, so the result is never worse.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats

from ..numerics.linalg import square_root
from .design import Design, LinearEstimator, for_design, kalman, standard_deviations, stationary, verified
from .linear import spectral_radius
from .lmi import proposer
from .plant import DECAYS, Channel, Plant
from .polish import SLOWEST, Objective, polish

MAX_STATES = 40
# The inequalities take time as the sixth power of the states. Larger plants start from Kalman filters only.
THEOREM_6_STATES = 4
THEOREM_7_STATES = 6
NEGLIGIBLE = 1e-4  # a share of the mean squared error that is not worth a search


def redesigned(plant: Plant, multiplier: float, max_norm: float | None = None) -> Design:
    """The design of least error among those found whose norms are all at most `max_norm`."""
    drifting = for_design(plant)
    designs = [verified(plant, kalman(drifting), multiplier)]
    avoidable = designs[0].noise.variance - (multiplier * least_sensitivity(plant)) ** 2
    if len(plant.L) * avoidable <= NEGLIGIBLE * designs[0].mse and max_norm is None:
        return designs[0]
    if len(plant.A) > MAX_STATES:
        raise InputError(f"redesign handles {MAX_STATES} states over all models, not {len(plant.A)}")
    for estimator in _candidates(drifting, multiplier, max_norm):
        with suppress(InputError):  # unstable, whatever the solver said
            designs.append(verified(plant, estimator, multiplier))
    allowed = [design for design in designs if max_norm is None or max(design.norms) <= max_norm]
    if not allowed:
        least = min(max(design.norms) for design in designs)
        raise InputError(f"no filter was found with a norm of at most {max_norm:g}; the least is {least:.4g}")
    return min(allowed, key=lambda design: design.mse)


def least_sensitivity(plant: Plant) -> float:
    """A floor under the largest norm_i rho_i of any observer. It can spare a search, and never sets noise.

    An observer T follows a mode A v = z v that does not decay, so T(z) C v = L v. If hidden changes can
    mimic that mode, as C v = the sum of rho_i W_i a_i, then |L v| <= the sensitivity x the sum of |a_i|.
    """
    W = np.hstack([channel.rho * channel.W for channel in plant.channels])
    ends = np.cumsum([channel.W.shape[1] for channel in plant.channels])[:-1]
    poles, modes = np.linalg.eig(plant.A)
    floor = 0.0
    for v in modes.T[np.abs(poles) >= DECAYS]:
        seen = plant.C @ v
        a = np.linalg.lstsq(W, seen, rcond=None)[0]
        if np.linalg.norm(W @ a - seen) < 1e-9 * np.linalg.norm(seen):
            effort = sum(float(np.linalg.norm(part)) for part in np.split(a, ends))
            floor = max(floor, float(np.linalg.norm(plant.L @ v)) / effort)
    return floor


def _candidates(plant: Plant, multiplier: float, max_norm: float | None) -> list[LinearEstimator]:
    def gentle(extra: float) -> LinearEstimator | None:
        with suppress(InputError):
            return kalman(plant, multiplier * extra)
        return None

    cap = None if max_norm is None else max_norm * 0.998  # room for what the grid and the penalty let by
    seed = _line_search(gentle, Objective(plant, multiplier, cap), decades=6 if cap else 2) or kalman(plant)
    units = _Units(plant, seed, multiplier)
    objective = Objective(units.plant, multiplier, cap and cap / units.z)
    starts: list[LinearEstimator | None] = [units.into(seed)]
    stable, n = spectral_radius(plant.A) < SLOWEST, len(plant.A)
    if stable:
        starts = [replace(units.into(seed), observer=False)]
    for observer, applies in ((True, n <= THEOREM_7_STATES), (False, stable and n <= THEOREM_6_STATES)):
        if applies:
            propose = proposer(units.plant, multiplier, observer=observer, max_norm=objective.max_norm)
            starts.append(_line_search(propose, objective, decades=2))
    found = [start for start in starts if start]
    return [seed, *(units.out_of(each) for start in found for each in (start, polish(objective, start)))]


def _line_search(
    propose: Callable[[float], LinearEstimator | None], objective: Objective, *, decades: int
) -> LinearEstimator | None:
    """The best proposal for a positive number: try each power of ten, then halve the spacing."""
    tried: dict[float, tuple[float, LinearEstimator | None]] = {}
    powers = [float(power) for power in range(-decades, decades + 1)]
    for spacing in (0.5, 0.25, 0.125, 0.0):
        for power in powers:
            estimator = propose(10**power)
            tried[power] = (objective(estimator)[0] if estimator else math.inf, estimator)
        best = min(tried, key=lambda power: tried[power][0])
        powers = [best - spacing, best + spacing]
    return tried[best][1]


class _Units:
    """Coordinates in which an observer's errors, innovations and total error are all near one.

    Solver and descent both need that: a fleet's sums and mean states differ by many powers of ten.
    """

    def __init__(self, plant: Plant, seed: LinearEstimator, multiplier: float) -> None:
        self._original = plant
        privacy = sum((multiplier * c.rho) ** 2 * c.W @ c.W.T for c in plant.channels)
        F, B, H, D = seed.errors(plant)
        P = stationary(F, B @ B.T + seed.G @ privacy @ seed.G.T)
        self._x = _invertible_root(P)
        self._y = _invertible_root(plant.C @ P @ plant.C.T + plant.D @ plant.D.T + privacy)
        self.z = math.sqrt(np.trace(H @ P @ H.T + D @ D.T + seed.K @ privacy @ seed.K.T)) or 1.0
        X, self._to_x, self._to_y = self._x, np.linalg.inv(self._x), np.linalg.inv(self._y)
        self.plant = Plant(
            A=self._to_x @ plant.A @ X,
            B=self._to_x @ plant.B,
            C=self._to_y @ plant.C @ X,
            D=self._to_y @ plant.D,
            L=plant.L @ X / self.z,
            P0=self._to_x @ plant.P0 @ self._to_x.T,
            channels=tuple(Channel(self._to_y @ c.W, c.rho) for c in plant.channels),
        )

    def into(self, e: LinearEstimator) -> LinearEstimator:
        return LinearEstimator.observing(self.plant, self._to_x @ e.G @ self._y, e.K @ self._y / self.z)

    def out_of(self, e: LinearEstimator) -> LinearEstimator:
        G, K = self._x @ e.G @ self._to_y, self.z * e.K @ self._to_y
        if e.observer:
            return LinearEstimator.observing(self._original, G, K)
        return LinearEstimator(self._x @ e.F @ self._to_x, G, self.z * e.H @ self._to_x, K, observer=False)


def _invertible_root(P: Floats) -> Floats:
    sizes = standard_deviations(P)
    return sizes[:, None] * square_root(P / np.outer(sizes, sizes) + 1e-8 * np.eye(len(P)))
