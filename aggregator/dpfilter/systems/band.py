"""The exact error covariance of a fixed estimator, step by step, from its start and through gaps."""

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk.aliases import Floats

from .design import LinearEstimator
from .plant import Fleet, Source


class Band:
    """Follows e, the state of `LinearEstimator.errors`, and its covariance with each participant's state.

    A gap takes the participant's deviation C s + H c + D w out of the sum. With s the state of each copy
    of each source, and w its noise, [e'; z - estimate] = M e + the sum of (U s + V w), where U and V
    depend on whether that copy reported.
    """

    def __init__(self, fleet: Fleet, estimator: LinearEstimator) -> None:
        A, B, C, D = estimator.errors(fleet.plant)
        self._fleet, self._M = fleet, np.vstack([A, C])
        # What a sum that falls short does to e' and to the estimate's error.
        self._short = np.vstack(
            [np.zeros((len(A) - len(estimator.G), len(fleet.plant.C))), estimator.G, estimator.K]
        )
        start = estimator.start()
        self._P = start @ fleet.plant.P0 @ start.T
        states = np.cumsum([len(source.A) for source in fleet.sources])[:-1]
        noises = np.cumsum([source.B.shape[1] for source in fleet.sources])[:-1]
        shares, inputs = np.hsplit(start @ fleet.J, states), np.hsplit(np.vstack([B, D]), noises)
        self._copies = list(map(_Copies, fleet.sources, shares, inputs))

    def step(self, gaps: list[NDArray[np.bool_]]) -> Floats:
        """The covariance of this step's error before noise, given who is missing from each model."""
        M, n = self._M, len(self._P)
        joint = M @ self._P @ M.T
        with np.errstate(over="ignore", invalid="ignore"):  # an unstable model's prior grows without bound
            for copies, missing in zip(self._copies, gaps, strict=False):
                joint += copies.step(M, self._short, missing)
            if len(self._copies) > len(gaps):  # the shared state goes short by the share who are missing
                lost = np.zeros(self._short.shape[1])
                for rows, missing in zip(self._fleet.rows, gaps, strict=True):
                    lost[rows] = missing.mean()
                joint += self._copies[-1].step(M, self._short * lost, np.array([lost.any()]))
        self._P = joint[:n, :n]
        return joint[n:, n:]


class _Copies:
    """One source's covariances: of a copy's own state, and of e with it."""

    def __init__(self, source: Source, share: Floats, inputs: Floats) -> None:
        self._source, self._V = source, inputs / np.sqrt(source.count)
        self._own = source.P0
        self._cross = (share @ source.P0 / source.count)[None]  # one for all copies, until the first gap

    def step(self, M: Floats, short: Floats, missing: NDArray[np.bool_]) -> Floats:
        """What this source adds to the covariance of [e'; z - estimate]."""
        s, V, n, gaps = self._source, self._V, M.shape[1], int(missing.sum())
        added: Floats = (s.count - gaps) * V @ V.T
        cross = M[:n] @ self._cross @ s.A.T + V[:n] @ s.B.T
        if gaps:
            U, lost = short @ s.C, short @ s.D
            mixed = M @ np.broadcast_to(self._cross, (s.count, *cross.shape[1:]))[missing].sum(axis=0) @ U.T
            added += mixed + mixed.T + gaps * (U @ self._own @ U.T + (V + lost) @ (V + lost).T)
            cross = cross + missing[:, None, None] * (U @ self._own @ s.A.T + lost @ s.B.T)[:n]
        self._cross, self._own = cross, s.A @ self._own @ s.A.T + s.B @ s.B.T
        return added
