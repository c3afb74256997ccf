"""Every error that dpfilter raises on purpose. None of them ever quotes a true reading."""


class DpfilterError(Exception):
    """The base of every error that dpfilter raises on purpose."""


class InputError(DpfilterError, ValueError):
    """An argument, a reading or a file is not what was expected."""


class StudyError(InputError):
    """A study file is unreadable or invalid."""


class AlreadyReportedError(DpfilterError):
    """The step has been released before. A second noisy value would weaken the guarantee."""


class StateError(DpfilterError):
    """Stored state cannot be used: it is corrupt, locked, closed, full or from another study."""
