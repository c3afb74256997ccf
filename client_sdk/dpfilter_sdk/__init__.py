"""The device side of dpfilter: readings go in, and only noisy reports come out."""

from typing import TYPE_CHECKING

from .errors import AlreadyReportedError, DpfilterError, InputError, StateError, StudyError
from .participant import Participant
from .state.outbox import Status
from .study import Study
from .study.calibration import noise_multiplier

if TYPE_CHECKING:
    from .transport.packet import Packet, read_packet
else:

    def __getattr__(name: str) -> object:
        """Only an app that has its own transport loads the code for packets."""
        if name not in ("Packet", "read_packet"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from .transport import packet

        return getattr(packet, name)


__all__ = [
    "AlreadyReportedError",
    "DpfilterError",
    "InputError",
    "Packet",
    "Participant",
    "StateError",
    "Status",
    "Study",
    "StudyError",
    "noise_multiplier",
    "read_packet",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
