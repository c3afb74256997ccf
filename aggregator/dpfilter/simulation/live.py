"""What `replay` needs of a live run. The command supplies one, since this package knows no server."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import tomli_w

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.toml_file import Floats

from ..estimate import Estimate
from .checks import Progress
from .mechanisms import Mechanism


@dataclass(frozen=True, eq=False)
class Delivery:
    estimates: Sequence[Estimate]  # one for each step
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
    ) -> Delivery:
        """Carry readings (steps, participants, readings) through real participants and daemons."""


def check_live(live: object, mechanism: Mechanism) -> None:
    if not callable(live):
        raise InputError("live takes the function that runs the daemon; `dpfilter replay --live` supplies it")
    if not mechanism.live:
        raise InputError(
            f"{mechanism.name!r} cannot run live: the daemon runs only the mechanisms that hide "
            "true readings from it; leave out --live"
        )


def live_study(study: Study, mechanism: Mechanism) -> Study:
    """The study whose devices run this mechanism. A masked run adds its own helper later."""
    if study.events:
        from ..events.errors import with_mechanism  # only event studies pay for scipy.signal

        return with_mechanism(study, mechanism.name)
    if study.helper and mechanism.name != "masked":
        document = tomllib.loads(study.text.removeprefix("\ufeff"))
        del document["helper"], document["privacy"]["trust"]
        return Study.loads(tomli_w.dumps(document))
    return study
