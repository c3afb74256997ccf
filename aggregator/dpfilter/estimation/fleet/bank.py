"""The Kalman filters of all the participants of one model, run side by side.

Participant i has the state x_i + U_i z + e_i, where e_i has the covariance P_i and is its own, and z
is the standard normal vector of shared factors (`factors`), empty without a shared state. Given z
the participants are independent, so everything here is a textbook filter, with the participant on the
last axis and in chunks that fit the cache.
"""

import math
from typing import NamedTuple

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Flags, Floats

from .. import outliers
from ..batch import LinearForm, Motion, joseph, positive, subtract_outer
from ..dynamics import own_dynamics, transition
from ..misfit import InnovationSums, fresh_misfit
from ..roster import Roster
from ..rows import Sigma
from .factors import FactorUpdate

CHUNK_NUMBERS = 100_000  # of x, P and U together
STIFF = 1e5  # a report that shrinks a variance by more than this gets Joseph's form
TINY = 1e-280


class Innovations(NamedTuple):
    """What one reading says that the filters did not expect. All but Pc and s are 0 without a report."""

    Pc: Floats
    s: Floats  # C P C' + r, the variance given the factors
    weight: Floats  # 1 / sqrt(s)
    e: Floats  # y - C x - H c
    z: Floats  # e over its whole standard deviation
    g: Floats | None  # C U + H Uc, the loading of e on the factors
    vague: bool  # whether the factors outweigh s for anybody


class Shift(NamedTuple):
    """How far one reading of a model's participants lies, for most of them, from its prediction."""

    reports: int
    size: float  # 0 unless that is a surprise


class ParticipantBank:
    def __init__(self, study: Study, name: str) -> None:
        self.model, self.sigma = study.models[name], study.sigma(name)
        self.own = own = own_dynamics(self.model, self.sigma)
        shared_Q = study.shared.B @ study.shared.B.T if study.shared else np.zeros((0, 0))
        self.gate = outliers.Gate.of(self.model, own, shared_Q, self.sigma)
        self._one_step, self._readings = Motion(own.A, own.Q), [LinearForm(c) for c in own.C]
        seen = np.flatnonzero(own.L.any(axis=0)).tolist() or [0]
        span = slice(seen[0], seen[-1] + 1)
        self.outputs = span, own.L[:, span]  # the states that the statistic needs, and their part of L
        self.any_jumped = True  # False only while nobody present has jumped, which saves looking
        self.record = fresh_misfit(len(own.C))
        start = {"x": own.x0, "P": own.P0, "U": np.zeros((len(own.A), 0))}
        self.roster = Roster(start | outliers.no_jumps(len(own.C)))

    def chunks(self) -> list[tuple[slice, Arrays]]:
        n, factors, _ = self.roster["U"].shape
        return self.roster.chunks(max(CHUNK_NUMBERS // (n * (1 + n + factors)), 256))

    def set_factors(self, U: Floats) -> None:
        self.roster.arrays["U"], self.roster.newcomer["U"] = U, np.zeros(U.shape[:2])

    def inherit(self, old: "ParticipantBank", same_states: bool) -> None:
        """Take over the participants of a bank, and what is known of their states if those are the same."""
        self.roster.admit(old.roster["ids"], old.roster["heard"])
        if not same_states or not len(self.roster):
            return
        same_noise = np.array_equal(old.model.B, self.model.B) and np.array_equal(old.model.D, self.model.D)
        n = len(self.own.A if same_noise else self.model.A)
        self.roster["x"][:n], self.roster["U"][:n] = old.roster["x"][:n], old.roster["U"][:n]
        self.roster["P"][:n, :n] = old.roster["P"][:n, :n]
        for name in outliers.no_jumps(0):
            self.roster[name][...] = old.roster[name]

    def predict(self, steps: int) -> None:
        """x = A x, U = A U and P = A P A' + Q, this many times."""
        motion = self._one_step if steps == 1 else Motion(*transition(self.own.A, self.own.Q, steps))
        for _, part in self.chunks():
            x, P, U = part["x"], part["P"], part["U"]
            motion.move(x)
            motion.spread(P)
            if U.size:
                motion.move(U)
            if steps > 1 or self.own.unstable:
                lost = self.own.diverged(x, np.einsum("iip->ip", P) + np.einsum("ifp,ifp->ip", U, U))
                state, who = np.nonzero(lost)
                P[state, :, who] = P[:, state, who] = U[state, :, who] = 0.0
                x[state, who], P[state, state, who] = self.own.x0[state], self.own.unknown

    def shifts(self, y: Floats, sigma: Sigma, c: Floats, Uc: Floats) -> list[Shift]:
        """Test each reading's mean innovation. The median must agree, since a few can move a mean."""
        found, roster = [], self.roster
        for j, (C, H) in enumerate(zip(self._readings, self.model.H, strict=True)):
            used = outliers.possible(self.gate.bounds, j, y[j], sigma)
            count, weights = int(np.count_nonzero(used)), used.astype(float)
            e = (y[j] - C(roster["x"]))[used] - H @ c
            own = weights @ (C(C(roster["P"])) + (sigma**2 + self.own.r[j]))
            shared = self.own.C[j] @ (roster["U"] @ weights) + count * H @ Uc
            limit = outliers.GATE * math.sqrt(abs(own) + shared @ shared)
            size = abs(float(np.median(e))) if abs(e.sum()) > limit else 0.0
            found.append(Shift(count, min(size, outliers.LARGEST) * (2 * count * size > limit)))
        return found

    def update(
        self, y: Floats, sigma: Sigma, step: int, factors: FactorUpdate | None
    ) -> tuple[int, list[InnovationSums]]:
        """Use reports in the roster's order. Returns how many were used, and each reading's sums."""
        reports, tallies = 0, [InnovationSums() for _ in range(len(y))]
        for span, part in self.chunks():
            noise = sigma if isinstance(sigma, float) else sigma[span]
            heard, used = np.isfinite(y[:, span]), []
            for j, tally in enumerate(tallies):
                report = outliers.Measurement(j, y[j, span], noise, heard[j], step)
                used.append(self._use(part, report, tally, factors))
            np.maximum(
                part["heard"], (heard[0] if len(y) == 1 else heard.any(axis=0)) * step, out=part["heard"]
            )
            reports += int(np.count_nonzero(used[0] if len(y) == 1 else np.any(used, axis=0)))
        return reports, tallies

    def _use(
        self, part: Arrays, report: outliers.Measurement, tally: InnovationSums, factors: FactorUpdate | None
    ) -> Flags:
        """Gate one reading of a chunk, and correct the filters by it. Returns whose reports were used."""
        used = outliers.possible(self.gate.bounds, report.j, report.y, report.sigma)
        r = report.sigma**2 + (float(self.own.r[report.j]) + TINY)
        new = self._innovations(part, report, used, r, factors)
        jump, far = (
            outliers.apart(new.e, new.s, new.g, used) if new.g is not None and new.vague else (new.e, None)
        )
        jumped = outliers.surprises(part, report, new.z, self.any_jumped, far)
        tally.add_own(report.heard, used, new.z, jumped)
        if len(jumped):
            self.any_jumped = True
            if self.gate.offset[report.j].any():
                outliers.widen(self.gate, part, report, jumped, jump[jumped])
            elif self.gate.bounds is None:  # only the shared state could follow, and nothing limits the lie
                used[jumped] = False
            new = self._innovations(part, report, used, r, factors)

        # With k = P C' / s: x += k e, U -= k g and P -= k s k'. Each is a multiple of h = k sqrt(s).
        x, P, h = part["x"], part["P"], new.Pc * new.weight
        e, g = (new.z, None) if new.g is None else (new.e * new.weight, new.g * new.weight)
        tally.add_common(e, g)
        x += h * e
        if factors and g is not None:
            factors.add(g, e)
            for U, share in zip(part["U"], h, strict=True):
                U -= share * g
        if new.s.item(new.s.argmax()) <= STIFF * (r if isinstance(r, float) else r.min()):
            subtract_outer(P, h)
        else:
            who = np.flatnonzero((new.s > STIFF * r) & used)
            k, noise = new.Pc[:, who] / new.s[who], np.broadcast_to(r, used.shape)[who]
            after = joseph(P[:, :, who], k, self.own.C[report.j], noise)
            subtract_outer(P, h)
            broken = (np.einsum("iip->ip", after) < 0).any(axis=0)  # by rounding, after a very long gap
            if broken.any():
                after[:, :, broken] = positive(after[:, :, broken])
            P[:, :, who] = after
        return used

    def _innovations(
        self,
        part: Arrays,
        report: outliers.Measurement,
        used: Flags,
        r: Floats | float,
        factors: FactorUpdate | None,
    ) -> Innovations:
        C, H = self._readings[report.j], self.model.H[report.j]
        Pc = C(part["P"])
        s = np.abs(C(Pc))
        s += r
        e, g = report.y - C(part["x"]), None
        if factors:
            e -= H @ factors.c
            g = C(part["U"]) + (H @ factors.Uc)[:, None]
            shared = np.einsum("fp,fp->p", g, g)
            np.maximum(s, 1e-28 * shared, out=s)
        bits = e.view(np.int64)
        bits *= used  # clears NaN too, which a product of floats would not, and has no branch to mispredict
        weight = np.sqrt(s)
        np.divide(used, weight, out=weight)
        if g is None:
            return Innovations(Pc, s, weight, e, e * weight, None, False)
        return Innovations(Pc, s, weight, e, e / np.sqrt(s + shared), g, bool((shared > s).any()))
