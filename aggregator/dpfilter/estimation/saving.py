"""A filter's state as named arrays. The daemon's checkpoints hold them, so they outlive a release."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk import StateError
from dpfilter_sdk.aliases import Arrays

FORMAT = 1


def header(clock: int, moved: int) -> Arrays:
    return {"format": np.array(FORMAT, np.int64), "clock": np.array([clock, moved], np.int64)}


def read_header(state: Mapping[str, NDArray[Any]]) -> tuple[int, int]:
    """The two step counts that `header` was given."""
    if (found := saved(state, "format", ()).item()) != FORMAT:
        raise StateError(f"the filter's saved state has format {found}; this dpfilter reads format {FORMAT}")
    clock, moved = saved(state, "clock", (2,)).tolist()
    return clock, moved


def saved(state: Mapping[str, NDArray[Any]], name: str, shape: tuple[int | None, ...]) -> NDArray[Any]:
    """A copy of one array of a saved state, which must have this shape (None: any length)."""
    array = np.array(state[name], order="C") if name in state else None
    if (
        array is None
        or array.ndim != len(shape)
        or any(want not in (None, have) for want, have in zip(shape, array.shape, strict=True))
    ):
        raise StateError(f"the saved state does not fit this study: {name!r} is missing or has another shape")
    return array


def restore_into(arrays: Arrays, state: Mapping[str, NDArray[Any]]) -> None:
    """Overwrite each of these arrays with the saved one of its name."""
    for name, array in arrays.items():
        array[...] = saved(state, name, array.shape)


def prefixed(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    return {f"{prefix}.{name}": np.array(array) for name, array in arrays.items()}


def section(prefix: str, state: Mapping[str, NDArray[Any]]) -> Arrays:
    return {name[len(prefix) + 1 :]: state[name] for name in state if name.startswith(f"{prefix}.")}
