"""From the participants' states to the study's statistic, leaving out those that cannot be believed."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from dpfilter_sdk.aliases import Flags, Floats

from .. import outliers
from .bank import ParticipantBank
from .shared import SharedState

# In units of the fleet's spread:
ODD, ABSURD = 30.0, 1000.0  # distances from its median
VAGUE = 3.0  # the deviation of a participant of whom a jump has left too little known
SAMPLE = 4096  # participants that stand for the fleet in a median


class FleetMean(NamedTuple):
    """The fleet's mean of L x + shared.L c."""

    value: Floats
    covariance: Floats
    outliers_matter: bool  # whether a few odd participants move it by more than its band, or would if counted


def fleet_mean(banks: list[ParticipantBank], shared: SharedState | None) -> FleetMean:
    present = sum([len(bank.roster) for bank in banks])
    counted, (exclusions, pull) = present, _excluded(banks, present)
    totals, owns, loadings = [], [], []
    for bank, excluded in zip(banks, exclusions, strict=True):
        (span, L), arrays = bank.outputs, bank.roster.arrays
        counted -= 0 if excluded is None else int(np.count_nonzero(excluded))
        totals.append(L.dot(_total(arrays["x"][span], excluded)))
        owns.append(L.dot(_total(arrays["P"][span, span], excluded)).dot(L.T))
        if shared:
            loadings.append(L.dot(_total(arrays["U"][span], excluded)))
    value, covariance = reduce(np.add, totals) / counted, reduce(np.add, owns) / counted**2
    if shared:
        loading = reduce(np.add, loadings) / counted + shared.own.L @ shared.Uc
        value, covariance = value + shared.own.L @ shared.c, covariance + loading @ loading.T
    matter = pull is not None and bool(((pull / counted) ** 2 > 4 * np.abs(np.diag(covariance))).any())
    return FleetMean(value, covariance if len(value) == 1 else (covariance + covariance.T) / 2, matter)


def _total(X: Floats, excluded: Flags | None) -> Floats:
    return np.asarray(np.add.reduce(X, -1) if excluded is None else X @ (1.0 - excluded))


def _excluded(banks: list[ParticipantBank], present: int) -> tuple[list[Flags] | list[None], Floats | None]:
    """Whom to leave out, and the sum of the distances from the median of all who are odd or left out.

    Only those who have jumped are looked at, and a distance that the bounds allow is never odd.
    """
    jumped = False
    for bank in banks:
        bank.any_jumped = bank.any_jumped and bool((bank.roster["restarted"] > outliers.NEVER).any())
        jumped |= bank.any_jumped
    if not jumped:
        return [None] * len(banks), None
    centre, spread = _usual(banks, present)
    room = np.max([bank.gate.room for bank in banks], axis=0)[:, None]
    vague, odd, absurd = (np.maximum(spreads * spread, room) for spreads in (VAGUE, ODD, ABSURD))
    excluded, pull = [np.zeros(len(bank.roster), bool) for bank in banks], np.zeros(len(centre))
    for bank, flags in zip(banks, excluded, strict=True):
        L, who = bank.own.L, np.flatnonzero(bank.roster["restarted"] > outliers.NEVER)
        distance = L @ bank.roster["x"][:, who] - centre
        variance = np.einsum("ai,ijp,aj->ap", L, bank.roster["P"][:, :, who], L)
        flags[who] = ((np.abs(distance) > absurd) | (variance > vague**2)).any(axis=0)
        pull += (distance * ((np.abs(distance) > odd) | flags[who])).sum(axis=1)
    if 2 * sum(map(np.count_nonzero, excluded)) > present:  # a majority is the fleet, however it behaves
        return [None] * len(banks), pull
    return excluded, pull


def _usual(banks: list[ParticipantBank], present: int) -> tuple[Floats, Floats]:
    """The median of the participants' L x, where the prior breaks a tie, and their spread, as columns."""
    stride = -(-present // SAMPLE)
    sample = np.hstack([bank.own.L @ bank.roster["x"][:, ::stride] for bank in banks])
    if sample.shape[1] % 2 == 0:
        sample = np.column_stack([sample, banks[0].own.L @ banks[0].own.x0])
    centre = np.median(sample, axis=1, keepdims=True)
    spread = np.max([np.median(np.abs(sample - centre), axis=1), *(b.gate.spread for b in banks)], axis=0)
    return centre, np.where(spread > 0, spread, np.inf)[:, None]
