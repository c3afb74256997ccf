"""Checks on the arguments that `simulate` and `replay` share."""

import secrets
from collections.abc import Callable

import numpy as np

from dpfilter_sdk import InputError

Progress = Callable[[int, int], None]  # steps done, steps in all


def whole(name: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}")
    return int(value)


def probability(name: str, value: object) -> float:
    if not isinstance(value, int | float | np.integer | np.floating) or not 0 <= value < 1:
        raise InputError(f"{name} must be a probability, at least 0 and below 1, not {value!r}")
    return float(value)


def chosen_seed(seed: int | None) -> int:
    """The caller's seed, or a fresh one that the result records so that it can be repeated."""
    return secrets.randbits(32) if seed is None else whole("seed", seed, 0, 2**64 - 1)
