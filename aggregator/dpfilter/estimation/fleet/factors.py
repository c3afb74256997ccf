"""What the participants of a step say, together, about the shared factors z."""

import numpy as np

from dpfilter_sdk.aliases import Floats

WELL_CONDITIONED = 1e6


class FactorUpdate:
    """The least-squares problem |z|^2 + sum (e - g z)^2 / s, gathered chunk by chunk.

    The shared state is c + Uc z. Ordinary chunks add to the normal equations. A chunk that is far more
    precise than the prior, as after a long gap, would drown the identity there, and is kept as a QR factor.
    """

    def __init__(self, c: Floats, Uc: Floats) -> None:
        self.c, self.Uc = c, Uc
        self._information, self._pull = np.eye(Uc.shape[1]), np.zeros(Uc.shape[1])
        self._sharp: list[Floats] = []

    def add(self, g: Floats, e: Floats) -> None:
        """Loadings (factors, participants) and innovations, both divided by sqrt(s)."""
        information = g @ g.T
        if np.trace(information) > WELL_CONDITIONED:
            self._sharp.append(_triangle(np.vstack([g, e]).T))
        else:
            self._information += information
            self._pull += g @ e

    def solve(self) -> tuple[Floats, Floats]:
        """The posterior mean of z, and T such that its covariance is T T'."""
        R = np.linalg.cholesky(self._information).T
        b = np.linalg.solve(R.T, self._pull)
        if self._sharp:
            joined = _triangle(np.vstack([*self._sharp, np.column_stack([R, b])]))
            R, b = joined[: len(b), :-1], joined[: len(b), -1]
        T = np.linalg.inv(R)
        return T @ b, T


def _triangle(M: Floats) -> Floats:
    return np.asarray(np.linalg.qr(M, mode="r"))
