"""The device side of dpfilter: readings go in, and only noisy reports come out."""

from .calibration import noise_multiplier
from .errors import AlreadyReportedError, DpfilterError, InputError, StateError, StudyError
from .outbox import Status
from .participant import Participant
from .study import Study

__all__ = [
    "AlreadyReportedError",
    "DpfilterError",
    "InputError",
    "Participant",
    "StateError",
    "Status",
    "Study",
    "StudyError",
    "noise_multiplier",
]
