"""When to send a report whose step has ended, so that a fleet does not send all at once."""

import random

SHARE = 0.5  # of the grace; the rest is left for the network, retries and a slow clock


class Spread:
    """Each device keeps one random place in a window that opens as a step ends.

    The time follows from the step's number, and not from how long its report took to make.
    """

    def __init__(self, period: float) -> None:
        self._period, self._place = period, random.SystemRandom().random()
        self._delay = 0.0

    def note_grace(self, grace: float) -> None:
        """The aggregator's word moves only the time of sending, and by less than a period."""
        self._delay = self._place * min(SHARE * grace, self._period) if grace > 0 else 0.0

    def pause(self, step: int, now: float) -> float:
        """Seconds to hold a report back. Zero for a step that has not ended, or for a backlog."""
        since_end = now - (step + 1) * self._period
        return self._delay - since_end if 0 <= since_end < self._delay else 0.0
