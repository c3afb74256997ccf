"""Every error that dpfilter raises on purpose. None of them ever quotes a true reading."""


def one_line(text: str) -> str:
    """Somebody else's message, made short and safe for a log or a terminal."""
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())[:300]


class DpfilterError(Exception):
    """The base of every error that dpfilter raises on purpose."""


class InputError(DpfilterError, ValueError):
    """An argument, a reading or a file is not what was expected."""


class StudyError(InputError):
    """A study file is unreadable or invalid."""


class AlreadyReportedError(DpfilterError):
    """The step was reported before. A second noisy value for it would weaken the guarantee."""


class StateError(DpfilterError):
    """Stored state cannot be used, such as when it is corrupt, in use, closed or from another study."""
