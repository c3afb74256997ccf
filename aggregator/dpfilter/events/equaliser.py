"""What the aggregator keeps about a run, and what it asks of G2.

A run is a stretch of consecutive steps through one source's prefilter, from rest at its origin.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk.aliases import Flags, Floats, Ints

Records = NDArray[Any]

FOR_EVER = 2**61  # more steps than any stream has

RUN = np.dtype(
    [
        ("id", "i8"),
        ("origin", "i8"),
        ("last", "i8"),  # the latest step that G2 has taken in
        ("sigma", "f8"),  # the largest that the run has stated
        ("peak", "f8"),  # the largest size of a report
        ("heard", "i8"),  # in a source's newest run: when a new report last came due
        ("floor", "i8"),  # runs of this source with this origin or less have been retired
        ("left", "?"),  # in a source's newest run
        ("parked", "?"),  # the equaliser has booked what the run leaves behind
    ],
    align=True,
)


class Equaliser(Protocol):
    """G2. A run has a row of `memory`, zero at rest, which is linear in its reports.

    A lag is how many steps before the present one something happened.
    """

    width: int  # of a row of memory
    reach: int  # the lag from which a report no longer matters

    def advance(self, steps: int) -> None:
        """Move the present step on."""

    def feed(self, memory: Floats, z: Floats, lags: Ints, sigmas: Floats | None) -> Floats:
        """The memory after each run's row of `z`, whose last step has this lag.

        Without `sigmas`, z corrects steps that were fed before.
        """

    def bridge(self, memory: Floats, z: Floats, steps: int, lags: Ints, sigmas: Floats) -> Floats:
        """Like `feed` with each run's z repeated for many steps, but in bounded time."""

    def resume(self, runs: Records, memory: Floats, rows: Ints, now: int) -> None:
        """Take back what was booked for these runs, which are about to change."""

    def read(self, runs: Records, memory: Floats, live: Flags, now: int) -> tuple[float, float, float]:
        """The estimate, its variance and the misfit.

        Runs that are not `live` are parked: what they leave behind is booked once, so that they
        cost nothing further and their rows may be dropped.
        """

    def fade(self, peaks: Floats, *, reports: bool) -> Ints:
        """The lag from which missing counts, or missing reports, no longer matter to a run of this peak."""

    def state(self) -> dict[str, Floats]: ...

    def load(self, state: dict[str, Floats]) -> None: ...
