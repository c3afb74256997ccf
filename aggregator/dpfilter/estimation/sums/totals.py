"""A Schmidt-Kalman filter on the totals of a fleet whose members are only ever seen in sums.

Write participant i's state as m_i + d_i, where m_i and Var d_i = P_i are what the model alone says
at that participant's age. The filter estimates a short vector k: the shared state and, for each model,
the total T of d_i over those present and the total S over those in the latest sum. No d_i is estimated,
but its covariance G_i with the error of k is carried along. So when the members of S or T change, the
covariance of the new error is known exactly, whoever comes, goes or stays away, at a linear cost.
"""

from collections.abc import Iterator

import numpy as np

from dpfilter.numerics.linalg import block_diagonal
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Flags, Floats, Ints

from ..batch import joseph
from ..dynamics import Dynamics, drifting, own_dynamics, shared_dynamics, transition
from ..roster import Roster
from ..saving import prefixed, saved, section

CHUNK_NUMBERS = 200_000
NEW, SUMMED, SILENT = range(3)  # where a participant stands: not yet in T, in S, or in T only


class ModelTotals:
    """A cohort: the participants of one model, and the place of their T and S in k."""

    def __init__(self, own: Dynamics, start: int, size: int) -> None:
        n = len(own.A)
        self.own, self.drifting = own, drifting(own)
        self.T, self.S = slice(start, start + n), slice(start + n, start + 2 * n)
        self.rows = slice(start, start + 2 * n)
        self.roster = Roster(
            {"m": own.x0, "P": own.P0, "G": np.zeros((size, n)), "cell": np.array(NEW, np.int8)}
        )

    def chunks(self) -> Iterator[Arrays]:
        size = max(CHUNK_NUMBERS // self.roster.newcomer["G"].size, 64)
        return (part for _, part in self.roster.chunks(size))


class Totals:
    def __init__(self, study: Study) -> None:
        owns = [own_dynamics(model, study.sigma(name)) for name, model in study.models.items()]
        self.shared = shared_dynamics(study) if study.shared else None
        self.c = slice(0, len(self.shared.A) if self.shared else 0)
        *starts, size = np.cumsum([self.c.stop, *(2 * len(own.A) for own in owns)]).tolist()
        self.cohorts = [ModelTotals(own, start, size) for own, start in zip(owns, starts, strict=True)]
        self.k, self.P = np.zeros(size), np.zeros((size, size))
        if self.shared:
            self.k[self.c], self.P[self.c, self.c] = self.shared.x0, self.shared.P0

    def predict(self, steps: int) -> None:
        motions = [
            transition(g.own.A, g.own.Q, steps) if len(g.roster) else (0 * g.own.A, 0 * g.own.Q)
            for g in self.cohorts
        ]
        moves, noise = [block_diagonal(A, A) for A, _ in motions], np.zeros((0, 0))
        if self.shared:
            A, Q = transition(self.shared.A, self.shared.Q, steps)
            lost = self.shared.diverged(A @ self.k[self.c], np.diag(A @ self.P[self.c, self.c] @ A.T + Q))
            moves.insert(0, np.where(lost[:, None], 0.0, A))
            noise = np.where(lost | lost[:, None], 0.0, Q) + np.diag(lost * self.shared.unknown)
        F = block_diagonal(*moves)
        self.k, self.P = F @ self.k, F @ self.P @ F.T
        self.P[self.c, self.c] += noise
        for cohort, (A, Q) in zip(self.cohorts, motions, strict=True):
            for part in cohort.chunks():
                part["m"][...] = A @ part["m"]
                part["P"][...] = A @ (A @ part["P"]).transpose(1, 0, 2)
                part["G"][...] = A @ np.tensordot(F, part["G"], 1)
            self.disturb(cohort, Q)

    def disturb(self, cohort: ModelTotals, Q: Floats) -> None:
        """Add an independent noise to each d_i. It drives T too, and S if i is in it."""
        roster, summed = cohort.roster, cohort.roster["cell"] == SUMMED
        T, S = len(roster) * Q, np.count_nonzero(summed) * Q
        self.P[cohort.rows, cohort.rows] += np.block([[T, S], [S, S]])
        roster["P"][...] += Q[:, :, None]
        roster["G"][cohort.T] += Q[:, :, None]
        roster["G"][cohort.S] += Q[:, :, None] * summed

    def regroup(self, cohort: ModelTotals, summed: Flags, staying: Flags) -> None:
        """Make S the total of `summed` and T that of `staying`, and drop the others.

        A part of an old cell (S, or T - S) is predicted by its regression on the cell's total. With the new
        (T, S) = F (T, S) + u, the remainder is u = sum M_i d_i, and M_i depends only on i's old and new cell.
        """
        roster, n, rows = cohort.roster, len(cohort.own.A), cohort.rows
        cell = np.where(summed, SUMMED, SILENT).astype(np.int8)
        if staying.all() and (cell == roster["cell"]).all():
            return
        kind = 3 * roster["cell"] + staying + summed  # within an old cell: 0 gone, 1 silent, 2 summed
        members = (kind == np.arange(9)[:, None]).astype(float)
        counts, spreads = members.sum(axis=1), np.moveaxis(roster["P"] @ members.T, -1, 0)
        shares = [_shares(counts[3 * old :][:3], spreads[3 * old :][:3]) for old in range(3)]
        shares[NEW] = np.zeros((2 * n, n))
        for old, other in ((SUMMED, SILENT), (SILENT, SUMMED)):
            if not counts[3 * old :][:3].any():  # an empty cell's total is zero: use T alone, or nothing
                shares[old] = shares[other]
        F = np.hstack([shares[SILENT], shares[SUMMED] - shares[SILENT]])
        M = np.array(
            [np.kron([[new > 0], [new > 1]], np.eye(n)) - share for share in shares for new in range(3)]
        )

        self.k[rows] = F @ self.k[rows]
        self.P[rows] = F @ self.P[rows]
        self.P[:, rows] = self.P[:, rows] @ F.T
        for each in self.cohorts:
            for part in each.chunks():
                part["G"][rows] = np.tensordot(F, part["G"][rows], 1)
        cross = np.einsum("knc,crn->kr", roster["G"] @ members.T, M)
        self.P[:, rows] += cross
        self.P[rows] += cross.T
        self.P[rows, rows] += (M @ spreads @ M.transpose(0, 2, 1)).sum(axis=0)
        for which in np.flatnonzero(counts):
            roster["G"][rows] += np.tensordot(M[which], roster["P"], 1) * members[which]
        roster["cell"][:] = cell
        roster.keep(staying)

    def update(self, h: Floats, e: float, r: float) -> None:
        """Use a measurement h k + noise of variance r, whose innovation is e."""
        gain = self.P @ h / (self.variance(h) + r)
        self.k = self.k + gain * e
        self.P = joseph(self.P[:, :, None], gain[:, None], h, np.array([r]))[:, :, 0]
        for cohort in self.cohorts:
            for part in cohort.chunks():
                part["G"] -= gain[:, None, None] * np.tensordot(h, part["G"], 1)

    def variance(self, h: Floats) -> float:
        return max(float(h @ self.P @ h), 0.0)

    def remove(self, cohort: ModelTotals, staying: Flags) -> None:
        if not staying.all():
            self.regroup(cohort, staying & (cohort.roster["cell"] == SUMMED), staying)

    def include(self, cohort: ModelTotals, ids: Ints, heard: Ints) -> None:
        """Start a cohort with participants who are present, but in no sum yet."""
        cohort.roster.admit(ids, heard)
        self.regroup(cohort, np.zeros(len(ids), bool), np.ones(len(ids), bool))

    def state(self) -> Arrays:
        state = {"k": self.k.copy(), "P": self.P.copy()}
        for index, cohort in enumerate(self.cohorts):
            state |= prefixed(f"model{index}", cohort.roster.arrays)
        return state

    def restore(self, state: Arrays) -> None:
        self.k, self.P = saved(state, "k", self.k.shape), saved(state, "P", self.P.shape)
        for index, cohort in enumerate(self.cohorts):
            cohort.roster.restore(section(f"model{index}", state))


def _shares(counts: Floats, spreads: Floats) -> Floats:
    """The regressions, on a cell's total, of the totals of those who stay and of those who are summed.

    That is W_part W^-1 for the prior covariances W, which is the part's share of the head count if all
    are of one age. It is exactly 0 or I for a part that is empty or whole.
    """
    n, whole = spreads.shape[1], spreads.sum(axis=0)
    scale = np.sqrt(np.maximum(np.diag(whole), 1e-280))
    inverse = np.linalg.pinv(whole / scale / scale[:, None], 1e-10, hermitian=True)
    shares = []
    for first in (1, 2):
        ratio = counts[first:].sum() / max(counts.sum(), 1)
        excess = (spreads[first:].sum(axis=0) - ratio * whole) / scale @ inverse / scale
        shares.append(ratio * np.eye(n) + (excess if 0 < ratio < 1 else 0.0))
    return np.vstack(shares)
