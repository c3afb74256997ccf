"""The mechanisms that `simulate` and `replay` run on a fleet: true readings in, an estimate out."""

from functools import partial

import numpy as np

from dpfilter.estimation.fleet.filter import FleetKalman
from dpfilter.estimation.interface import Filter, NoisySum, Reports
from dpfilter.estimation.sums.filter import SumFilter
from dpfilter_sdk import Study

from ..base import Batch, Counts, FilterRun, Runner, SimulatedMechanism
from .noise import LastingDraws, clipped, local_reports, masked_sum, masked_sums
from .synthetic import model_rows


def local(
    chosen: type[Filter], study: Study, counts: Counts, rng: np.random.Generator, *, noise: bool, aware: bool
) -> Runner:
    """The aggregator's filter on each participant's reports, told of their privacy noise or not."""
    rows = model_rows(study, counts)
    models = np.repeat([study.model_names.index(name) for name in rows], [counts[name] for name in rows])
    draws = LastingDraws(study, rng)

    def release(step: int, batch: Batch) -> Reports:
        reports = np.full_like(batch.readings, np.nan)
        for name, own in rows.items():
            block = own, slice(len(study.models[name].readings))
            y = batch.readings[block]
            if noise:
                reports[block] = local_reports(study, name, y, rng, draws.at(name, step, batch.ids[own]))
            else:
                reports[block] = clipped(study.models[name], y)
        return Reports(reports, batch.ids, models, None if aware else 0.0, batch.groups)

    return FilterRun(chosen(study), release)


def masked(chosen: type[Filter], study: Study, counts: Counts, rng: np.random.Generator) -> Runner:
    """The filter on each model's noisy sum. The masks cancel exactly, so none is drawn."""
    rows = model_rows(study, counts)

    def release(step: int, batch: Batch) -> Reports:
        sums = {}
        for name, own in rows.items():
            y = batch.readings[own, : len(study.models[name].readings)]
            whole = np.isfinite(y).all(axis=1)  # a sum has no place for a missing component
            if whole.any() and batch.groups is None:
                sums[name] = NoisySum(batch.ids[own][whole], masked_sum(study, name, y[whole], rng))
            elif whole.any() and batch.groups is not None:
                order = np.flatnonzero(whole)[np.argsort(batch.groups[own][whole], kind="stable")]
                groups, sizes = np.unique(batch.groups[own][order], return_counts=True)
                sums[name] = NoisySum(
                    batch.ids[own][order], masked_sums(study, name, y[order], sizes, rng), sizes, groups
                )
        return Reports(sums=sums)

    return FilterRun(chosen(study), release)


def _curator(study: Study, counts: Counts, rng: np.random.Generator, *, redesign: bool) -> Runner:
    """A trusted curator's filter on true readings, with noise on its output."""
    from dpfilter.systems import curator_filter  # only these two mechanisms pay for scipy

    curator = curator_filter(study, counts, redesign=redesign, simulation=rng)
    return lambda batch: curator.step(batch.readings)


MECHANISMS = {
    each.name: each
    for each in (
        SimulatedMechanism(
            "none", "everybody: there is no privacy", partial(local, FleetKalman, noise=False, aware=False)
        ),
        SimulatedMechanism(
            "input-naive",
            "nobody",
            partial(local, FleetKalman, noise=True, aware=False),
            honest=False,
            local=True,
        ),
        SimulatedMechanism(
            "input", "nobody", partial(local, FleetKalman, noise=True, aware=True), live=True, local=True
        ),
        SimulatedMechanism("masked", "one of two servers", partial(masked, SumFilter), live=True),
        SimulatedMechanism("output", "the curator", partial(_curator, redesign=False), fixed=True),
        SimulatedMechanism("output-redesigned", "the curator", partial(_curator, redesign=True), fixed=True),
    )
}
