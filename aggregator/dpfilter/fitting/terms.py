"""What the operator chooses for a fitted study, as opposed to what is fitted."""

from dataclasses import dataclass

import numpy as np

from dpfilter_sdk import InputError, Study, noise_multiplier
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.toml_file import MAX_NAME

from ..estimation.readout import readout
from ..kinds.fleet.claims import check_same_unit, reading_unit
from .shared import MAX_SEASON


@dataclass(frozen=True, eq=False)
class FitTerms:
    """Checked when made, before any time is spent on the table."""

    name: str
    unit: str
    epsilon: float
    delta: float
    rho: float
    season: float | None = None
    bounds: Floats | None = None  # one [low, high] for all of a reading's numbers, or one for each
    like: Study | None = None  # a study whose devices must be able to go on unchanged

    def __post_init__(self) -> None:
        noise_multiplier(self.epsilon, self.delta)
        if not _is_within(self.rho, 1e-50, 1e50):
            raise InputError(f"rho must be a positive number, in the readings' unit, not {self.rho!r}")
        season = self.season
        if season is not None and not (_is_within(season, 0, 0) or _is_within(season, 2, MAX_SEASON)):
            raise InputError(f"season must be 2 to {MAX_SEASON:,} steps, or 0 for none, not {season!r}")
        for key, text in (("name", self.name), ("unit", self.unit)):
            if not isinstance(text, str) or not text.isprintable() or len(text) > MAX_NAME:
                raise InputError(f"{key} must be one line of at most {MAX_NAME} characters")

    @classmethod
    def of(cls, like: Study, season: float | None, unit: str | None) -> "FitTerms":
        """The terms under which a new fit can replace a running study."""
        if len(like.models) != 1:
            raise InputError("--like: a fitted study has one model of readings, and this study does not")
        (model,) = like.models.values()
        if not np.array_equal(model.CS, np.eye(len(model.readings))) or len(like.names) != len(model.CS):
            raise InputError("--like needs a study that hides and estimates the readings themselves")
        if model.lasting:
            raise InputError("--like: this study promises lasting noise, which a fitted study cannot have")
        promised = reading_unit(like, model.name)
        if unit:
            check_same_unit(promised, unit)
        elif like.unit != promised and readout(like, model.name) is not None:
            raise InputError(
                f"--like: {like.unit!r} is the unit of this study's estimate and not of its readings, "
                "which a fitted study estimates; give theirs with --unit"
            )
        return cls(
            like.name, unit or like.unit, like.epsilon, like.delta, model.rho, season, model.bounds, like
        )


def as_bounds(given: object) -> Floats | None:
    """`(low, high)`, or a list of those, as rows."""
    if given is None:
        return None
    try:
        bounds = np.array(given, float, ndmin=2)
    except (TypeError, ValueError):
        bounds = np.zeros((1, 1))
    if bounds.shape[1:] != (2,) or not (np.abs(bounds) < 1e100).all() or (np.diff(bounds) <= 0).any():
        raise InputError("bounds must be two finite numbers, the lower first, or a list of such pairs")
    return bounds


def _is_within(number: object, low: float, high: float) -> bool:
    return isinstance(number, int | float | np.integer | np.floating) and bool(low <= number <= high)
