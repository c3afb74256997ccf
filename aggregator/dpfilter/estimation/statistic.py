"""From the participants' states to the study's statistic, leaving out those that cannot be believed."""

from typing import NamedTuple

import numpy as np

from dpfilter_sdk.toml_file import Floats

from . import outliers
from .bank import Bank
from .common import Common
from .roster import Flags

ODD, ABSURD = 30.0, 1000.0  # distances from the fleet's median, in units of its spread
SAMPLE = 4096  # participants that stand for the fleet in a median


class Mean(NamedTuple):
    """The fleet's mean of L x + shared.L c."""

    value: Floats
    covariance: Floats
    left_out: int
    swayed: bool  # whether a few odd participants move it by more than its band


def fleet_mean(banks: list[Bank], common: Common | None) -> Mean:
    present = sum(len(bank.roster) for bank in banks)
    outputs = len(banks[0].own.L)
    total, own = np.zeros(outputs), np.zeros((outputs, outputs))
    loading = np.zeros((outputs, banks[0].roster["U"].shape[1]))
    counted, (doubts, pull) = 0, _doubted(banks, present)
    for bank, doubted in zip(banks, doubts, strict=True):
        span, L = bank.outputs
        x, P, U = bank.roster["x"][span], bank.roster["P"][span, span], bank.roster["U"][span]
        counted += len(bank.roster) - (0 if doubted is None else int(np.count_nonzero(doubted)))
        total += L @ _total(x, doubted)
        own += L @ _total(P, doubted) @ L.T
        if U.size:
            loading += L @ _total(U, doubted)
    value, loading, own = total / counted, loading / counted, own / counted**2
    if common:
        value, loading = value + common.own.L @ common.c, loading + common.own.L @ common.Uc
    covariance = own + loading @ loading.T
    swayed = pull is not None and bool(((pull / counted) ** 2 > 4 * np.abs(np.diag(covariance))).any())
    return Mean(value, (covariance + covariance.T) / 2, present - counted, swayed)


def _total(X: Floats, doubted: Flags | None) -> Floats:
    return np.asarray(X.sum(axis=-1) if doubted is None else X @ (1.0 - doubted))


def _doubted(banks: list[Bank], present: int) -> tuple[list[Flags] | list[None], Floats | None]:
    """Whom to leave out, and the sum of the distances from the median of those who are odd but count.

    Left out are those on probation, and those whom a restart has left vague or absurdly far from the rest.
    """
    for bank in banks:
        bank.suspects = bank.suspects and outliers.marked(bank.roster.arrays)
    if not any(bank.suspects for bank in banks):
        return [None] * len(banks), None
    erratic = _unless_most([bank.roster["probation"] > 0 for bank in banks], present)
    if all(bank.roster["restarted"].max() == outliers.NEVER for bank in banks):
        return erratic, None
    centre, spread = _usual(banks, present)
    room = np.max([bank.screen.room for bank in banks], axis=0)[:, None]
    odd, absurd = np.maximum(ODD * spread, room), np.maximum(ABSURD * spread, room)
    restarts, vague = [], [np.zeros(len(bank.roster), bool) for bank in banks]
    for bank, flags in zip(banks, vague, strict=True):
        L, who = bank.own.L, np.flatnonzero(bank.roster["restarted"] > outliers.NEVER)
        flags[who] = (np.einsum("ai,ijp,aj->ap", L, bank.roster["P"][:, :, who], L) > odd**2).any(axis=0)
        restarts.append((who, L @ bank.roster["x"][:, who] - centre))
    doubted = [one | other for one, other in zip(erratic, _unless_most(vague, present), strict=True)]
    pull = np.zeros(len(centre))
    for flags, (who, distance) in zip(doubted, restarts, strict=True):
        flags[who] |= (np.abs(distance) > absurd).any(axis=0)
        pull += (distance * ((np.abs(distance) > odd) & ~flags[who])).sum(axis=1)
    return erratic if all(flags.all() for flags in doubted) else doubted, pull


def _unless_most(flags: list[Flags], present: int) -> list[Flags]:
    """A majority is the fleet, however it behaves."""
    few = 2 * sum(map(np.count_nonzero, flags)) <= present
    return [each & few for each in flags]


def _usual(banks: list[Bank], present: int) -> tuple[Floats, Floats]:
    """The median of the participants' L x, where the prior breaks a tie, and their spread, as columns."""
    stride = -(-present // SAMPLE)
    sample = np.hstack([bank.own.L @ bank.roster["x"][:, ::stride] for bank in banks])
    if sample.shape[1] % 2 == 0:
        sample = np.column_stack([sample, banks[0].own.L @ banks[0].own.x0])
    centre = np.median(sample, axis=1, keepdims=True)
    spread = np.max([np.median(np.abs(sample - centre), axis=1), *(b.screen.spread for b in banks)], axis=0)
    return centre, np.where(spread > 0, spread, np.inf)[:, None]
