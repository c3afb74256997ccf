"""Which of the invite's addresses to try next, and when."""

import random
import time
from collections.abc import Sequence

# The first and the longest pause in an outage, in seconds. Trying costs little, and it may end any moment.
OUTAGE = (0.05, 3.0)
# The first pause after a refusal or a failed TLS handshake. Each try costs kilobytes, and the cause lasts.
FIRST_AFTER_REFUSAL = 4.0

_jitter = random.SystemRandom().uniform  # leaves the host's generators alone


class Backoff:
    """Exponential backoff for each address, so that one which refuses does not delay the others."""

    def __init__(self, addresses: Sequence[str], max_backoff: float) -> None:
        self._max_backoff = max_backoff
        self._due = dict.fromkeys(addresses, 0.0)  # by the monotonic clock
        self._pauses: dict[tuple[str, bool], float] = {}

    def next(self) -> tuple[str, float]:
        """An address, and the seconds to wait before trying it."""
        address = min(self._due, key=self._due.__getitem__)
        return address, self._due[address] - time.monotonic()

    def failed(self, address: str, refused: bool) -> None:
        first, longest = (FIRST_AFTER_REFUSAL, self._max_backoff) if refused else OUTAGE
        pause = min(max(first, 2 * self._pauses.get((address, refused), 0.0)), longest)
        self._pauses[address, refused] = pause
        self._due[address] = time.monotonic() + _jitter(pause / 2, pause)

    def succeeded(self, address: str) -> None:
        for refused in (False, True):
            self._pauses.pop((address, refused), None)
