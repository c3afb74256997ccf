"""Keeping only one triangle of symmetric matrices, which are most of a small fleet's checkpoint."""

import math

import numpy as np

from dpfilter_sdk.aliases import Arrays, Floats

SUFFIX = ":triangle"


def _is_symmetric(stack: Floats) -> bool:
    """Bit for bit, so that a restored filter goes on exactly as the saved one would."""
    if stack.ndim != 3 or stack.dtype != np.float64 or not stack.flags.c_contiguous:
        return False
    bits = stack.view(np.int64)
    return np.array_equal(bits, bits.swapaxes(1, 2))


def folded(arrays: Arrays) -> Arrays:
    found = {name: array for name, array in arrays.items() if not _is_symmetric(array)}
    for name in sorted(arrays.keys() - found.keys()):
        found[name + SUFFIX] = arrays[name][:, *np.triu_indices(arrays[name].shape[1])]
    return found


def unfolded(arrays: Arrays) -> Arrays:
    found = {name: array for name, array in arrays.items() if not name.endswith(SUFFIX)}
    for name in sorted(arrays.keys() - found.keys()):
        size = math.isqrt(2 * arrays[name].shape[1])  # a triangle has size (size + 1) / 2 numbers
        stack, (rows, columns) = np.empty((len(arrays[name]), size, size)), np.triu_indices(size)
        stack[:, rows, columns] = stack[:, columns, rows] = arrays[name]
        found[name.removesuffix(SUFFIX)] = stack
    return found
