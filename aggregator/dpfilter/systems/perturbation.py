"""A private sum of filters, z = G_1 u_1 + ... + G_n u_n: Theorem 4 and Corollary 1 of Le Ny and Pappas.

Two sets of streams are adjacent when they differ in one participant i, by at most rho_i over the whole
stream: in l2 norm for Gaussian noise, and in l1 norm for Laplace noise. Both mechanisms here take true
readings, so the participants must trust the curator who runs them.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dpfilter_sdk import InputError, noise_multiplier
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.study.calibration import EPSILON_RANGE

from .dyadic import Dyadic
from .exact import ExactFilter, Noise, OneStream, Unpicklable, check_simulation, true_readings
from .linear import LARGEST_ENTRY, as_system
from .norms import h2_norm, hinf_norm, l1_gain

MAX_PARTICIPANTS = 1_000_000
RHO_RANGE = (1e-50, 1e50)


class _FilterSum(Unpicklable):
    """What the two mechanisms share. Participants given the same filter object share one run of it."""

    def __init__(
        self,
        filters: Sequence[Any],
        rho: ArrayLike,
        *,
        epsilon: float,
        delta: float = 0.0,
        noise: str = "gaussian",
        calibration: str = "analytic",
        simulation: np.random.Generator | None = None,
    ) -> None:
        if not isinstance(filters, list | tuple) or not 1 <= len(filters) <= MAX_PARTICIPANTS:
            raise InputError(f"filters must be a list of 1 to {MAX_PARTICIPANTS:,} systems, one each")
        check_simulation(simulation)
        self._simulation, self._laplace = simulation, noise == "laplace"
        self._multiplier = _multiplier(noise, epsilon, delta, calibration)
        self._rho = _bounds(rho, len(filters))
        sharing: dict[int, list[int]] = {}
        for i, system in enumerate(filters):
            sharing.setdefault(id(system), []).append(i)
        self._groups = [(as_system(filters[rows[0]]), rows) for rows in sharing.values()]
        if len({system.shape[0] for system, _ in self._groups}) > 1:
            raise InputError("the filters are summed, so they must all have the same number of outputs")
        self._turn = OneStream()
        self._running = [ExactFilter(system) for system, _ in self._groups]

    def _noise(self, sensitivity: float) -> Noise:
        return Noise.for_sensitivity(sensitivity, self._multiplier, laplace=self._laplace)

    def _inputs(self, readings: ArrayLike) -> Floats:
        u = true_readings(readings)
        shape = (len(self._rho), max(system.shape[1] for system, _ in self._groups))
        if (u.shape if u.ndim != 1 else (len(u), 1)) != shape:
            raise InputError(f"readings must have the shape {shape}, not {u.shape}")
        return np.where(np.isfinite(u), u, 0.0).reshape(shape)

    def _filtered(self, u: Floats) -> Dyadic:
        parts = (
            running.step(Dyadic.column_sums(u[rows, : system.shape[1]]))
            for running, (system, rows) in zip(self._running, self._groups, strict=True)
        )
        return reduce(Dyadic.__add__, parts)


class CuratorOutputNoise(_FilterSum):
    """A trusted curator filters each participant's true readings, sums the results, and adds one noise.

    Args:
        filters: A list with a stable system for each participant, in any form that `h2_norm` takes. All have
            the same number of outputs.
        rho: The size of the change that is hidden, in the readings' unit: one for all, or one for each
            participant. It is the l2 norm over the whole stream, or the l1 norm for Laplace noise.
        epsilon: The privacy loss over the whole stream.
        delta: The guarantee's additive term. With a hidden change, the probability of anything an observer
            might see is at most e^epsilon times its probability without it, plus delta. Gaussian noise needs
            one above 0, and Laplace noise ignores it.
        noise: "gaussian" or "laplace".
        calibration: How Gaussian noise is sized: "analytic" for the least that suffices, or "kappa" for the
            paper's formula.
        simulation: A NumPy generator for seeded noise, which is not private. By default the noise is exact.
    """

    @property
    def scale(self) -> float:
        """The standard deviation of the Gaussian noise, or the scale of the Laplace noise."""
        return self._output_noise.scale

    @property
    def mse(self) -> float:
        """The mean squared error, summed over the outputs."""
        return self._groups[0][0].shape[0] * self._output_noise.variance

    def step(self, readings: ArrayLike) -> Floats:
        """Take one step's readings, and return the private sum of the filters, with the shape (outputs,).

        Args:
            readings: True readings, with the shape (participants, inputs). A gap (NaN) counts as zero.
        """
        with self._turn:
            return self._output_noise.add_to(self._filtered(self._inputs(readings)), self._simulation)

    @cached_property
    def _output_noise(self) -> Noise:
        gain = l1_gain if self._laplace else hinf_norm
        return self._noise(max(gain(system) * self._rho[rows].max() for system, rows in self._groups))


class CuratorInputNoise(_FilterSum):
    """A trusted curator adds noise to each participant's true readings, filters them, and sums the results.

    To trust nobody, add the same noise on the devices, as `dpfilter_sdk.Participant` does.

    Args:
        filters: A list with a stable system for each participant, as for `CuratorOutputNoise`.
        rho: The size of the change that is hidden, likewise.
        epsilon: The privacy loss over the whole stream.
        delta: The guarantee's additive term. With a hidden change, the probability of anything an observer
            might see is at most e^epsilon times its probability without it, plus delta. Only for Gaussian
            noise.
        noise: "gaussian" or "laplace".
        calibration: How Gaussian noise is sized: "analytic" or "kappa".
        simulation: A NumPy generator for seeded noise, which is not private. By default the noise is exact.
    """

    @property
    def scales(self) -> Floats:
        """For each participant, its Gaussian noise's standard deviation or its Laplace noise's scale."""
        return np.array([noise.scale for noise in self._input_noises])

    @property
    def mse(self) -> float:
        """The mean squared error in the steady state, summed over the outputs."""
        return math.fsum(
            h2_norm(system) ** 2 * sum(self._input_noises[i].variance for i in rows)
            for system, rows in self._groups
        )

    def step(self, readings: ArrayLike) -> Floats:
        """Take one step's readings, and return the private sum of the filters, with the shape (outputs,).

        Args:
            readings: True readings, with the shape (participants, inputs). A gap (NaN) counts as zero.
        """
        u = np.clip(self._inputs(readings), -LARGEST_ENTRY, LARGEST_ENTRY)  # so that no report overflows
        for row, noise in zip(u, self._input_noises, strict=True):
            row[:] = noise.add_to(Dyadic.of(row), self._simulation)
        with self._turn:
            return self._filtered(u).floats()

    @cached_property
    def _input_noises(self) -> list[Noise]:
        return [self._noise(rho) for rho in self._rho.tolist()]


def _multiplier(noise: str, epsilon: float, delta: float, calibration: str) -> float:
    if noise not in ("gaussian", "laplace"):
        raise InputError(f"noise must be 'gaussian' or 'laplace', not {noise!r}")
    if not all(isinstance(x, int | float | np.integer | np.floating) for x in (epsilon, delta)):
        raise InputError(f"epsilon and delta must be numbers, not {epsilon!r} and {delta!r}")
    if noise == "gaussian":
        return noise_multiplier(epsilon, delta, calibration)
    low, high = EPSILON_RANGE
    if not low <= epsilon <= high:
        raise InputError(f"epsilon must lie between {low:g} and {high:g}, not {epsilon!r}")
    return 1 / float(epsilon)


def _bounds(rho: ArrayLike, participants: int) -> Floats:
    low, high = RHO_RANGE
    try:
        bounds = np.array(np.broadcast_to(rho, participants), float)
    except (TypeError, ValueError):
        raise InputError(f"rho must be one number, or one for each of the {participants} filters") from None
    if not ((low <= bounds) & (bounds <= high)).all():
        raise InputError(f"every rho must lie between {low:g} and {high:g}")
    return bounds
