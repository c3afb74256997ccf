"""The device side of dpfilter: readings go in, and only noisy reports come out."""

from .calibration import noise_multiplier
from .errors import AlreadyReportedError, DpfilterError, InputError, StateError, StudyError
from .study import Study

__all__ = [
    "AlreadyReportedError",
    "DpfilterError",
    "InputError",
    "StateError",
    "Study",
    "StudyError",
    "noise_multiplier",
]
