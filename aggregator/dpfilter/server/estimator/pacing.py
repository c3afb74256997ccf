"""When the next checkpoint is worth its cost."""

import math
import time

EVERY = 10.0  # seconds at least; and checkpoints never take more than a twentieth of the time
LARGE = 1 << 18  # bytes
RECOVERY = 1.0  # seconds of steps that a standby may have to repeat


class Pacing:
    """A large checkpoint waits until it saves a recovery much, or for `longest`."""

    def __init__(self, longest: float, size: int, every: float = math.inf) -> None:
        self._longest, self._every = longest, min(EVERY, every)
        self.saved(time.monotonic(), size)

    def count(self, read: int = 0, seconds: float = 0.0) -> None:
        """Add bytes of the journal, and time spent on steps, that no checkpoint covers yet."""
        self._read += read
        self._seconds += seconds

    @property
    def due(self) -> bool:
        now = time.monotonic()
        worth = self._size < LARGE or self._read >= self._size or self._seconds >= RECOVERY
        return now > self._earliest and (worth or now > self._latest)

    def hurry(self) -> None:
        self._earliest = self._latest = 0.0

    def tried(self) -> None:
        self._earliest = time.monotonic() + self._every

    def saved(self, began: float, size: int) -> None:
        self._size, self._read, self._seconds = size, 0, 0.0
        self._earliest = began + max(self._every, 20 * (time.monotonic() - began))
        self._latest = began + self._longest
