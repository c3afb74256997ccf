"""The `[events]` table of a study. docs/guides/events.md describes its keys."""

import math
from collections import deque
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..aliases import Floats, Part
from ..errors import InputError
from ..toml_file import Table

MECHANISMS = ("input", "input-laplace", "zfe", "mmse")
MAX_COUNT = 10**9
MAX_RHO = 10**9
MAX_WINDOW = 10_000
MAX_HORIZON = 10**9
MAX_NUMERATOR = 4096
MAX_DENOMINATOR = 17
MAX_DURATION = 2**19  # the steps within which a filter's impulse response must die away
MAX_LAGS = 512
TAPS_RANGE = (128, 16_384)
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Events:
    """What an event study publishes, and by which mechanism.

    The filter G is b / a in powers of 1/z. A running count has a horizon instead.
    """

    mechanism: str
    b: tuple[float, ...] = ()
    a: tuple[float, ...] = ()
    horizon: int | None = None
    rho: float = 1.0  # how many events are hidden
    detector: bool = False
    mean: float | None = None  # E[u_t] of one source
    autocorrelation: tuple[float, ...] = ()  # E[u_t u_(t+k)] for k = 0, 1, ...

    @property
    def shaped(self) -> bool:
        """Whether the device runs a prefilter. `zfe` and `mmse` differ only on the aggregator."""
        return self.mechanism in ("zfe", "mmse")

    @property
    def max_count(self) -> int:
        return 1 if self.detector else MAX_COUNT

    @property
    def g(self) -> Floats:
        """The impulse response of G, as far as it is not negligible. Not for a running count."""
        g = _impulse_response(self.b, self.a)
        assert g is not None
        return g

    @property
    def taps(self) -> int:
        """The length of the prefilter: a power of two that is long beside the bulk of g, and its tail."""
        if self.horizon or not self.shaped:
            return 1
        squares = np.cumsum(self.g * self.g)
        bulk, tail = (int(np.searchsorted(squares, share * squares[-1])) + 1 for share in (0.9, 0.999))
        return min(max(1 << (max(10 * bulk, 3 * tail) - 1).bit_length(), TAPS_RANGE[0]), TAPS_RANGE[1])

    def whole_count(self, count: float) -> int | None:
        """A count as an integer, or None for NaN: a step that was not counted.

        One that is too large is clipped. Refusing it would show as a skipped step, and so give an event away.
        """
        if count != count:
            return None
        if not 0 <= count < math.inf or count != int(count):
            raise InputError("a count must be a whole number (an integer), from 0 on")
        return min(int(count), self.max_count)

    def obstacle(self, mechanism: str) -> str | None:
        """Why this filter cannot be run by `mechanism`, if it cannot."""
        if mechanism == "mmse" and self.horizon:
            return "mmse needs a stable filter, which a running count is not"
        if mechanism == "mmse" and self.mean is None:
            return "mmse needs the public moments of the counts, in events.mean and events.autocorrelation"
        return None

    def fingerprint_parts(self) -> list[Part]:
        """The parts that the device uses."""
        average = self.a == (len(self.b),) and set(self.b) == {1.0}
        b, a = ("events.moving_average", "") if average else ("events.filter.b", "events.filter.a")
        return [
            {"events.mechanism": "zfe" if self.shaped else self.mechanism},
            {
                "events.rho": [self.rho],
                "events.detector": [self.max_count],
                "events.running_count": [self.horizon or 0],
                "": [self.taps],
            },
            {b: self.b},
            {a: self.a},
        ]


def parse_events(table: Table) -> Events:
    mechanism = table.choice("mechanism", MECHANISMS, "zfe")
    kinds = [key for key in ("filter", "moving_average", "running_count") if key in table]
    if len(kinds) != 1:
        table.fail(
            kinds[1] if kinds else "filter", "expected exactly one of filter, moving_average, running_count"
        )
    b: tuple[float, ...] = ()
    a: tuple[float, ...] = ()
    horizon = None
    if "filter" in kinds:
        b, a = _filter(table.table("filter"))
    elif "moving_average" in kinds:
        window = table.integer("moving_average", 1, MAX_WINDOW)
        b, a = (1.0,) * window, (float(window),)
    else:
        horizon = table.integer("running_count", 1, MAX_HORIZON)
    mean, autocorrelation = _statistics(table)
    rho, detector = table.number("rho", 1, MAX_RHO, 1.0), table.flag("detector", False)
    table.finish()
    events = Events(mechanism, b, a, horizon, rho, detector, mean, autocorrelation)
    if reason := events.obstacle(mechanism):
        table.fail("mechanism", reason)
    if detector and events.shaped:
        table.fail("detector", "needs the mechanism 'input' or 'input-laplace'")
    if detector and horizon:
        table.fail("detector", "its bias would add up without bound in a running count")
    if detector and mean is not None and mean > 1:
        table.fail("mean", f"the detector's counts are 0 or 1, so expected at most 1, not {mean:g}")
    return events


def _numbers(table: Table, key: str, most: int, default: Floats | None = None) -> tuple[float, ...]:
    numbers = table.array(key, (None,), default)
    if len(numbers) > most:
        table.fail(key, f"expected at most {most} numbers, not {len(numbers)}")
    return tuple(numbers.tolist())


def _filter(table: Table) -> tuple[tuple[float, ...], tuple[float, ...]]:
    b, a = _numbers(table, "b", MAX_NUMERATOR), _numbers(table, "a", MAX_DENOMINATOR, np.ones(1))
    table.finish()
    if a[0] == 0:
        table.fail("a", "the first coefficient must not be zero")
    if not 1e-30 <= max(map(abs, b)) / abs(a[0]) <= 1e30:
        table.fail("b", "expected a largest coefficient between 1e-30 and 1e30 times the first of `a`")
    if _impulse_response(b, a) is None:
        table.fail(
            "a",
            f"expected a stable filter, whose response dies away within {MAX_DURATION:,} steps; "
            "for a total, use running_count",
        )
    return b, a


def _statistics(table: Table) -> tuple[float | None, tuple[float, ...]]:
    if "mean" not in table and "autocorrelation" not in table:
        return None, ()
    mean, R = table.number("mean", 0, MAX_COUNT), _numbers(table, "autocorrelation", MAX_LAGS + 1)
    r, lags = np.array(R) - mean * mean, np.arange(len(R))
    if not 0 < r[0] <= MAX_COUNT**2 or np.linalg.eigvalsh(r[abs(lags[:, None] - lags)])[0] <= 1e-9 * r[0]:
        table.fail(
            "autocorrelation",
            "expected E[u(t) u(t+k)] for k = 0, 1, ...: less the squared mean, it must be positive definite",
        )
    return mean, R


@lru_cache(maxsize=8)
def _impulse_response(b: tuple[float, ...], a: tuple[float, ...]) -> Floats | None:
    """g_t = (b_t - a_1 g_(t-1) - a_2 g_(t-2) - ...) / a_0, or None if it does not die away.

    Plain doubles in a fixed order give the same bits, and so the same length, on every machine.
    """
    g: list[float] = []
    recent = deque([0.0] * (len(a) - 1), len(a) - 1)
    feedback, peak, length = a[1:], 0.0, 0
    for t in range(MAX_DURATION):
        value = b[t] if t < len(b) else 0.0
        for coefficient, earlier in zip(feedback, recent, strict=True):
            value -= coefficient * earlier
        value /= a[0]
        if not abs(value) < 1e60:
            return None
        g.append(value)
        recent.appendleft(value)
        if abs(value) > _NEGLIGIBLE * peak:
            peak, length = max(peak, abs(value)), t + 1
        elif t >= len(b) and t >= length + len(a):
            response = np.array(g[:length])
            response.flags.writeable = False
            return response
    return None
