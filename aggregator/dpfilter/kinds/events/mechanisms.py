"""Event studies: synthetic sources, the true output, and the mechanisms' runners."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dpfilter.estimation.interface import Reports
from dpfilter.events.aggregate import EventFilter
from dpfilter.events.errors import with_mechanism
from dpfilter.events.moments import as_counts
from dpfilter.events.output import OUTPUT_MECHANISMS, OutputNoise
from dpfilter.events.synthetic import SimulatedSources, TrueOutput, synthetic_counts
from dpfilter.results.estimate import Estimate
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.mechanisms.prefilter import EventNoise, events_of
from dpfilter_sdk.study.events import MECHANISMS as DEVICE_SIDE

from ..base import Batch, Counts, FilterRun, Jump, Runner, SimulatedMechanism


def synthetic_sources(
    study: Study, sources: int, rng: np.random.Generator, *, loss: float, changes: Sequence[Jump]
) -> Iterator[tuple[Batch, Floats]]:
    """Each step's counts and the true output. A change adds to every count from its step on."""
    ids, exact, most = np.arange(sources, dtype=np.int64), TrueOutput(study), events_of(study).max_count
    for step, drawn in enumerate(synthetic_counts(study, sources, rng)):
        shift = sum(change.by for change in changes if change.step <= step)
        counts = np.clip(np.rint(drawn + shift), 0, most)
        truth = np.array([exact.step(counts.sum())])
        if loss:
            counts[rng.random(sources) < loss] = np.nan
        yield Batch(counts[:, None], ids, ids[:0]), truth


def true_output(study: Study, counts: Floats) -> Floats:
    """The exact filter of a table's summed counts: (steps, 1). Refuses counts that no device would take."""
    exact = TrueOutput(study)
    totals = np.nansum(as_counts(counts, events_of(study).max_count), axis=(1, 2))
    return np.array([[exact.step(total)] for total in totals])


def _on_devices(name: str, study: Study, counts: Counts, rng: np.random.Generator) -> Runner:
    """Sources that start at their first count, and from then on fill a missing one with zero."""
    study, origins = with_mechanism(study, name), np.full(sum(counts.values()), -1)
    devices, sigma = SimulatedSources(study, len(origins), rng), EventNoise(study).sigma

    def release(step: int, batch: Batch) -> Reports:
        noisy, filled = devices.step(batch.readings[:, 0]), np.isnan(batch.readings[:, 0])
        origins[(origins < 0) & ~filled] = step
        on = origins >= 0
        return Reports(noisy[on], batch.ids[on], sigmas=sigma, runs=(step, origins[on], filled[on]))

    return FilterRun(EventFilter(study), release)


def _at_curator(name: str, study: Study, counts: Counts, rng: np.random.Generator) -> Runner:
    """The exact filter of the summed counts, plus one noise of the curator's size and law."""
    events, exact, sigma = events_of(study), TrueOutput(study), OutputNoise(study, name).sigma
    sources = sum(counts.values())
    memory, spoilt = events.horizon or len(events.g), 0  # the steps for which a missing count still weighs

    def step(batch: Batch) -> Estimate:
        nonlocal spoilt
        counted = int(np.isfinite(batch.readings).sum())
        spoilt = memory if counted < sources else spoilt - 1
        w = rng.laplace(0.0, sigma / math.sqrt(2)) if name == "output-laplace" else rng.normal(0.0, sigma)
        value = exact.step(float(np.nansum(batch.readings))) + w
        return Estimate(np.array([value]), np.array([[sigma**2]]), sources, counted, complete=spoilt <= 0)

    return step


MECHANISMS = {
    name: SimulatedMechanism(name, "nobody", partial(_on_devices, name), live=True, fixed=True)
    for name in DEVICE_SIDE
}
MECHANISMS |= {
    name: SimulatedMechanism(name, "the curator", partial(_at_curator, name), fixed=True)
    for name in OUTPUT_MECHANISMS
}
