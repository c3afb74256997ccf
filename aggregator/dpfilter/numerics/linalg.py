"""Small matrix helpers that need no SciPy, which is slow to load."""

import numpy as np

from dpfilter_sdk.aliases import Floats


def square_root(P: Floats) -> Floats:
    """R with R R' = P, for a P that may be singular."""
    values, vectors = np.linalg.eigh(P)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


def root(P: Floats) -> Floats:
    """A matrix S with S S' = P and no idle columns, accurate whatever the units of the states."""
    scale = np.sqrt(np.maximum(np.diag(P), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(P / safe / safe[:, None])
    keep = values > 1e-15
    return np.ascontiguousarray(scale[:, None] * vectors[:, keep] * np.sqrt(values[keep]))


def block_diagonal(*blocks: Floats) -> Floats:
    out = np.zeros((sum(b.shape[0] for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        out[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return out
