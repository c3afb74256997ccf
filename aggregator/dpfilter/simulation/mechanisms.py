"""The one table of mechanisms that `simulate` and `replay` run: true readings in, an estimate out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.toml_file import Floats

from ..estimate import Estimate
from ..estimation import FleetFilter
from .fleet import Batch, model_rows
from .noise import clipped, local_reports, masked_sum

Counts = Mapping[str, int]
Runner = Callable[[Batch], Estimate]  # called once for each step, in order


@dataclass(frozen=True)
class Mechanism:
    name: str
    start: Callable[[Study, Counts, np.random.Generator], Runner]
    live: bool = False  # whether devices and daemons can run it
    churn: bool = True  # whether participants may come and go


def choose_mechanism(study: Study, name: str | None) -> Mechanism:
    """The mechanism of this name, or the study's own."""
    table = EVENT_MECHANISMS if study.events else FLEET_MECHANISMS
    if name is None:
        name = study.events.mechanism if study.events else "masked" if study.helper else "input"
    for mechanism in table:
        if mechanism.name == name:
            return mechanism
    kind = "an event study" if study.events else "this study"
    raise InputError(
        f"the mechanism of {kind} must be one of {', '.join(m.name for m in table)}, not {name!r}"
    )


def _fleet(study: Study, counts: Counts, rng: np.random.Generator, *, noise: bool, aware: bool) -> Runner:
    """The aggregator's filter on each participant's reports, told of their privacy noise or not."""
    fleet, rows = FleetFilter(study), model_rows(study, counts)
    models = np.repeat([study.model_names.index(name) for name in rows], [counts[name] for name in rows])

    def release(name: str, y: Floats) -> Floats:
        return local_reports(study, name, y, rng) if noise else clipped(study.models[name], y)

    def step(batch: Batch) -> Estimate:
        reports = np.full_like(batch.readings, np.nan)
        for name, own in rows.items():
            block = own, slice(len(study.models[name].readings))
            reports[block] = release(name, batch.readings[block])
        fleet.leave(batch.left)
        return fleet.step(reports, batch.ids, models, None if aware else 0.0)

    return step


def _masked(study: Study, counts: Counts, rng: np.random.Generator) -> Runner:
    """The filter on each model's noisy sum. The masks cancel exactly, so none is drawn."""
    from ..estimation import SumFilter

    rows = model_rows(study, counts)
    for name in rows:
        if study.models[name].bounds is None:
            raise InputError(f"a masked sum needs bounds on the readings; add `bounds` to [models.{name}]")
    SumFilter.check(study)
    fleet = SumFilter(study)

    def step(batch: Batch) -> Estimate:
        sums = {}
        for name, own in rows.items():
            y = batch.readings[own, : len(study.models[name].readings)]
            whole = np.isfinite(y).all(axis=1)  # a sum has no place for a missing component
            if whole.any():
                sums[name] = batch.ids[own][whole], masked_sum(study, name, y[whole], rng)
        fleet.leave(batch.left)
        return fleet.step(sums)

    return step


def _curator(study: Study, counts: Counts, rng: np.random.Generator, *, redesign: bool) -> Runner:
    """A trusted curator's filter on true readings, with noise on its output."""
    from ..systems import curator_filter

    curator = curator_filter(study, counts, redesign=redesign, simulation=rng)
    return lambda batch: curator.step(batch.readings)


FLEET_MECHANISMS = (
    Mechanism("none", partial(_fleet, noise=False, aware=False)),
    Mechanism("input-naive", partial(_fleet, noise=True, aware=False)),
    Mechanism("input", partial(_fleet, noise=True, aware=True), live=True),
    Mechanism("output", partial(_curator, redesign=False), churn=False),
    Mechanism("output-redesigned", partial(_curator, redesign=True), churn=False),
    Mechanism("masked", _masked, live=True),
)
EVENT_MECHANISMS: tuple[Mechanism, ...] = ()
