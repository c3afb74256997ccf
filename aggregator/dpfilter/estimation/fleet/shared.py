"""The shared state, and the low-rank part of the fleet's covariance.

The joint covariance of the shared state and all participants is blockdiag(0, P_1, ..., P_n) + U U'.
A measurement update keeps that form exactly. A time update adds the shared noise's columns to U, so
`compress` drops as many again, which is the only approximation.
"""

from collections.abc import Sequence

import numpy as np

from dpfilter.numerics.linalg import root
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Floats
from dpfilter_sdk.study.values import Shared

from .. import outliers
from ..dynamics import jump_shapes, shared_dynamics, transition
from ..rows import Sigma
from ..saving import saved
from .bank import ParticipantBank, Shift
from .factors import FactorUpdate

EXTRA_FACTORS = 4  # beyond those of the shared state itself
EXACT_STATES = 32  # a fleet with no more states than this in all keeps every factor


class SharedState:
    """The shared state is c + Uc z, for the factors z that the banks' U load on too."""

    def __init__(self, study: Study, shared: Shared) -> None:
        models = study.models.values()
        self.own = shared_dynamics(study)
        self._noise = root(self.own.Q)
        self._shapes = {model.name: jump_shapes(shared.A, model.H) for model in models}
        self.c, self.Uc = self.own.x0.copy(), root(self.own.P0)
        self.started = False  # x0 and P0 hold until somebody reports
        self.jumped = outliers.NEVER  # the step of the whole fleet's last jump

    def predict(self, banks: list[ParticipantBank], steps: int) -> None:
        """Move on by this many steps; the banks have done so already."""
        A, Q = transition(self.own.A, self.own.Q, steps)
        c, Uc, noise = A @ self.c, A @ self.Uc, self._noise
        lost = self.own.diverged(c, np.diag(Q) + (Uc**2).sum(axis=1))
        if steps > 1 or lost.any():
            Q = np.where(lost | lost[:, None], 0.0, Q) + np.diag(lost * self.own.unknown)
            c[lost], Uc[lost] = self.own.x0[lost], 0.0
            noise = root(Q)
        self.c = c
        self._compress(banks, Uc, noise)

    def _compress(self, banks: list[ParticipantBank], Uc: Floats, noise: Floats) -> None:
        """Rotate the factors so that the shared state uses only the first, and keep the strongest others.

        Strength is measured against each participant's own variances. A factor that is dropped is
        added to the P_i: every variance is kept, and only some covariance between participants is lost.
        """
        old, wide = Uc.shape[1], np.hstack([Uc, noise])
        first = min(wide.shape)
        rotation = np.linalg.qr(wide.T, mode="complete")[0]
        states = sum(bank.roster["x"].size for bank in banks)
        keep = min(states if states <= EXACT_STATES else EXTRA_FACTORS, wide.shape[1] - first)
        rest = rotation[:old, first:]
        if keep < rest.shape[1]:
            gram = np.zeros((old, old))
            for bank in banks:
                for _, part in bank.chunks():
                    for i, U in enumerate(part["U"]):
                        floor = 1e-12 * (bank.own.P0[i, i] + bank.own.Q[i, i]) + 1e-200
                        scaled = U * (1 / np.sqrt(np.abs(part["P"][i, i]) + floor))
                        gram += scaled @ scaled.T
            rest = rest @ np.linalg.eigh(rest.T @ gram @ rest)[1][:, ::-1]
        kept, dropped = np.hstack([rotation[:old, :first], rest[:, :keep]]).T, rest[:, keep:].T
        for bank in banks:
            shape = bank.roster["U"].shape
            new = bank.roster["U"] if len(kept) == old else np.empty((shape[0], len(kept), shape[2]))
            for span, part in bank.chunks():
                if len(dropped):
                    folded = dropped @ part["U"]
                    part["P"] += np.einsum("ifp,jfp->ijp", folded, folded)
                new[:, :, span] = kept @ part["U"]
            bank.set_factors(new)
        self.Uc = np.hstack([wide @ rotation[:, :first], np.zeros((len(wide), keep))])

    def absorb(self, banks: list[ParticipantBank], factors: FactorUpdate) -> None:
        """Give everybody the posterior of the factors, as new standard factors."""
        z, T = factors.solve()
        self.c, self.Uc = self.c + self.Uc @ z, self.Uc @ T
        for bank in banks:
            for _, part in bank.chunks():
                part["x"] += z @ part["U"]
                part["U"][...] = T.T @ part["U"]

    def follow_jump(
        self, banks: list[ParticipantBank], reports: Sequence[Floats], sigmas: Sequence[Sigma], step: int
    ) -> None:
        """If most of those who can see it report a jump together, widen the shared state to cover it."""
        shifts = [
            bank.shifts(y, sigma, self.c, self.Uc)
            for bank, y, sigma in zip(banks, reports, sigmas, strict=True)
        ]
        widening = np.zeros_like(self.own.Q)
        for bank, channels in zip(banks, shifts, strict=True):
            for j, (count, size) in enumerate(channels):
                alone = 2 if bank.gate.offset[j].any() else 0  # so few can jump by themselves
                if not size or count <= alone:
                    continue
                offset, anything = (shape[j] for shape in self._shapes[bank.model.name])
                if count > _steady_observers(banks, shifts, offset, bank):
                    repeated = step - outliers.RUN_GAP <= self.jumped
                    widening += size**2 * (
                        outliers.COVER * np.outer(offset, offset) + repeated * np.diag(anything**2)
                    )
        if widening.any():
            self._compress(banks, self.Uc, root(widening))
            self.jumped = step

    def state(self) -> Arrays:
        marks = np.array([self.started, self.jumped], np.int64)
        return {"c": self.c, "Uc": self.Uc, "marks": marks}

    def restore(self, state: Arrays) -> None:
        k = len(self.c)
        self.c, self.Uc = saved(state, "c", (k,)), saved(state, "Uc", (k, None))
        started, self.jumped = saved(state, "marks", (2,)).tolist()
        self.started = bool(started)


def _steady_observers(
    banks: list[ParticipantBank], shifts: list[list[Shift]], offset: Floats, bank: ParticipantBank
) -> int:
    """How many of the other models report no jump, although one by `offset` would show in their readings."""
    observers = 0
    for other, channels in zip(banks, shifts, strict=True):
        if other is not bank:
            seen = np.flatnonzero(np.abs(other.model.H @ offset) > 1e-3).tolist()
            observers += max((channels[i].reports for i in seen if not channels[i].size), default=0)
    return observers
