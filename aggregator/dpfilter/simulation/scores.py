"""How far estimates are from the truth, and whether their band says so."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats

from ..results.estimate import Z95

POOR_COVERAGE = 0.8


@dataclass(frozen=True)
class Score:
    """How close estimates came, over the steps that have both a truth and an estimate. NaN if none has.

    Attributes:
        rmse: The root mean square error over steps and the study's names, in the study's unit.
        coverage: The share of true values inside the 95% band, from 0 to 1.
        predicted_rmse: The RMSE that the band claims.
        steps: How many steps were scored.
    """

    rmse: float
    coverage: float
    predicted_rmse: float
    steps: int


@dataclass(frozen=True, eq=False)
class Scored:
    """What the results of `simulate` and `replay` have in common."""

    study: Study = field(repr=False)
    mechanism: str
    seed: int  # repeats the result
    skip: int  # the first steps, which the scores leave out
    truth: Floats = field(repr=False)  # (..., steps, names)
    value: Floats = field(repr=False)
    std: Floats = field(repr=False)
    trusted: NDArray[np.bool_] = field(repr=False)  # (..., steps), as in `Estimate`
    complete: NDArray[np.bool_] = field(repr=False)
    unclaimed_rmse: float | None = field(repr=False)  # the prediction, where the band is known to be false

    @cached_property
    def score(self) -> Score:
        """`rmse`, `coverage` and `predicted_rmse` in one object, with the number of `steps` scored."""
        found = score(*(array[..., self.skip :, :] for array in (self.truth, self.value, self.std)))
        return found if self.unclaimed_rmse is None else replace(found, predicted_rmse=self.unclaimed_rmse)

    @property
    def rmse(self) -> float:
        """The root mean square error after the warm-up, in the study's unit."""
        return self.score.rmse

    @property
    def coverage(self) -> float:
        """The share of true values inside the 95% band, from 0 to 1."""
        return self.score.coverage

    @property
    def predicted_rmse(self) -> float:
        """The RMSE that the band claims, to compare with `rmse`."""
        return self.score.predicted_rmse

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons not to take the scores or the band at face value."""
        if not self.score.steps:
            return ("no step has both a truth and an estimate, so there is nothing to score",)
        untrusted, incomplete = (~flags[..., self.skip :] for flags in (self.trusted, self.complete))
        found = []
        if untrusted.any():
            found.append(
                "the band should not be trusted: the model does not fit the reports "
                f"at {untrusted.sum():,} of {untrusted.size:,} steps"
            )
        truth, value, std = (array[..., self.skip :, :] for array in (self.truth, self.value, self.std))
        believed = ~untrusted & ~incomplete
        if (coverage := score(truth[believed], value[believed], std[believed]).coverage) < POOR_COVERAGE:
            found.append(
                f"the band held only {coverage:.0%} of the true values"
                f"{'' if believed.all() else ' at the steps that were not flagged'}: either it should not "
                "be trusted, or the errors change so slowly that this run is too short to judge it"
            )
        if incomplete.any():
            found.append(
                f"the estimate is incomplete at {incomplete.sum():,} of {incomplete.size:,} steps: "
                "counts that were absent or lost are taken as zero"
            )
        return tuple(found)


def score(truth: Floats, value: Floats, std: Floats) -> Score:
    """Score arrays of shape (..., names)."""
    if (absent := np.isnan(value).all(axis=tuple(range(value.ndim - 1)))).any() and not absent.all():
        return score(*(array[..., ~absent] for array in (truth, value, std)))  # names of other models
    known = (np.isfinite(truth) & np.isfinite(value)).all(axis=-1)
    if not known.any():
        return Score(math.nan, math.nan, math.nan, 0)
    error, std = value[known] - truth[known], std[known]
    inside = np.abs(error) <= Z95 * std + 1e-12 * np.abs(value[known])  # an exact estimate has no width
    return Score(_rms(error), float(inside.mean()), _rms(std), len(error))


def _rms(rows: Floats) -> float:
    scale = float(np.abs(rows).max()) or 1.0  # an absurd reading must not overflow the squares
    return scale * math.sqrt(np.square(rows / scale).mean())
