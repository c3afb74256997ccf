"""The limit of a Kalman filter's error, also where it is zero or infinite, or is reached very slowly."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats

from ..numerics.linalg import root
from ..systems.plant import without_hidden_modes
from .dynamics import transition

WARM_UP = 64  # plain Riccati steps, which use up a diffuse P0
HORIZONS = (24, 32, 40)  # in doublings: 17 million steps, and for a slow filter up to 1e12


@dataclass(frozen=True, eq=False)
class Problem:
    """x' = A x + noise (Q), y = C x + noise (R + unseen), z = L x. The filter is unaware of `unseen`."""

    A: Floats
    Q: Floats
    C: Floats
    R: Floats
    L: Floats
    P0: Floats
    unseen: Floats  # negative where R has more noise than there is


@dataclass(frozen=True, eq=False)
class _Reached:
    """Where the filter stood when its error settled, or else at the horizon."""

    P: Floats  # predicted
    K: Floats
    covariance: Floats  # of z's error
    settled: NDArray[np.bool_]
    ratio: Floats  # of each variance to what it was at half the steps


def limit(whole: Problem) -> tuple[Floats, Floats]:
    """The limit of z's error covariance, with inf for an error that grows for ever, and the gain there."""
    # The variance of a mode that nothing sees may grow until its rounding drowns the rest.
    J = without_hidden_modes(whole.A, np.vstack([whole.C, whole.L]))
    J = J if len(J) else np.eye(len(whole.A))
    problem = _projected(whole, J)
    reached = _follow(problem, _warmed_up(problem), HORIZONS[0])
    growing = vanishing = np.zeros(len(problem.L), bool)
    if not reached.settled.all():
        # Whether a limit is zero or infinite does not depend on the noises' sizes, but a slow filter
        # looks like either. So ask a twin whose noises are all of one size.
        twin = _projected(_with_unit_noises(whole), J)
        fast = _follow(twin, _warmed_up(twin), HORIZONS[0])
        growing, vanishing = ~fast.settled & ~(fast.ratio <= 1.5), ~fast.settled & (fast.ratio < 0.6)
    for doublings in HORIZONS[1:]:
        if not (reached.settled | growing | vanishing).all():
            reached = _follow(problem, reached.P, doublings)
    # What moves by under 0.1% in the last half of 1e12 steps has arrived.
    if not (reached.settled | growing | vanishing | (np.abs(reached.ratio - 1) < 1e-3)).all():
        raise InputError(
            "the steady state is out of numerical range: the noise is so much larger than the states' "
            "movement that the filter's error still changes after 1e12 steps"
        )
    covariance = np.where(vanishing | vanishing[:, None], 0.0, reached.covariance)
    return np.where(growing | growing[:, None], np.inf, (covariance + covariance.T) / 2), J.T @ reached.K


def _projected(p: Problem, J: Floats) -> Problem:
    return Problem(J @ p.A @ J.T, J @ p.Q @ J.T, p.C @ J.T, p.R, p.L @ J.T, J @ p.P0 @ J.T, p.unseen)


def _follow(problem: Problem, start: Floats, doublings: int) -> _Reached:
    """Double the steps from the predicted covariance `start`, until each variance settles or runs away."""
    A, C, L = problem.A, problem.C, problem.L
    history: list[Floats] = []
    runaway = settled = np.zeros(len(L), bool)
    for steps, P in _doublings(problem, start, doublings):
        K, filtered = _update(problem, P)
        covariance = L @ filtered @ L.T
        if problem.unseen.any():
            more = transition(A - K @ C @ A, K @ problem.unseen @ K.T, WARM_UP + steps)[1]
            covariance = covariance + L @ more @ L.T
        if not np.diag(problem.R + problem.unseen).all():  # a perfect sensor may leave only rounding
            exact = np.diag(covariance) <= 1e-15 * np.diag(np.abs(L) @ np.abs(P) @ np.abs(L).T)
            covariance = np.where(exact | exact[:, None], 0.0, covariance)
        history.append(np.diag(covariance))
        runaway = runaway | (~(history[-1] <= 1e12 * history[0]) & (history[0] > 0))
        if steps >= 1024:
            settled = _settled(*history[-3:]) & ~runaway
            if (settled | runaway).all():
                break
    last, before = history[-1], history[max(len(history) - 2, 0)]
    ratio = np.where(runaway | (last > 1e90), np.inf, np.where(last == before, 1.0, last / before))
    return _Reached(P, K, covariance, settled, ratio)


def _settled(first: Floats, second: Floats, third: Floats) -> NDArray[np.bool_]:
    """A slow filter also moves little at first, but twice as far in twice the steps."""
    earlier, later = np.abs(second - first), np.abs(third - second)
    gathering = (later > 1.5 * earlier) & (later > 1e-11 * third)
    return np.asarray((earlier + later <= 1e-6 * third) & ~gathering)


def _with_unit_noises(problem: Problem) -> Problem:
    def unit(covariance: Floats) -> Floats:
        directions = root(covariance)
        directions = directions / np.linalg.norm(directions, axis=0)
        return np.asarray(directions @ directions.T)

    sizes = (problem.C**2).sum(axis=1)
    R = np.diag(np.where(sizes > 0, sizes, 1.0))
    return replace(problem, Q=unit(problem.Q), P0=unit(problem.P0), R=R, unseen=R * (problem.unseen > 0))


def _update(problem: Problem, P: Floats) -> tuple[Floats, Floats]:
    """The Kalman gain for the predicted covariance P, and the filtered covariance."""
    C, R = problem.C, problem.R
    S = C @ P @ C.T + R
    scale = np.sqrt(np.diag(S))[:, None]
    K = np.linalg.lstsq(S / scale / scale.T, C @ P / scale, rcond=1e-15)[0].T / scale.T
    F = np.eye(len(P)) - K @ C
    after = F @ P @ F.T + K @ R @ K.T
    return K, (after + after.T) / 2


def _warmed_up(problem: Problem) -> Floats:
    A, P = problem.A, problem.P0
    for _ in range(WARM_UP):
        after = A @ _update(problem, P)[1] @ A.T + problem.Q
        if not after.max() < 1e100:
            break
        P = after
    return P


def _doublings(problem: Problem, P: Floats, doublings: int) -> Iterator[tuple[int, Floats]]:
    """The predicted covariance 1, 2, 4, ... steps after P, for as long as it is finite.

    This is the doubling algorithm, applied to the difference from P. It follows the filter, so it needs
    no stabilising solution of the Riccati equation to exist. It rounds in proportion to P, which is why
    a longer horizon starts from the end of a shorter one.
    """
    A, C = problem.A, problem.C
    K, S = _update(problem, P)[0], C @ P @ C.T + problem.R
    learnt = K @ C @ P + P @ C.T @ K.T - K @ S @ K.T  # Joseph's form, which forgives an error in K
    # In this order, a Q far smaller than P is not rounded away.
    F, H = A - A @ K @ C, (A @ P @ A.T - P) + (problem.Q - A @ learnt @ A.T)
    G = C.T @ np.linalg.solve(S, C)
    yield 1, P
    for doubling in range(doublings + 1):
        if not all(np.abs(M).max() < 1e150 for M in (F, G, H)):
            return
        yield 2**doubling, P + H
        W = np.linalg.inv(np.eye(len(A)) + H @ G)
        F, G, H = F @ W @ F, G + F.T @ G @ W @ F, H + F @ W @ H @ F.T
        G, H = (G + G.T) / 2, (H + H.T) / 2
