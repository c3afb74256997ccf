"""A report, and what every device-side mechanism must offer to make one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

MISSING = -(2**63)  # a component that was not read
LARGEST = 2**63 - 1
LAST_STEP = 2**53


@dataclass(frozen=True, slots=True)
class Report:
    """One step's noisy or masked integers: all that ever leaves a device."""

    step: int
    values: tuple[int, ...]
    origin: int = 0  # event studies: the step at which the prefilter last started from rest
    filled: bool = False  # event studies: the app skipped this step, and zero was counted
    proof: bytes = b""  # masked studies with proofs: stored and sent as it is


class Mechanism(ABC):
    """Turns readings into reports. A report's value stands for `value * 2**exponent`."""

    sigma: float  # the standard deviation of the noise; zero in a masked study
    exponent: int

    def place(self, step: int) -> int | None:
        """With lasting noise, the step's place in the cycle: each place has a memory of its own."""
        return None

    @abstractmethod
    def release(
        self, step: int, reading: Sequence[float], memory: bytes, free_since: int
    ) -> tuple[list[Report], bytes]:
        """The reports for `step`, in order, and the new memory. The caller stores both atomically.

        `memory` is what the last call returned, empty at first. Steps from `free_since` to `step`
        have never been released, and only those may be. A bad reading raises `InputError`, whose
        text does not quote it.
        """
