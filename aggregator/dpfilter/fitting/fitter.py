"""`fit`: checks the request, fits each number of a reading, writes the study and tries it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.study.parsing import MAX_READINGS, MAX_STATES
from dpfilter_sdk.toml_file import MAX_NAME

from ..tables import Columns, Readings, read_readings
from ..tables.readings import TableData
from ..tables.words import plural
from ..text.durations import DAY
from . import extremes
from .noisy import refuse_reports
from .own import fit_own
from .parts import Part
from .shared import MAX_HARMONICS, MAX_SEASON, PLAIN_STATES, fit_shared
from .study_text import Component, study_text
from .terms import FitTerms, as_bounds
from .trial import FORGET_AFTER, Trial, choose_forget_after

MIN_STEPS = 8
WORSE = 1.05  # times the plain mean's error: less may be chance
_SHORT = 100  # steps
_LARGEST = 1e40  # a study holds variances, and refuses numbers past 1e100


@dataclass(frozen=True, eq=False)
class Fitted:
    study: Study
    season: float | None  # None if the study has no seasonal part
    trial: Trial
    notes: tuple[str, ...]


def fit(
    data: TableData,
    *,
    epsilon: float,
    delta: float,
    rho: float,
    period: float | None = None,
    season: float | None = None,
    name: str = "fitted",
    unit: str = "",
    id: str | None = None,
    time: str | None = None,
    value: str | Sequence[str] = (),
    columns: Columns | None = None,
    bounds: ArrayLike | None = None,
) -> Study:
    """Fit a study with matrices to a sample of true readings. The study estimates the fleet's mean.

    The sample must be public or given with consent: a study is public, and is computed from it with no noise.

    Args:
        data: A table's path or a list of paths, a DataFrame, or an array of the shape (steps, participants)
            or (steps, participants, readings) with NaN for gaps.
        epsilon: The privacy loss over a participant's whole stream.
        delta: The guarantee's additive term. With a hidden change, the probability of anything an observer
            might see is at most e^epsilon times its probability without it, plus delta.
        rho: The size of the change that is hidden, in the readings' unit: the root of the sum of its squares
            over the whole stream.
        period: The seconds in one step. By default the usual spacing of the table's times, or 1 if it has
            none.
        season: The steps in one cycle, or 0 for none. By default a day is tried, or a week for daily steps.
        name: The study's name.
        unit: The readings' unit, in which the promise is stated.
        id: The column that tells participants apart. Detected by default.
        time: The column of times or step numbers. Detected by default.
        value: The column of readings, or one for each number of a reading. Detected by default.
        columns: Every option for reading the table, in place of `id`, `time` and `value`.
        bounds: The (low, high) that devices clip a reading to, or such a pair for each of its numbers. By
            default they lie well outside the sample.

    Returns:
        The `Study`. Its `text` is the commented study file.
    """
    terms = FitTerms(name, unit, epsilon, delta, rho, season, as_bounds(bounds))
    if columns is not None and (id or time or value):
        raise InputError("give id, time and value inside `columns`, or leave `columns` out")
    readings = read_readings(data, period=period, columns=columns or Columns(id=id, time=time, value=value))
    return fit_readings(readings, terms).study


def fit_readings(readings: Readings, terms: FitTerms) -> Fitted:
    """As `fit`, for a table that has been read, and with what a user should know about the result."""
    steps, participants, width = readings.values.shape
    if width > MAX_READINGS:
        raise InputError(f"a reading may have at most {MAX_READINGS} numbers, not {width}")
    if terms.bounds is not None and len(terms.bounds) not in (1, width):
        raise InputError(f"give bounds once, or once for each of the {width} numbers of a reading")
    refuse_reports(readings)
    notes: list[str] = []
    if readings.period is None:
        notes.append("the table has no times and no --period was given, so a step is written as 1 second")
    names = terms.like.readings() if terms.like else _names(readings.names)
    period, season = float(readings.period or 1), terms.season
    values = np.stack([_usable(readings.values[:, :, i], names[i], notes) for i in range(width)], axis=2)
    limits = [_bounds(values[:, :, i], names[i], terms, i, notes) for i in range(width)]
    if terms.bounds is not None:
        values = np.clip(values, *terms.bounds.T)
    length = _season(season, readings.period, steps, notes)
    harmonics = min(MAX_HARMONICS, (MAX_STATES // width - PLAIN_STATES) // 2)
    components = [
        Component(names[i], limits[i], *_parts(values[:, :, i], terms.rho, length, harmonics))
        for i in range(width)
    ]
    if all(sum(len(part.states) for part in c.shared) == PLAIN_STATES for c in components):
        if season and length:
            notes.append(f"the sample shows no cycle of {season:g} steps, so the study has none")
        length = None

    origin = f"{steps:,} steps of {participants:,} participants"
    draft = Study.loads(study_text(terms, period, components, FORGET_AFTER, origin), "the fitted study")
    forget_after, trial = choose_forget_after(replace(draft, statistic="mean"), values)
    if steps < _SHORT:
        notes.append(f"{steps} steps are a short sample: the model is rough")
    # Neighbouring errors are alike, so a short trial's coverage scatters widely by chance alone.
    if (trial.coverage < 0.9 - 1 / math.sqrt(trial.steps)).any():
        notes.append("the band is too narrow even on the sample: this model does not suit these readings")
    if (trial.rmse > WORSE * trial.plain_rmse).any():
        notes.append("the plain mean of the reports does better than this study, even on the sample")
    study = Study.loads(study_text(terms, period, components, forget_after, origin), "the fitted study")
    return Fitted(study, length, trial, tuple(notes))


def _names(columns: Sequence[str]) -> list[str]:
    """Columns' names as a study allows them: printable, and unlike the other columns of an export."""
    names: list[str] = []
    for column in columns:
        name = "".join(c if c.isprintable() else " " for c in column)[: MAX_NAME // 2] or "value"
        while {name, f"{name}_std"} & {"step", "time", "participants", *names, *(f"{n}_std" for n in names)}:
            name += "_mean"
        names.append(name)
    return names


def _usable(values: Floats, name: str, notes: list[str]) -> Floats:
    """One number's (steps, participants), without absurd readings, if there is enough of it to fit."""
    if not np.isnan(values).all() and (wild := extremes.absurd(values)).any():
        notes.append(
            f"left out {plural(wild.sum(), 'reading')} of {name!r}, from "
            f"{plural(wild.any(axis=0).sum(), 'participant')}, lying absurdly far from all the rest"
        )
        values = np.where(wild, np.nan, values)
    counts = (~np.isnan(values)).sum(axis=1)
    if (counts > 0).sum() < MIN_STEPS:
        raise InputError(
            f"the sample has {name!r} at {plural((counts > 0).sum(), 'step')}, and a fit needs at least "
            f"{MIN_STEPS}; use a longer sample or a shorter --period"
        )
    if counts.max() < 2:
        raise InputError(
            f"no step has {name!r} from two participants, so what they share cannot be told from what is "
            "their own; check --id, or use a longer --period"
        )
    if np.nanmax(np.abs(values)) > _LARGEST:
        raise InputError(f"{name!r} has readings beyond {_LARGEST:g}; use a larger unit")
    return values


def _season(given: float | None, period: float | None, steps: int, notes: list[str]) -> float | None:
    if given is None:
        usual = None if period is None else 7.0 if period == DAY else DAY / period
        return usual if usual and 2 <= usual <= min(steps / 2, MAX_SEASON) else None
    if given > steps:
        notes.append(f"the sample is shorter than one season of {given:g} steps, so the study has no season")
        return None
    return float(given) or None


def _bounds(
    values: Floats, name: str, terms: FitTerms, index: int, notes: list[str]
) -> Sequence[float] | None:
    if terms.bounds is not None:
        low, high = terms.bounds[index % len(terms.bounds)]
        if outside := int(((values < low) | (values > high)).sum()):
            notes.append(
                f"the bounds clip {plural(outside, 'reading')} of {name!r}, which biases the estimate"
            )
        return low, high
    if terms.like:
        return None
    if np.nanmin(values) == np.nanmax(values):
        raise InputError(
            f"every reading of {name!r} is the same, so the sample says nothing of how large later ones "
            "may be; use another sample, or give --bounds"
        )
    return extremes.bounds(values, terms.rho)


def _parts(values: Floats, rho: float, season: float | None, harmonics: int) -> tuple[list[Part], list[Part]]:
    """The shared parts of one number, and each participant's own."""
    # Readings that are all the same have no scale of their own, so they borrow rho's.
    spread = float(np.nanstd(values - np.nanmedian(values)))
    own = fit_own(values, least=(1e-3 * spread if spread > 1e-30 * rho else 0.1 * rho) ** 2)
    return fit_shared(values, own, season, harmonics), own.parts()
