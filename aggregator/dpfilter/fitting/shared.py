"""What the fleet has in common: a wandering level, short-term movement and the season's harmonics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from dpfilter_sdk.aliases import Floats, Ints

from .likelihood import Window, deviance, windows
from .own import Own
from .parts import Part, cycle, first_order, second_order, second_order_correlation, walk

PLAIN_STATES = 4  # those of a shared part with no season
MAX_HARMONICS = 12  # each costs the filter two more columns for every participant
MAX_SEASON = 20_000

_HIGHEST_HARMONIC = 100
_EVIDENCE = 2.0  # the log likelihood that a harmonic must gain: Akaike's price of two parameters
_SHAPES = 4  # the parameters that are not variances come first
_PLAIN = 3  # then the variances of level, swing and ripple, and then the harmonics'
_LOG_VARIANCES = (math.log(1e-8), math.log(1e3))
# Another week may be livelier than the sample, and a band that is too narrow does more harm than one that
# is too wide. Near its optimum the filter's error hardly depends on these variances.
ALLOWANCE = 1.2
TREND_STEPS = 5.0  # the level may move, in one step, as far as the sample's trend goes in this many
_UNKNOWN_LEVEL = 100.0  # a variance so large that the sample's own level carries no weight


@dataclass(frozen=True, eq=False)
class Family:
    """Autocovariances of the shared part, by a vector of unconstrained parameters:

    atanh of the ripple's phi, atanh of the swing's two partial autocorrelations, the log of the
    season's memory in steps, and then the log of each variance. The level's variance is what it
    gains over the whole sample.
    """

    steps: int
    season: float
    harmonics: tuple[int, ...]

    def shapes(self, theta: Floats) -> Floats:
        """Each part's autocovariance per unit of its variance: (parts, lags)."""
        lags = np.arange(self.steps)
        phi, r1, r2 = np.tanh(theta[:3])
        # A random walk's changes have the covariance of this falling line.
        plain = [1 - lags / (2 * self.steps), second_order_correlation(r1, r2, self.steps), phi**lags]
        cycles = np.cos(2 * np.pi / self.season * np.outer(self.harmonics, lags))
        return np.vstack([*plain, cycles * np.exp(-lags / np.exp(theta[3]))])

    def autocovariance(self, theta: Floats) -> Floats:
        return np.asarray(_UNKNOWN_LEVEL + np.exp(theta[_SHAPES:]) @ self.shapes(theta))

    def bounds(self) -> list[tuple[float, float]]:
        memory = (math.log(2 * self.season), math.log(100 * self.season))
        return [
            (0.0, 1.5),
            (0.0, 6.0),
            (-4.0, 1.5),
            memory,
            *[_LOG_VARIANCES] * (_PLAIN + len(self.harmonics)),
        ]


def fit_shared(values: Floats, own: Own, season: float | None, most_harmonics: int) -> list[Part]:
    """The parts that best explain the mean of `values` (steps, participants), once `own` is allowed for."""
    seen = np.flatnonzero(~np.isnan(values).all(axis=1))
    # The latest steps are enough, and bound the cost.
    start = seen[np.searchsorted(seen, seen[-1] - max(MAX_SEASON, 4 * (season or 0)))]
    values = values[min(start, seen[-min(len(seen), 8)]) : seen[-1] + 1]
    steps = np.flatnonzero(~np.isnan(values).all(axis=1))
    mean = np.nanmean(values[steps], axis=1)
    centre = float(mean.mean())
    scale = math.sqrt(mean.var() + own.variance * len(steps) / (~np.isnan(values)).sum())
    data = windows(values, own, centre, scale)

    strengths, rest = _strongest(steps, (mean - centre) / scale, season, 2 * most_harmonics)
    family = Family(len(values), season or 2.0, tuple(strengths))
    starts = _starts(family, rest, list(strengths.values()))
    theta = min((_optimise(family, data, start) for start in starts), key=lambda result: result[0])[1]
    if family.harmonics:
        family, theta = _pruned(family, data, theta, most_harmonics)
        theta = _optimise(family, data, theta)[1]

    phi, r1, r2 = np.tanh(theta[:3])
    widened = (ALLOWANCE * scale) ** 2
    level, swing, ripple, *cycles = np.exp(theta[_SHAPES:]) * widened
    # A fleet that grew in the sample tends to grow faster after it, and a level that lags is a bias.
    trend = np.polyfit(steps, mean, 1)[0]
    drift = level / family.steps + (TREND_STEPS * trend) ** 2
    # The study may start in another month, at quite another level.
    spread = math.sqrt(scale**2 + own.variance)
    doubt = min(max(abs(centre), 3 * spread), 100 * spread)
    damping = math.exp(-math.exp(-theta[3]))
    return [
        walk("level", centre, doubt**2, drift, f"wanders by {math.sqrt(drift):.3g} a step"),
        second_order("swing", swing, r1, r2),
        first_order("ripple", ripple, phi),
        *(
            # A very regular cycle is fitted a small variance, to wander little; it starts at full size.
            cycle(f"season{k}", variance, family.season / k, damping, max(variance, strengths[k] * widened))
            for k, variance in sorted(zip(family.harmonics, cycles, strict=True))
        ),
    ]


def _strongest(
    steps: Ints, mean: Floats, season: float | None, count: int
) -> tuple[dict[int, float], Floats]:
    """The harmonics that explain most variance, with that variance, and what they leave of the mean."""
    if not season or not count:
        return {}, mean
    k = np.arange(1, min(int(season / 2), _HIGHEST_HARMONIC, len(steps) // 4) + 1)
    angles = 2 * np.pi / season * np.outer(steps, k)
    X = np.hstack([np.cos(angles), np.sin(angles)])
    # The ridge keeps apart harmonics that the gaps in a sample make look alike.
    beta = np.linalg.solve(X.T @ X + 0.01 * len(steps) * np.eye(X.shape[1]), X.T @ mean)
    power = (beta.reshape(2, -1) ** 2).sum(axis=0) / 2
    return {int(k[i]): float(power[i]) for i in np.argsort(-power)[:count]}, mean - X @ beta


def _starts(family: Family, rest: Floats, strengths: Sequence[float]) -> list[Floats]:
    """The likelihood has local optima: start from a slow, rough swing, and from a smooth one."""
    variance = max(float(rest.var()), 1e-6)
    r1 = float(np.clip(1 - np.mean(np.diff(rest) ** 2) / (2 * variance), 0.5, 0.9999))
    variances = np.log([0.3 * variance, 0.6 * variance, 0.1 * variance, *np.maximum(strengths, 1e-8)])
    memory = math.log(20 * family.season)
    return [
        np.array([0.3, math.atanh(max(r1, 0.95)), 0.0, memory, *variances]),
        np.array([1.0, math.atanh(r1), -1.0, memory, *variances]),
    ]


def _optimise(family: Family, data: list[Window], start: Floats) -> tuple[float, Floats]:
    """Penalised maximum likelihood.

    A short sample often makes a variance look like zero, and a band that believed it would be too
    narrow. So each plain part has a prior density proportional to its standard deviation, which keeps
    the estimate about one standard error above zero, and matters little where the sample is clear.
    """

    def objective(theta: Floats) -> tuple[float, Floats]:
        variances, shapes = np.exp(theta[_SHAPES:]), family.shapes(theta)
        shared = _UNKNOWN_LEVEL + variances @ shapes
        value, slope = deviance(data, shared)
        gradient = np.concatenate([np.zeros(_SHAPES), variances * (shapes @ slope)])
        for i, nudge in enumerate(1e-5 * np.eye(_SHAPES, len(theta))):
            gradient[i] = (
                (family.autocovariance(theta + nudge) - family.autocovariance(theta - nudge)) @ slope / 2e-5
            )
        # The prior falls off again above the variance of the whole mean, which is 1 here.
        plain = slice(_SHAPES, _SHAPES + _PLAIN)
        value += np.sum(np.sqrt(variances[:_PLAIN]) - theta[plain] / 2)
        gradient[plain] += (np.sqrt(variances[:_PLAIN]) - 1) / 2
        value += np.log(np.cosh(theta[1]))  # -log sqrt(1 - r1^2): a frozen swing would hide in the level
        gradient[1] += np.tanh(theta[1])
        return value, gradient

    low, high = np.transpose(family.bounds())
    result = minimize(
        objective,
        np.clip(start, low, high),
        jac=True,
        method="L-BFGS-B",
        bounds=family.bounds(),
        options={"maxfun": 50, "maxiter": 50, "gtol": 0.05, "ftol": 1e-6, "maxcor": 30},
    )
    return result.fun, result.x


def _pruned(family: Family, data: list[Window], theta: Floats, most: int) -> tuple[Family, Floats]:
    """Keep the harmonics without which the sample is clearly less likely, the largest first."""
    first = _SHAPES + _PLAIN
    shared = family.autocovariance(theta)
    cycles = np.exp(theta[first:, None]) * family.shapes(theta)[_PLAIN:]
    best = deviance(data, shared, gradient=False)[0]
    needed = [
        i
        for i in np.argsort(-theta[first:])
        if deviance(data, shared - cycles[i], gradient=False)[0] > best + _EVIDENCE
    ][:most]
    kept = Family(family.steps, family.season, tuple(family.harmonics[i] for i in needed))
    return kept, np.concatenate([theta[:first], theta[first:][needed]])
