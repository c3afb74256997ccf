"""The mechanisms `output` and `output-redesigned`: a trusted curator filters true readings, then adds noise.

Why the noise suffices. The filter is linear, time-invariant and exact, and starts from rest, on the sums'
deviations from the public prior mean. So from the first step on, two adjacent fleets' estimates differ by
the filter's response to one participant's change, which is at most norm_i x rho_i in l2. Who has a gap is
taken to be public. A gap deletes a step of that change, and clipping shrinks it: neither adds energy.
The readings' own rounding is part of the change, which is why `design` puts a floor under each norm.
"""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from dpfilter.results.estimate import Estimate
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import FilePath, Floats
from dpfilter_sdk.study import as_study

from .band import Band
from .design import Design, for_design, kalman, verified
from .dyadic import Dyadic
from .exact import ExactFilter, OneStream, Unpicklable, check_simulation, true_readings
from .linear import System
from .plant import Counts, Fleet, build_fleet, fleet_counts
from .redesign import redesigned

MAX_NUMBERS = 5 * 10**7  # participants x their states x the filter's, which the band may have to hold


def curator_filter(
    study: Study | FilePath,
    counts: Counts,
    *,
    redesign: bool = False,
    max_norm: float | None = None,
    simulation: np.random.Generator | None = None,
) -> "CuratorFilter":
    """A private estimator for a fixed fleet, whose participants trust a curator with their true readings.

    It filters the readings and adds noise to the result (Theorem 5 of Le Ny and Pappas). Every filter that is
    run on the same readings spends the privacy budget anew.

    Args:
        study: A study with matrices, or the path of its file.
        counts: The fleet's size, which is split evenly over the models, or a size for each model's name.
        redesign: Search for a filter that needs less noise than the steady-state Kalman filter (Theorems 6
            and 7). Needs the `redesign` extra.
        max_norm: With `redesign`, the largest gain to allow from one participant's change to the estimate.
        simulation: A NumPy generator for seeded noise, which is not private. By default the noise is exact.

    Returns:
        A filter. Its `step(readings)` takes one step's true readings and returns an `Estimate`. They have the
            shape (participants, readings), with the models in the study's order and NaN for gaps. Its `sigma`
            is the noise's standard deviation, `rmse` the steady-state error, and `norms` the bound on each
            model's gain.
    """
    study = as_study(study)
    check_simulation(simulation)
    fleet, design = curator_design(study, fleet_counts(study, counts), redesign=redesign, max_norm=max_norm)
    return CuratorFilter(study, fleet, design, simulation)


class CuratorFilter(Unpicklable):
    """Made by `curator_filter`. Its memory is made of true readings, and is never written anywhere."""

    def __init__(
        self, study: Study, fleet: Fleet, design: Design, simulation: np.random.Generator | None
    ) -> None:
        e = design.estimator
        if sum(s.count * len(s.A) for s in fleet.sources) * len(e.start()) > MAX_NUMBERS:
            raise InputError(
                "this fleet is too large for a curator's filter to follow; use fewer participants"
            )
        self._fleet, self._design, self._simulation = fleet, design, simulation
        self._filter, self._band = ExactFilter(System(e.F, e.G, e.H, e.K)), Band(fleet, e)
        self._counts = [source.count for source in fleet.sources[: len(fleet.models)]]
        # Readings are as wide as the widest model present, or as the study's widest.
        self._widths = {
            max(len(m.readings) for m in models) for models in (fleet.models, study.models.values())
        }
        self._means, self._turn = [source.x0 for source in fleet.sources], OneStream()

    @property
    def sigma(self) -> float:
        """The standard deviation of the noise on each number released."""
        return self._design.noise.scale

    @property
    def norms(self) -> dict[str, float]:
        """For each model, the checked bound on the l2 gain from a hidden change to the estimate."""
        return {model.name: norm for model, norm in zip(self._fleet.models, self._design.norms, strict=True)}

    @property
    def rmse(self) -> float:
        """The steady-state error with no gaps: the root of the mean variance over the study's names."""
        return math.sqrt(self._design.mse / len(self._design.covariance))

    def step(self, readings: ArrayLike) -> Estimate:
        """The private estimate, from true readings: (participants, readings), grouped by model in order.

        A reading with a NaN or infinite component is a gap, and the prior mean stands in for it. That
        keeps the guarantee and costs accuracy, much of it if the readings drift far from their prior.
        The covariance allows for it exactly.
        """
        y, participants = true_readings(readings), sum(self._counts)
        y = y[:, None] if y.ndim == 1 else y
        if y.ndim != 2 or len(y) != participants or y.shape[1] not in self._widths:
            raise InputError(
                f"readings must have the shape {(participants, max(self._widths))}, not {y.shape}"
            )
        with self._turn:
            return self._release(y)

    def _release(self, y: Floats) -> Estimate:
        expected, statistic = self._next_prior()
        deviations, gaps = [], []
        for model, rows, own in zip(
            self._fleet.models, self._fleet.rows, np.split(y, np.cumsum(self._counts)[:-1]), strict=True
        ):
            own = own[:, : len(model.readings)]
            missing = ~np.asarray(np.isfinite(own).all(axis=1))
            own = own[~missing] if model.bounds is None else np.clip(own[~missing], *model.bounds.T)
            deviations.append(Dyadic.column_sums(own) - Dyadic.of(expected[rows] * (1 - missing.mean())))
            gaps.append(missing)
        exponent = min(part.exponent for part in deviations)
        sums = Dyadic(np.concatenate([part.floor(exponent).integers for part in deviations]), exponent)
        noise = self._design.noise
        value = noise.add_to(self._filter.step(sums) + Dyadic.of(statistic), self._simulation)
        covariance = self._band.step(gaps) + noise.variance * np.eye(len(value))
        return Estimate(value, covariance, len(y), len(y) - sum(int(g.sum()) for g in gaps))

    def _next_prior(self) -> tuple[Floats, Floats]:
        """This step's prior mean of the sums and of the statistic. No reading enters it."""
        pairs = list(zip(self._fleet.sources, self._means, strict=True))
        if not all(np.abs(mean).max() < 1e100 for _, mean in pairs):
            raise InputError(
                "the models' prior mean has grown past 1e100, so they cannot describe this fleet"
            )
        self._means = [s.A @ mean for s, mean in pairs]
        return (
            np.sum([s.count * s.C @ mean for s, mean in pairs], axis=0),
            np.sum([s.count * s.L @ mean for s, mean in pairs], axis=0),
        )


def curator_design(
    study: Study, counts: Mapping[str, int], *, redesign: bool, max_norm: float | None = None
) -> tuple[Fleet, Design]:
    """The verified design for a fleet. Raises `InputError`, with the reason, where there is none."""
    if not study.models:
        raise InputError(
            "an event study has no models to filter; its curator mechanisms are in dpfilter.events"
        )
    if not all(model.states for model in study.models.values()):
        raise InputError("a curator's filter needs a study with matrices, such as `dpfilter fit` writes")
    if max_norm is not None and not redesign:
        raise InputError("max_norm needs redesign=True: the Kalman filter's norm is what it is")
    if max_norm is not None and not (isinstance(max_norm, int | float) and 1e-100 < max_norm < 1e100):
        raise InputError(f"max_norm must be a positive number, not {max_norm!r}")
    return _design(study, tuple(counts.items()), redesign, max_norm)


@lru_cache(maxsize=32)
def _design(
    study: Study, counts: tuple[tuple[str, int], ...], redesign: bool, max_norm: float | None
) -> tuple[Fleet, Design]:
    try:
        with np.errstate(all="ignore"):  # whatever comes of an overflow fails the verification
            fleet = build_fleet(study, dict(counts))
            if redesign:
                return fleet, redesigned(fleet.plant, study.multiplier, max_norm)
            return fleet, verified(fleet.plant, kalman(for_design(fleet.plant)), study.multiplier)
    except np.linalg.LinAlgError:
        raise InputError("the models' numbers span too many powers of ten to design a filter") from None
