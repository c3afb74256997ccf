"""Private filters, moving averages and running counts of event streams. See docs/guides/events.md."""

from .moments import Moments, fit_moments
from .stream import EventStream

__all__ = ["EventStream", "Moments", "fit_moments"]
