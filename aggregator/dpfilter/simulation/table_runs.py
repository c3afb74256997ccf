"""Running a mechanism over a table's readings, for each step's estimate as known then, later or earlier."""

from collections.abc import Iterable, Iterator

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Floats, Ints

from ..estimation.interface import MAX_AHEAD, MAX_LAG, NO_MATRICES
from ..kinds.base import Batch, FilterRun, SimulatedMechanism
from ..results.estimate import Estimate, group_places, of_nobody
from .checks import Progress, whole


def checked_shift(lag: int, ahead: int) -> int:
    """How many steps after its own an estimate is made: negative for a forecast."""
    if whole("lag", lag, 0, MAX_LAG) * whole("ahead", ahead, 0, MAX_AHEAD):
        raise InputError("give either a lag or a number of steps ahead, not both")
    return int(lag - ahead)


def run_table(
    mechanism: SimulatedMechanism,
    study: Study,
    model: str,
    readings: Floats,
    rng: np.random.Generator,
    groups: Ints | None = None,
    shift: int = 0,
    progress: Progress | None = None,
    first_step: int = 0,
) -> list[Estimate]:
    ids = np.arange(readings.shape[1], dtype=np.int64)
    run = mechanism.start(study, {model: len(ids)}, rng)
    if isinstance(run, FilterRun) and not study.events:  # whose reports name their steps from 0
        run.first_step = first_step

    def live() -> Iterator[Estimate]:
        for done, row in enumerate(readings, 1):
            yield run(Batch(row, ids, ids[:0], groups))
            if progress:
                progress(done, len(readings))

    if not shift:
        return list(live())
    if not isinstance(run, FilterRun):
        raise InputError(f"forecasts and hindsight need {NO_MATRICES}")
    return _in_hindsight(run, live(), shift) if shift > 0 else _forecast(run, live(), -shift)


def _in_hindsight(run: FilterRun, steps: Iterable[object], lag: int) -> list[Estimate]:
    """The last steps have fewer than `lag` after them."""
    run.filter.look_back(lag)
    revised = [each for _ in steps for each in run.filter.revised()] + run.filter.revised(everything=True)
    return [estimate for _, estimate in revised]


def _forecast(run: FilterRun, steps: Iterable[object], ahead: int) -> list[Estimate]:
    study, made = run.filter.study, [run.filter.forecast([ahead])[0] for _ in steps]
    return ([of_nobody(len(study.names), group_places(study.groups))] * ahead + made)[: len(made)]
