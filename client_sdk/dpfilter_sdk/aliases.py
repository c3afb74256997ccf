"""Names for the types that every part uses."""

import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Arrays = dict[str, NDArray[Any]]
FilePath = str | os.PathLike[str]
Clock = Callable[[], float]
# A part of a study's fingerprint: its values by study-file key. The key is empty if others decide the value.
Part = dict[str, str | Iterable[float]]
