"""G2 for a running count: the accumulator over G1, as a sum of first-order filters.

A run's total is sum_i w_i s_i, with s_i <- p_i s_i + z. The poles are 1 and the zeros of G1, so
nothing is ill-conditioned, and the variance and long gaps have closed forms.
"""

import math
from fractions import Fraction

import numpy as np

from dpfilter_sdk.aliases import Flags, Floats, Ints
from dpfilter_sdk.mechanisms.prefilter import design_prefilter
from dpfilter_sdk.mechanisms.prefilter_buffers import WEIGHT_BITS, Buffers, residues, square_root_roots
from dpfilter_sdk.study.events import Events

from .equaliser import FOR_EVER, Records

_BLOCK = 4096


class RunningEqualiser:
    reach = FOR_EVER

    def __init__(self, events: Events) -> None:
        prefilter = design_prefilter(events)
        poles, weights = [Fraction(1)], [Fraction(1)]
        if isinstance(prefilter, Buffers):
            roots = square_root_roots()
            poles += [*roots[1::2], Fraction(0)]
            gain = Fraction(sum(prefilter.weights), 2**WEIGHT_BITS)
            weights = [w / gain for w in residues(poles, roots[::2])]
        self._p, self._w = np.array(poles, dtype=float), np.array(weights, dtype=float)
        leaks = np.array([[1 - p * q or math.inf for p in poles] for q in poles], dtype=float)
        self._gram = np.outer(self._w, self._w) / leaks
        self.width = len(poles)
        self._carried = np.zeros(2)  # the total of parked runs, and its variance

    def variances(self, steps: Ints) -> Floats:
        """Of a run's total after n steps of unit noise: sum_ij w_i w_j (1 - (p_i p_j)^n) / (1 - p_i p_j)."""
        q = self._p ** steps[:, None]
        faded = np.einsum("ni,ni->n", np.einsum("nj,ij->ni", q, self._gram), q)
        variances: Floats = self._w[0] ** 2 * steps + self._gram.sum() - faded
        return variances

    def advance(self, steps: int) -> None:
        """A total does not age."""

    def feed(self, memory: Floats, z: Floats, lags: Ints, sigmas: Floats | None) -> Floats:
        for start in range(0, z.shape[1], _BLOCK):
            block = z[:, start : start + _BLOCK]
            powers = self._p ** np.arange(block.shape[1], -1, -1)[:, None]
            memory = memory * powers[0] + np.einsum("nt,ti->ni", block, powers[1:])
        return memory

    def bridge(self, memory: Floats, z: Floats, steps: int, lags: Ints, sigmas: Floats) -> Floats:
        q = self._p**steps
        sums = np.concatenate([[steps], (1 - q[1:]) / (1 - self._p[1:])])
        bridged: Floats = memory * q + z[:, None] * sums
        return bridged

    def resume(self, runs: Records, memory: Floats, rows: Ints, now: int) -> None:
        if (parked := runs["parked"][rows]).any():
            self._park(runs, memory, np.unique(rows[parked]), False)

    def read(self, runs: Records, memory: Floats, live: Flags, now: int) -> tuple[float, float, float]:
        if (changed := live == runs["parked"]).any():
            self._park(runs, memory, np.flatnonzero(changed & live), False)
            self._park(runs, memory, np.flatnonzero(changed & ~live), True)
        total, variance = (self._carried + self._sum(runs, memory, np.flatnonzero(live))).tolist()
        return total, variance, math.nan

    def fade(self, peaks: Floats, *, reports: bool) -> Ints:
        return np.full(len(peaks), FOR_EVER)

    def state(self) -> dict[str, Floats]:
        return {"carried": self._carried.copy()}

    def load(self, state: dict[str, Floats]) -> None:
        self._carried[:] = state["carried"]

    def _park(self, runs: Records, memory: Floats, rows: Ints, parked: bool) -> None:
        runs["parked"][rows] = parked
        self._carried += self._sum(runs, memory, rows) * (1 if parked else -1)

    def _sum(self, runs: Records, memory: Floats, rows: Ints) -> Floats:
        """The total of these runs, and its variance."""
        variances = runs["sigma"][rows] ** 2 * self.variances(runs["last"][rows] - runs["origin"][rows] + 1)
        return np.array([np.einsum("ni,i->n", memory[rows], self._w).sum(), variances.sum()])
