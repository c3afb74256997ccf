"""The one table of mechanisms that `simulate` and `replay` run: true readings in, an estimate out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.events_spec import MECHANISMS as DEVICE_SIDE
from dpfilter_sdk.study import Helper
from dpfilter_sdk.toml_file import Floats

from ..estimate import Estimate
from ..estimation import FleetFilter
from ..estimation.steady import fleet_errors
from ..estimation.sums import SumFilter
from .fleet import Batch, model_rows
from .noise import clipped, local_reports, masked_sum

Counts = Mapping[str, int]
Runner = Callable[[Batch], Estimate]  # called once for each step, in order


@dataclass(frozen=True)
class Mechanism:
    name: str
    start: Callable[[Study, Counts, np.random.Generator], Runner]
    live: bool = False  # whether devices and daemons can run it
    fixed: bool = False  # whether the fleet is the same from the first step to the last

    def check(self, study: Study, counts: Counts, steps: int) -> None:
        """Refuse a run that could not be deployed, or could not reach its last step."""
        if study.events and study.events.horizon and steps > study.events.horizon:
            raise InputError(f"{steps:,} steps pass the running count's horizon of {study.events.horizon:,}")
        if self.name != "masked":
            return
        for name in counts:
            if study.models[name].bounds is None:
                raise InputError(
                    f"a masked sum needs bounds on the readings; add `bounds` to [models.{name}]"
                )
        if steps > (horizon := (study.helper or Helper()).horizon):
            raise InputError(f"{steps:,} steps pass the masked study's horizon of {horizon:,}")
        SumFilter.check(study)

    def unclaimed_rmse(self, study: Study, counts: Counts) -> float | None:
        """The steady-state RMSE of a filter whose own band leaves out the privacy noise, or None."""
        if self.name != "input-naive":
            return None
        return float(np.sqrt(np.diag(fleet_errors(study, counts, self.name).covariance).mean()))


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
    fleet, rows = SumFilter(study), model_rows(study, counts)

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
    from ..systems import curator_filter  # only these two mechanisms pay for scipy

    curator = curator_filter(study, counts, redesign=redesign, simulation=rng)
    return lambda batch: curator.step(batch.readings)


def _events(study: Study, counts: Counts, rng: np.random.Generator, *, name: str) -> Runner:
    from .event_streams import at_curator, on_devices

    return (on_devices if name in DEVICE_SIDE else at_curator)(study, name, sum(counts.values()), rng)


FLEET_MECHANISMS = (
    Mechanism("none", partial(_fleet, noise=False, aware=False)),
    Mechanism("input-naive", partial(_fleet, noise=True, aware=False)),
    Mechanism("input", partial(_fleet, noise=True, aware=True), live=True),
    Mechanism("output", partial(_curator, redesign=False), fixed=True),
    Mechanism("output-redesigned", partial(_curator, redesign=True), fixed=True),
    Mechanism("masked", _masked, live=True),
)
EVENT_MECHANISMS = tuple(
    Mechanism(name, partial(_events, name=name), live=name in DEVICE_SIDE, fixed=True)
    for name in (*DEVICE_SIDE, "output", "output-laplace")
)
