"""Whether a study's statistic follows from one step's readings, and how."""

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats


def readout(study: Study, model: str) -> Floats | None:
    """The M with M C = L and M H = shared.L, or None if the statistic is no function of the readings."""
    M = partial_readout(study, model)
    return None if np.isnan(M).any() else M


def plain_outputs(study: Study) -> list[int]:
    """The places of the names that follow from the readings of every model."""
    known = [~np.isnan(partial_readout(study, model)).any(axis=1) for model in study.models]
    return np.flatnonzero(np.all(known, axis=0)).tolist() if known else []


def partial_readout(study: Study, model: str) -> Floats:
    """The same name by name, with a row of NaN for each name that is no function of the readings."""
    chosen = study.models[model]
    if chosen.outputs:
        return np.eye(len(study.names))[:, chosen.outputs]
    seen = np.hstack([chosen.C, chosen.H])
    wanted = np.hstack([chosen.L, study.shared.L]) if study.shared else chosen.L
    # Each state's own scale, so that the answer does not depend on its unit.
    scale = np.maximum(np.abs(np.vstack([seen, wanted])).max(axis=0), 1e-300)
    seen, wanted = seen / scale, wanted / scale
    M = np.linalg.lstsq(seen.T, wanted.T, rcond=None)[0].T
    size = np.abs(wanted).max(axis=1, keepdims=True)
    exact = (np.abs(M @ seen - wanted) <= 1e-9 * size).all(axis=1, keepdims=True)
    return np.where(exact, np.where(np.abs(M) * np.abs(seen).max(axis=1) > 1e-12 * size, M, 0.0), np.nan)
