"""Small constant matrices applied to many participants at once, who are on the last axis.

Models are mostly tiny and sparse. A few passes over whole rows then beat a matrix product severalfold.
"""

import numpy as np

from dpfilter_sdk.aliases import Floats

FEW = 3  # terms in a row, up to which they are added one by one


class LinearForm:
    """The linear form c, applied along the first axis."""

    def __init__(self, c: Floats) -> None:
        self._c = c
        self._terms = [(i, weight) for i, weight in enumerate(c.tolist()) if weight]

    def __call__(self, X: Floats) -> Floats:
        """c X. It may be a view of X."""
        if not 0 < len(self._terms) <= FEW:
            return np.asarray(self._c @ np.moveaxis(X, 0, -2))
        terms = [X[i] if weight == 1 else weight * X[i] for i, weight in self._terms]
        return np.asarray(sum(terms[1:], terms[0]))


class Motion:
    """x' = A x + noise of covariance Q."""

    def __init__(self, A: Floats, Q: Floats) -> None:
        self._A, self._Q = A, Q[:, :, None]
        # In order of rows, an upper triangular matrix reads only what it has not yet overwritten.
        self._in_place = not np.tril(A, -1).any() and np.count_nonzero(A) <= FEW * len(A)
        self._terms = [(i, j, float(A[i, j])) for i, j in np.argwhere(np.eye(len(A)) != A).tolist()]

    def move(self, X: Floats, *, lower: bool = False) -> None:
        """X = A X, along the first axis. With `lower`, only X[i, : i + 1] need come out right."""
        if not self._in_place:
            stacked = np.moveaxis(X, 0, -2)
            stacked[...] = self._A @ stacked
            return
        for i, j, weight in self._terms:
            row, other = (X[i, : i + 1], X[j, : i + 1]) if lower else (X[i], X[j])
            if i == j:
                row *= weight
            else:
                row += other if weight == 1 else weight * other

    def spread(self, P: Floats) -> None:
        """P = A P A' + Q, exactly symmetric."""
        self.move(P)
        self.move(P.transpose(1, 0, 2), lower=True)
        P += self._Q
        _mirror(P)


def subtract_outer(P: Floats, h: Floats) -> None:
    """P -= h h'. A row at a time, since the whole product would not fit the cache."""
    for i in range(len(P)):
        row = P[i, i:]
        row -= h[i] * h[i:]
    _mirror(P)


def _mirror(P: Floats) -> None:
    """Copy the upper triangle to the lower."""
    for i in range(len(P) - 1):
        P[i + 1 :, i] = P[i, i + 1 :]


def joseph(P: Floats, k: Floats, c: Floats, r: Floats) -> Floats:
    """(I - k c) P (I - k c)' + k r k', with P's diagonal raised by more than rounding can take away."""
    identity = np.eye(len(c))
    F = identity - k.T[:, :, None] * c
    after = F @ (np.moveaxis(P, -1, 0) * (1 + 4e-16 * len(c) * identity)) @ F.transpose(0, 2, 1)
    return np.asarray(np.moveaxis(after + after.transpose(0, 2, 1), 0, -1) / 2 + k[:, None] * k * r)


def positive(P: Floats) -> Floats:
    """P with the sign of its negative eigenvalues turned, whatever the units of the states."""
    stacked = np.moveaxis(P, -1, 0)
    scale = np.sqrt(np.abs(np.einsum("pii->pi", stacked)) + 1e-280)[:, :, None]
    values, vectors = np.linalg.eigh(stacked / scale / scale.transpose(0, 2, 1))
    S = scale * vectors * np.sqrt(np.abs(values))[:, None]
    return np.asarray(np.einsum("pik,pjk->ijp", S, S))
