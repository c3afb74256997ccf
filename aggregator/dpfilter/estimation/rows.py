"""Checking the arguments of one step, and sorting its rows by model and id."""

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats, Ints

from ..results.estimate import NO_GROUPS
from .interface import Reports
from .roster import Roster, as_ids, check_distinct, remove

LARGEST_SIGMA = 1e70
Sigma = Floats | float  # one for each row, or one for all


class ModelReports(NamedTuple):
    """The reports of one model at one step, in the order of their ids."""

    ids: Ints | None  # None: 0, 1, 2, ...
    y: Floats  # (readings, rows)
    sigma: Sigma
    groups: Ints | None  # as a roster holds them: 0 for none, and from 1 on in the study's order


def split_rows(study: Study, default_sigmas: list[float], reports: Reports) -> list[ModelReports]:
    """One `ModelReports` for each of the study's models."""
    widths = [len(model.readings) for model in study.models.values()]
    y = _reports(reports.values, max(widths))
    count = len(y)
    which, sigma = _models(study, reports.models, count), _sigmas(reports.sigmas, count)
    groups = _groups(study, reports.groups, count)
    keys, order = None if reports.ids is None else as_ids(reports.ids), None
    if keys is not None:
        _check_length("ids", keys, count)
        if not (keys[1:] > keys[:-1]).all():
            order = np.argsort(keys)
            keys = keys[order]
            check_distinct(keys)
    if order is not None and not isinstance(which, int):
        which = which[order]
    split = []
    for index, (name, width) in enumerate(zip(study.models, widths, strict=True)):
        if isinstance(which, int) and which == index:
            own_ids, rows = keys, order
        else:
            places = np.empty(0, np.int64) if isinstance(which, int) else np.flatnonzero(which == index)
            own_ids, rows = (
                places if keys is None else keys[places],
                places if order is None else order[places],
            )
        own = y if rows is None else y.take(rows, axis=0)
        if len(own) and (
            own.shape[1] < width or (own.shape[1] > width and np.isfinite(own[:, width:]).any())
        ):
            raise InputError(
                f"a report of model {name!r} has {width} numbers; pad the rest of its row with NaN"
            )
        own_sigma = default_sigmas[index] if sigma is None else sigma
        if rows is not None and isinstance(own_sigma, np.ndarray):
            own_sigma = own_sigma[rows]
        own = own[:, :width].T if len(own) else np.empty((width, 0))
        split.append(
            ModelReports(own_ids, own, own_sigma, groups if groups is None or rows is None else groups[rows])
        )
    return split


def ids_and_groups(study: Study, reports: Reports) -> tuple[Ints, Ints | None]:
    """Each row's id, and its group as in `ModelReports`, in the order given."""
    count = len(_reports(reports.values, max(len(model.readings) for model in study.models.values())))
    ids = np.arange(count) if reports.ids is None else as_ids(reports.ids)
    _check_length("ids", ids, count)
    return ids, _groups(study, reports.groups, count)


def align_to_roster(
    roster: Roster, rows: ModelReports, usual_sigma: float, step: int
) -> tuple[Floats, Sigma]:
    """Admit newcomers. Returns the reports and sigmas in the roster's order."""
    count = rows.y.shape[1]
    known = roster["ids"]
    if count == len(known) and (
        not count or (known[0] == 0 and known[-1] == count - 1)
        if rows.ids is None
        else (known == rows.ids).all()
    ):
        if rows.groups is not None:
            roster["group"][:] = rows.groups
        return rows.y, rows.sigma
    ids = np.arange(count) if rows.ids is None else rows.ids
    places, found = roster.find(ids)
    new = ~found & np.isfinite(rows.y).any(axis=0)
    if new.any():
        roster.admit(ids[new], step)
        places += np.cumsum(new) - new
    chosen = np.flatnonzero(found | new)
    places = places[chosen]
    if rows.groups is not None:
        roster["group"][places] = rows.groups[chosen]
    y = np.full((len(rows.y), len(roster)), np.nan)
    for aligned, given in zip(y, rows.y, strict=True):
        aligned[places] = given[chosen]
    if isinstance(rows.sigma, float):
        return y, rows.sigma
    sigma = np.full(len(roster), usual_sigma)
    sigma[places] = rows.sigma[chosen]
    return y, sigma


def drop_model_changers(rosters: Sequence[Roster], split: list[ModelReports]) -> None:
    """Whoever reports under another model than before starts afresh there."""
    for roster, rows in zip(rosters, split, strict=True) if len(rosters) > 1 else ():
        ids = np.arange(rows.y.shape[1]) if rows.ids is None else rows.ids
        ids = ids[np.isfinite(rows.y).any(axis=0)]
        remove(rosters, ids[~roster.find(ids)[1]])


def as_numbers(name: str, given: ArrayLike) -> Floats:
    if type(given) is np.ndarray and given.dtype == np.float64:
        return given
    try:
        array = np.asanyarray(given)
        if array.dtype.kind in "fiubO":
            return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be an array of real numbers")


def _reports(noisy: ArrayLike, width: int) -> Floats:
    y = as_numbers("noisy", noisy)
    if y.ndim == 1 and (width == 1 or not len(y)):
        y = y.reshape(-1, width)
    if y.ndim != 2 or y.shape[1] > width:
        raise InputError(f"noisy must have the shape (participants, {width}), not {y.shape}")
    return y


def _models(study: Study, models: ArrayLike | None, count: int) -> Ints | int:
    """The index of each row's model, or the one index of them all."""
    if models is None and len(study.models) == 1:
        return 0
    names = study.model_names
    if models is None or isinstance(models, str):
        return names.index(study.model_name(models)) if count or models else 0
    given = np.asarray(models, dtype=None if isinstance(models, np.ndarray) else object)
    if given.ndim == 0:
        given = np.full(count, given)
    _check_length("models", given, count)
    if given.dtype.kind in "iu":
        indices = given.astype(np.int64, copy=False)
    else:
        indices = np.full(count, -1)
        for index, name in enumerate(names):
            if given.dtype.kind in "UO":
                indices[given == name] = index
            if given.dtype.kind == "O":
                indices[given == index] = index
    if not count:
        return 0
    least, most = int(indices.min()), int(indices.max())
    if least < 0 or most >= len(names):
        wrong = given[(indices < 0) | (indices >= len(names))].tolist()[0]
        raise InputError(f"a model must be one of {', '.join(map(repr, names))} or its index, not {wrong!r}")
    return least if least == most else indices


def _groups(study: Study, groups: ArrayLike | None, count: int) -> Ints | None:
    if groups is None:
        return None
    if not study.groups:
        raise InputError(NO_GROUPS)
    given = np.asarray(groups, dtype=None if isinstance(groups, np.ndarray) else object)
    given = np.full(count, given) if given.ndim == 0 else given
    _check_length("groups", given, count)
    if given.dtype.kind in "iu" and (not count or -1 <= given.min() <= given.max() < len(study.groups)):
        return np.asarray(given.astype(np.int64, copy=False) + 1)
    named = given.tolist()
    known: dict[object, int] = {None: 0, -1: 0}
    for place, name in enumerate(study.groups):
        known[name] = known[place] = place + 1
    try:
        for name in set(named) - set(known):
            known[name] = known[unicodedata.normalize("NFC", name) if isinstance(name, str) else name]
    except (KeyError, TypeError) as wrong:
        raise InputError(f"a group must be one of the study's, its index, or None, not {wrong}") from None
    return np.fromiter(map(known.__getitem__, named), np.int64, count)


def _sigmas(sigmas: ArrayLike | None, count: int) -> Floats | float | None:
    if sigmas is None:
        return None
    sigma = as_numbers("sigmas", sigmas)
    if sigma.ndim:
        _check_length("sigmas", sigma, count)
    if not ((sigma >= 0) & (sigma <= LARGEST_SIGMA)).all():
        raise InputError(f"sigmas must lie between 0 and {LARGEST_SIGMA:g}")
    return sigma if sigma.ndim else float(sigma)


def _check_length(name: str, array: NDArray[Any], count: int) -> None:
    if array.shape != (count,):
        raise InputError(
            f"{name} must have one entry for each of the {count} rows, not the shape {array.shape}"
        )
