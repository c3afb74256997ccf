"""A made-up fleet for a study that says nothing of how its readings move."""

from collections.abc import Iterator

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats

from ...calendars.lookup import calendar_of
from ...estimation.selftuning.seasons import Seasons
from ..base import Batch, Conditions, Counts
from ..fleet.synthetic import attendances, model_rows

SHARED_AR, OWN_AR = 0.97, 0.8  # correlations from one step to the next


def made_up_fleet(
    study: Study, counts: Counts, rng: np.random.Generator, conditions: Conditions
) -> Iterator[tuple[Batch, Floats]]:
    """Each step's readings and the true statistic, without end.

    A reading is the middle of its bounds, plus two waves for each cycle, a slow swing of the whole fleet,
    and the offsets and swings of its group and of its participant. Each is about as large as rho, or a
    twelfth of the bounds' width if that is less. The groups take turns over the places in the fleet.
    The waves follow the study's calendar, from step 0 on.
    """
    rows, size, names = model_rows(study, counts), sum(counts.values()), len(study.names)
    low, high, unit = np.full((3, size, names), np.nan)
    for name, own in rows.items():
        model = study.models[name]
        assert model.bounds is not None
        low[own, model.outputs], high[own, model.outputs] = model.bounds.T
        unit[own, model.outputs] = np.minimum(np.ptp(model.bounds, axis=1) / 12, model.rho)
    seasons, cycles = Seasons.of(study), np.repeat(study.cycles, 2).reshape(-1, 1)
    orders = np.tile([1, 2], len(study.cycles)).reshape(-1, 1)
    phases, heights = rng.random((len(cycles), names)), 0.6 / np.arange(1, len(cycles) + 1)
    cells = len(study.groups) or 1
    group = np.arange(size) % cells
    group_offset, group_ar = rng.standard_normal((2, cells, names)) * bool(study.groups)
    swing, (offset, own_ar) = rng.standard_normal(names), rng.standard_normal((2, size, names))
    width = max(len(study.readings(name)) for name in rows)

    def moved(x: Floats, correlation: float) -> Floats:
        return np.asarray(correlation * x + np.sqrt(1 - correlation**2) * rng.standard_normal(x.shape))

    for step, now in enumerate(attendances(study, size, rng, conditions.loss, conditions.churn, False)):
        offset[now.replaced] = rng.standard_normal((int(now.replaced.sum()), names))
        swing, own_ar = moved(swing, SHARED_AR), moved(own_ar, OWN_AR)
        group_ar = moved(group_ar, SHARED_AR) * bool(study.groups)
        seasons.calendar = calendar_of(study, step, step)
        seasons.move(step, step)
        shared = heights @ np.sin(2 * np.pi * (orders * seasons.phases(step, cycles) + phases)) + 0.3 * swing
        jumps = [
            sum(each.by for each in conditions.changes if each.state == name and each.step <= step)
            for name in study.names
        ]
        parts = shared + (0.6 * group_offset + 0.15 * group_ar)[group] + 0.6 * offset + 0.5 * own_ar
        values = np.clip((low + high) / 2 + unit * parts + jumps, low, high)
        readings = np.full((size, width), np.nan)
        for name, own in rows.items():
            outputs = study.models[name].outputs
            readings[own, : len(outputs)] = values[own, outputs]
        readings[~now.arrives] = np.nan
        counted = np.isfinite(values) & now.present[:, None]
        n = counted.sum(axis=0)
        truth = np.where(counted, values, 0.0).sum(axis=0) / np.where(
            n > 0, n if study.statistic == "mean" else 1, np.nan
        )
        yield Batch(readings, now.ids, now.left, group if study.groups else None), truth
