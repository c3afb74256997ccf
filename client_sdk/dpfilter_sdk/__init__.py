"""The device side of dpfilter: readings go in, and only noisy reports come out."""

from .delivery.outbox import Status
from .delivery.packet import Packet, read_packet
from .errors import AlreadyReportedError, DpfilterError, InputError, StateError, StudyError
from .participant import Participant
from .study import Study
from .study.calibration import noise_multiplier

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
