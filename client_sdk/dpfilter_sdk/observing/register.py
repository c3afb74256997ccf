"""How much a register, such as a meter's running total, has risen with each reading.

What is to be hidden is use. More use at one time raises every later reading, so a rise that depended on the
register's level would show that use again and again. Each rule here therefore looks only at differences
between readings, and leaves nothing to decide for a sound register.

Claim. Take two sound registers that are read at the same times. Each rise is exactly the use since the
reading before, whatever the level and however often it wraps. A register is sound if it never falls or, with
a modulus, if it moves forward by less than a quarter of that between readings.

What is left, for the same fault at the same time in both:

- A reading that is too low, such as 0 or a stale one, rises by nothing, and the next true reading makes up
  for it. Nothing is lost, and the level plays no part, if the low readings do not rise among themselves and
  the last true one is at most MEMORY steps before the next. But use is then reported late. If k steps in a
  row end on such a reading, one step holds use from k + 1. More use in one step still moves one value, by as
  much; a change spread over all of them counts up to sqrt(k + 1) times. No rule can avoid that: a stale
  reading looks exactly like one after no use.
- A reset loses the use since the reading before, which only makes a change smaller. The old level plays no
  part unless the register gets near it again within MEMORY steps.
- Any other fault can make its step's value, and the next MEMORY, depend on the level: a reading that is too
  high, other low ones, a false first reading, and with a modulus a reset. The study's bounds limit those
  values, so such a fault counts as a one-off change of at most their width in each. `Wraps` has one more.
- A habit repeats only where the values do. So each step that a fault touches counts, besides, as a one-off
  change by the part of the habit that it lacks or gains.

Whether a step has a value never depends on any of this. These objects hold true readings, so they must never
get a `repr` that shows them.
"""

import math
from collections import deque

MEMORY = 4  # steps. With more, a register that is reset daily might be back at its old level in time.


class Rises:
    """A rise is measured from the previous level, or from the recent peak if that is nearer.

    After a low reading the register is back near its peak, and after a reset it goes on from the low one.
    Taking the nearer of the two needs no threshold, at which the least change could tip a large one.
    """

    def __init__(self) -> None:
        self._previous: int | None = None
        self._peaks: deque[int] = deque(maxlen=MEMORY)  # of the latest steps that had a reading

    def to(self, level: int, new_step: bool) -> int:
        previous, self._previous = level if self._previous is None else self._previous, level
        peak = max(self._peaks, default=level)
        if new_step:
            self._peaks.append(level)
        self._peaks[-1] = max(self._peaks[-1], level)
        return max(0, min(level - previous, abs(level - peak)))


class Wraps:
    """Counts the turns of a register that wraps, by taking the shorter way round between readings.

    A meter may read 0 while it restarts, and a sound one may land on 0. To believe every 0 would show the
    level at each restart, and to believe none would make a sound register's values depend on its level. So a
    0 is believed until the register has jumped to or from 0 by a quarter turn, which a sound one never does.
    What is left: the first false 0 may be believed, and more only if each came just as the register wrapped.
    After that, a true 0 counts as a reading that is too low, and whether there is one depends on the level.
    So in such a meter, each wrap that lands on exactly 0 counts as a fault of the last kind.
    """

    def __init__(self, modulus: float) -> None:
        self.modulus = modulus
        self._position: float | None = None
        self._turns = 0
        self._zero_waits = self._has_false_zeros = False

    def read(self, reading: float, after_gap: bool = False) -> tuple[int, float]:
        """The whole turns so far, and the position in the turn. A 0 waits until `settle`."""
        position = reading % self.modulus
        if self._position is None or (after_gap and not self._has_false_zeros):
            self._position = position
        before = 0.0 if self._zero_waits else self._position
        jumped = not after_gap and (position - before) % self.modulus >= self.modulus / 4
        self._has_false_zeros |= jumped and 0 in (before, position)
        self._zero_waits = position == 0
        return self._move(self._position if self._zero_waits else position)

    def settle(self) -> tuple[int, float]:
        """As `read`, at the end of a step, when no later reading can tell whether a 0 was true."""
        assert self._position is not None
        return self._move(0.0 if self._zero_waits and not self._has_false_zeros else self._position)

    def _move(self, position: float) -> tuple[int, float]:
        assert self._position is not None
        self._turns += math.floor((self._position - position) / self.modulus + 0.5)
        self._position = position
        return self._turns, position
