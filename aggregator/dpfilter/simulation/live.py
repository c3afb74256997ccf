"""What `replay` needs of a live run. The command supplies one, since this package knows no server."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats, Ints

from ..kinds.base import SimulatedMechanism
from ..results.estimate import Estimate
from .checks import Progress


@dataclass(frozen=True, eq=False)
class LiveResult:
    estimates: Sequence[Estimate]  # one for each step, with its groups
    noisy: Floats  # the reports as stored, laid out like the readings
    reports: int  # how many were stored


class RunLive(Protocol):
    def __call__(
        self,
        study: Study,
        values: Floats,
        *,
        first_step: int,
        model: str | None,
        masked: bool,
        progress: Progress | None,
        groups: Ints | None = None,
    ) -> LiveResult:
        """Carry readings (steps, participants, readings) through real participants and daemons.

        `groups` has each participant's place in the study's groups, or -1 for none.
        """


def check_live(live: object, mechanism: SimulatedMechanism) -> None:
    if not callable(live):
        raise InputError("live takes the function that runs the daemon; `dpfilter replay --live` supplies it")
    if not mechanism.live:
        raise InputError(
            f"{mechanism.name!r} cannot run live: the daemon runs only the mechanisms that hide "
            "true readings from it; leave out --live"
        )
