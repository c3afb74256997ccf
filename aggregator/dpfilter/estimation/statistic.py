"""From the participants' states to the study's statistic, leaving out those that cannot be believed."""

import numpy as np

from dpfilter_sdk.toml_file import Floats

from . import outliers
from .bank import Bank
from .common import Common
from .roster import Flags


def fleet_mean(banks: list[Bank], common: Common | None) -> tuple[Floats, Floats, int]:
    """The mean of L x + shared.L c, its covariance, and how many participants were left out of it."""
    present = sum(len(bank.roster) for bank in banks)
    outputs = len(banks[0].own.L)
    total, own = np.zeros(outputs), np.zeros((outputs, outputs))
    loading = np.zeros((outputs, banks[0].roster["U"].shape[1]))
    counted = 0
    for bank, doubted in zip(banks, _doubted(banks, present), strict=True):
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
    return value, (covariance + covariance.T) / 2, present - counted


def _total(X: Floats, doubted: Flags | None) -> Floats:
    return np.asarray(X.sum(axis=-1) if doubted is None else X @ (1.0 - doubted))


def _doubted(banks: list[Bank], present: int) -> list[Flags | None]:
    """Those on probation, and those whom a restart has taken absurdly far from the rest."""
    doubted: list[Flags | None] = [None] * len(banks)
    for bank in banks:
        bank.suspects = bank.suspects and outliers.marked(bank.roster.arrays)
    if not any(bank.suspects for bank in banks):
        return doubted
    erratic = sum(np.count_nonzero(bank.roster["probation"]) for bank in banks)
    if 0 < 2 * erratic <= present:  # a majority is the fleet, however it behaves
        doubted = [bank.roster["probation"] > 0 for bank in banks]
    if all(bank.roster["restarted"].max() == outliers.NEVER for bank in banks):
        return doubted
    stride = -(-present // outliers.SAMPLE)
    sample = np.hstack([bank.own.L @ bank.roster["x"][:, ::stride] for bank in banks])
    spread = np.max([bank.screen.spread for bank in banks], axis=0)
    centre, reach = outliers.usual_range(sample, banks[0].own.L @ banks[0].own.x0, spread)
    far, vague = [], []
    for bank in banks:
        L, who = bank.own.L, np.flatnonzero(bank.roster["restarted"] > outliers.NEVER)
        distance = np.abs(L @ bank.roster["x"][:, who] - centre[:, None])
        variance = np.einsum("ai,ijp,aj->ap", L, bank.roster["P"][:, :, who], L)
        far.append(who[(distance > reach[:, None]).any(axis=0)])
        vague.append(who[(variance > reach[:, None] ** 2).any(axis=0)])
    few_vague = 2 * sum(map(len, vague)) <= present
    marked: list[Flags | None] = []
    left = 0
    for bank, before, distant, unsure in zip(banks, doubted, far, vague, strict=True):
        flags = np.zeros(len(bank.roster), bool) if before is None else before.copy()
        flags[distant] = True
        flags[unsure] |= few_vague
        marked.append(flags)
        left += len(flags) - int(np.count_nonzero(flags))
    return marked if left else doubted
