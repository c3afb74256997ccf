"""The Kalman filters of all the participants of one model, run side by side.

Participant i has the state x_i + U_i z + e_i, where e_i has the covariance P_i and is its own, and z
is the standard normal vector of shared factors (`factors`), empty without a shared state. Given z
the participants are independent, so everything here is a textbook filter, with the participant on the
last axis and in chunks that fit the cache.
"""

from collections.abc import Iterator

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.toml_file import Floats

from . import outliers
from .dynamics import joseph, own_dynamics, transition
from .factors import Evidence
from .misfit import Tally, fresh_record
from .roster import Arrays, Flags, Ints, Roster
from .rows import Rows

CHUNK_NUMBERS = 100_000  # of x, P and U together
STIFF = 1e5  # a report that shrinks a variance by more than this gets Joseph's form
TINY = 1e-280


class Bank:
    def __init__(self, study: Study, name: str) -> None:
        self.model, self.sigma = study.models[name], study.sigma(name)
        self.own = own = own_dynamics(self.model, self.sigma)
        shared_Q = study.shared.B @ study.shared.B.T if study.shared else np.zeros((0, 0))
        self.screen = outliers.Screen.of(self.model, own, shared_Q, self.sigma)
        self.record = fresh_record(len(own.C))
        start = {"x": own.x0, "P": own.P0, "U": np.zeros((len(own.A), 0))}
        self.roster = Roster(start | outliers.clean_record(len(own.C)))

    def chunks(self) -> Iterator[tuple[slice, Arrays]]:
        n, factors, _ = self.roster["U"].shape
        return self.roster.chunks(max(CHUNK_NUMBERS // (n * (1 + n + factors)), 256))

    def set_factors(self, U: Floats) -> None:
        self.roster.arrays["U"], self.roster.newcomer["U"] = U, np.zeros(U.shape[:2])

    def inherit(self, old: "Bank", same_states: bool) -> None:
        """Take over the participants of a bank, and what is known of their states if those are the same."""
        self.roster.admit(old.roster["ids"], 0)
        self.roster["heard"][:] = old.roster["heard"]
        if not same_states:
            return
        same_noise = np.array_equal(old.model.B, self.model.B) and np.array_equal(old.model.D, self.model.D)
        n = len(self.own.A if same_noise else self.model.A)
        self.roster["x"][:n], self.roster["U"][:n] = old.roster["x"][:n], old.roster["U"][:n]
        self.roster["P"][:n, :n] = old.roster["P"][:n, :n]
        for name in outliers.clean_record(0):
            self.roster[name][...] = old.roster[name]

    def seat(self, rows: Rows, step: int) -> tuple[Floats, Floats | float]:
        """Admit newcomers. Returns the reports and sigmas in the roster's order."""
        roster, count = self.roster, rows.y.shape[1]
        known = roster["ids"]
        if count == len(known) and (
            not count or (known[0] == 0 and known[-1] == count - 1)
            if rows.ids is None
            else (known == rows.ids).all()
        ):
            return rows.y, rows.sigma
        ids = np.arange(count) if rows.ids is None else rows.ids
        places, found = roster.find(ids)
        new = ~found & np.isfinite(rows.y).any(axis=0)
        if new.any():
            roster.admit(ids[new], step)
            places += np.cumsum(new) - new
        chosen = np.flatnonzero(found | new)
        places = places[chosen]
        y = np.full((len(rows.y), len(roster)), np.nan)
        for seated, given in zip(y, rows.y, strict=True):
            seated[places] = given[chosen]
        if isinstance(rows.sigma, float):
            return y, rows.sigma
        sigma = np.full(len(roster), self.sigma)
        sigma[places] = rows.sigma[chosen]
        return y, sigma

    def predict(self, part: Arrays, steps: int, motion: tuple[Floats, Floats]) -> None:
        """x = A x, U = A U and P = A P A' + Q, for the `motion` (A, Q) over this many steps."""
        A, Q = motion
        x, P, U = part["x"], part["P"], part["U"]
        x[...] = A @ x
        if U.size:
            U[...] = (A @ U.transpose(1, 0, 2)).transpose(1, 0, 2)
        np.matmul(A, (A @ P).transpose(1, 0, 2), out=P)
        P += Q[:, :, None]
        for i in range(len(A) - 1):
            P[i + 1 :, i] = P[i, i + 1 :]
        if steps > 1 or self.own.unstable:
            self._cap(part)

    def motion(self, steps: int) -> tuple[Floats, Floats]:
        return transition(self.own.A, self.own.Q, steps)

    def _cap(self, part: Arrays) -> None:
        x, P, U = part["x"], part["P"], part["U"]
        lost = self.own.lost(x, np.einsum("iip->ip", P) + np.einsum("ifp,ifp->ip", U, U))
        if lost.any():
            state, who = np.nonzero(lost)
            P[state, :, who] = P[:, state, who] = U[state, :, who] = 0.0
            x[state, who], P[state, state, who] = self.own.x0[state], self.own.unknown

    def update(
        self,
        part: Arrays,
        j: int,
        y: Floats,
        sigma: Floats | float,
        step: int,
        tally: Tally,
        evidence: Evidence | None,
    ) -> tuple[Flags, Flags]:
        """Use reading j, given the shared factors. Returns who reported it, and whose report was used.

        With e = y - C x - H c, s = C P C' + r, g = C U + H Uc and k = P C' / s:
        x += k e, U -= k g and P -= k s k'. What e says about the factors goes to `evidence`.
        """
        x, P, U, c = part["x"], part["P"], part["U"], self.own.C[j]
        r = sigma * sigma + (self.own.r[j] + TINY)
        heard = np.isfinite(y)
        e = y - c @ x
        Pc, s = _spread(P, c, r)
        if evidence:
            e -= self.model.H[j] @ evidence.c
            g = np.tensordot(c, U, 1) + (self.model.H[j] @ evidence.Uc)[:, None]
            common = np.einsum("fp,fp->p", g, g)
            np.maximum(s, 1e-20 * common, out=s)
            evidence.remember(self.model.name, j, e[heard])
        missing = np.flatnonzero(~heard)
        e[missing] = 0.0
        w = 1.0 / s
        w[missing] = 0.0
        z = e * np.sqrt(w)
        z[missing] = 0.0
        scaled = z
        if evidence:
            z = e / np.sqrt(s + common)

        drift = part["drift"][j]
        drift *= outliers.DRIFT_MEMORY
        drift += z
        squares, used = float(z @ z), heard
        wrong = None
        if self.screen.bounds is not None:
            wrong = outliers.impossible(self.screen, j, y, sigma) & heard
        if evidence and (common > s).any():
            far = outliers.apart(e, s, g, heard)
            wrong = far if wrong is None else wrong | far
        calm = _within(z, outliers.GATE) and _within(drift, outliers.DRIFT_GATE)
        rejected = jumped = missing[:0]
        if not calm or (wrong is not None and wrong.any()):
            rejected, jumped = self._screen(part, j, y, sigma, z, heard, wrong)
            outliers.restart(self.screen, part, j, jumped, e[jumped], step)
            if len(jumped):
                Pc[:, jumped], s[jumped] = _spread(
                    P[:, :, jumped], c, r if np.ndim(r) == 0 else np.asarray(r)[jumped]
                )
                w[jumped] = 1.0 / s[jumped]
                # A reading that no state of its own can explain stays refused.
                hopeless = ~(e[jumped] ** 2 * w[jumped] <= outliers.GATE**2)
                rejected, jumped = np.concatenate([rejected, jumped[hopeless]]), jumped[~hopeless]
            e[rejected] = w[rejected] = z[rejected] = scaled[rejected] = z[jumped] = scaled[jumped] = 0.0
            used = heard.copy()
            used[rejected] = False
            squares = float(z @ z)
        elif part["strikes"][j].any() or part["probation"].any():
            outliers.forgive(part, j, heard)
        tally.count += len(y) - len(missing) - len(rejected) - len(jumped)
        tally.rejected += len(rejected) + len(jumped)
        tally.squares += squares
        tally.total += float(scaled.sum())

        k = Pc * w
        x += k * e
        if evidence:
            U -= k[:, None] * g
            weight = np.sqrt(w)
            g *= weight
            tally.loading = tally.loading + g.sum(axis=1) - g[:, jumped].sum(axis=1)
            evidence.add(g, e * weight)
        stiff = np.flatnonzero((s > STIFF * r) & used) if s.max() > STIFF * np.min(r) else missing[:0]
        before = P[:, :, stiff]
        for i in range(len(c)):
            P[i] -= k[i] * Pc
        if len(stiff):
            P[:, :, stiff] = joseph(before, k[:, stiff], c, np.broadcast_to(r, s.shape)[stiff])
        return heard, used

    def _screen(
        self,
        part: Arrays,
        j: int,
        y: Floats,
        sigma: Floats | float,
        z: Floats,
        heard: Flags,
        wrong: Flags | None,
    ) -> tuple[Ints, Ints]:
        """Whose reports to refuse, and whose filters to restart. Without privacy noise: nobody's."""
        drift, sigma = part["drift"][j], np.broadcast_to(sigma, y.shape)
        surprising = ~(np.abs(z) <= outliers.GATE)
        if wrong is not None:
            surprising |= wrong
        exempt = (sigma == 0) & (np.abs(y) <= outliers.LARGEST)
        drift[surprising | exempt] = 0.0
        surprising &= ~exempt
        outliers.forgive(part, j, heard & ~surprising)
        who = np.flatnonzero(surprising)
        jump = outliers.strike(self.screen, part, j, who, y[who], sigma[who])
        return who[~jump], np.concatenate([who[jump], np.flatnonzero(np.abs(drift) > outliers.DRIFT_GATE)])


def _within(x: Floats, limit: float) -> bool:
    return bool(x.max() <= limit and x.min() >= -limit)


def _spread(P: Floats, c: Floats, r: Floats | float) -> tuple[Floats, Floats]:
    """P c', and the innovation's variance c P c' + r."""
    Pc = (c @ P.reshape(len(c), -1)).reshape(len(c), -1) if P.flags.c_contiguous else c @ P
    s = c @ Pc
    np.maximum(s, 0.0, out=s)
    s += r
    return Pc, s
