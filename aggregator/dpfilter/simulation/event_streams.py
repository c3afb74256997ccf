"""Event studies: synthetic sources, the true output, and the mechanisms' runners.

This module loads scipy.signal, which is slow, so the others import it only for an event study.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.prefilter import EventNoise, events_of
from dpfilter_sdk.toml_file import Floats

from ..estimate import Estimate
from ..events.aggregate import EventFilter
from ..events.errors import with_mechanism
from ..events.moments import as_counts
from ..events.output import OutputNoise
from ..events.synthetic import SimulatedSources, TrueOutput, synthetic_counts
from .fleet import Batch, Change


def synthetic_sources(
    study: Study, sources: int, rng: np.random.Generator, *, loss: float, changes: Sequence[Change]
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


def on_devices(
    study: Study, name: str, sources: int, rng: np.random.Generator
) -> Callable[[Batch], Estimate]:
    """Sources that start at their first count, and from then on fill a missing one with zero."""
    study = with_mechanism(study, name)
    devices, aggregator, sigma = (
        SimulatedSources(study, sources, rng),
        EventFilter(study),
        EventNoise(study).sigma,
    )
    origins, now = np.full(sources, -1), -1

    def step(batch: Batch) -> Estimate:
        nonlocal now
        now, counts = now + 1, batch.readings[:, 0]
        noisy, filled = devices.step(counts), np.isnan(counts)
        origins[(origins < 0) & ~filled] = now
        on = origins >= 0
        aggregator.receive(batch.ids[on], now, noisy[on], sigma, origins[on], filled[on])
        return aggregator.close(now)

    return step


def at_curator(
    study: Study, name: str, sources: int, rng: np.random.Generator
) -> Callable[[Batch], Estimate]:
    """The exact filter of the summed counts, plus one noise of the curator's size and law."""
    events, exact, sigma = events_of(study), TrueOutput(study), OutputNoise(study, name).sigma
    memory, spoilt = events.horizon or len(events.g), 0  # the steps for which a missing count still weighs

    def step(batch: Batch) -> Estimate:
        nonlocal spoilt
        counted = int(np.isfinite(batch.readings).sum())
        spoilt = memory if counted < sources else spoilt - 1
        w = rng.laplace(0.0, sigma / math.sqrt(2)) if name == "output-laplace" else rng.normal(0.0, sigma)
        value = exact.step(float(np.nansum(batch.readings))) + w
        return Estimate(np.array([value]), np.array([[sigma**2]]), sources, counted, complete=spoilt <= 0)

    return step
