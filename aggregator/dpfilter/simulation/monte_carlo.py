"""`simulate`: independent runs of a synthetic fleet through a mechanism."""

import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Arrays, FilePath
from dpfilter_sdk.study import as_study

from ..kinds import kind_of
from ..kinds.base import Conditions, Jump
from ..kinds.fleet.synthetic import LARGEST_STATE
from ..numerics.counts import split_evenly
from .checks import Progress, chosen_seed, probability, whole
from .scores import Scored, score

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PARTICIPANTS = 2_000_000
MAX_FLEET_NUMBERS = 100_000_000  # of the participants' covariances and noises, held at once
MAX_RUNS = 100_000
MAX_RESULTS = 10_000_000  # runs x steps x names


@dataclass(frozen=True, eq=False)
class Simulation(Scored):
    """What `simulate` returns.

    Attributes:
        study: The study that was simulated.
        mechanism: The name of the mechanism.
        seed: The seed that repeats this result.
        skip: The steps of warm-up that the scores leave out.
        truth: The true statistic, in the study's unit. Shape (runs, steps, names).
        value: The estimates, in the same shape.
        std: The standard deviations that the estimates claim, in the same shape.
        trusted: Each estimate's `trusted`. Shape (runs, steps).
        complete: Each estimate's `complete`. Shape (runs, steps).
        unclaimed_rmse: For "input-naive", whose band ignores the privacy noise, the RMSE that `plan`
            predicts. Otherwise None.
        counts: The fleet's size, by model.
        participants: How many were present. Shape (runs, steps).
        reports: How many reports arrived, in all runs together.
    """

    counts: Mapping[str, int]
    participants: NDArray[np.int64] = field(repr=False)
    reports: int

    @property
    def rmse_standard_error(self) -> float:
        """The sampling error of `rmse`, from the spread between runs. NaN for a single run."""
        runs = zip(*(array[:, self.skip :] for array in (self.truth, self.value, self.std)), strict=True)
        squares = [found.rmse**2 for found in (score(*run) for run in runs) if found.steps]
        if len(squares) < 2:
            return math.nan
        return float(np.std(squares, ddof=1)) / math.sqrt(len(squares)) / (2 * self.rmse or 1.0)

    def plot(self, path: FilePath, *, run: int = 0) -> "Figure":
        """Save a picture of one run's truth, estimate and band, and return the matplotlib figure.

        Args:
            path: Where to save it, as .png, .svg, .pdf or .jpg.
            run: Which run, counted from 0.
        """
        from .plots import plot_estimates  # matplotlib takes a while to load

        run, size = whole("run", run, 0, len(self.truth) - 1), sum(self.counts.values())
        title = f"{self.study.name}: {size:,} synthetic participants, mechanism {self.mechanism}"
        arrays = self.truth[run], self.value[run], self.std[run]
        return plot_estimates(
            path,
            self.study,
            range(self.truth.shape[1]),
            *arrays,
            title=title,
            participants=self.participants[run],
        )


@dataclass(frozen=True, eq=False)
class Scenario:
    """All that a run depends on besides its number. It is sent to an executor's workers."""

    study: Study
    counts: Mapping[str, int]
    steps: int
    mechanism: str
    conditions: Conditions
    seed: int


def simulate(
    study: Study | FilePath,
    participants: int | Mapping[str, int],
    steps: int,
    *,
    runs: int = 1,
    mechanism: str | None = None,
    loss: float = 0.0,
    churn: float = 0.0,
    changes: Iterable[tuple[int, str, float]] = (),
    skip: int | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Run synthetic fleets that follow the study, and compare the estimates with the truth.

    Args:
        study: A `Study`, or the path of its file.
        participants: The fleet's size, which is split evenly over the models, or a size for each model's
            name.
        steps: The length of each run.
        runs: The number of independent runs.
        mechanism: A mechanism's name, as `plan` lists them. By default the study's own.
        loss: The probability that a report is lost. In an event study, that a step is not counted.
        churn: The probability, at each step, that a participant is replaced by a newcomer.
        changes: Jumps that the filter is not told of, each (step, state, amount). The named state moves by
            that amount in everybody. Without matrices, give one of the study's `names`; in an event study,
            "count".
        skip: The steps of warm-up to leave out of the scores. By default a fifth of them.
        seed: Repeats a result. With one seed, all mechanisms meet the same fleets. By default a fresh one.
        executor: A `concurrent.futures.Executor` to spread the runs over. It changes no result.
        progress: Called with the steps done and the steps in all.
    """
    study = as_study(study)
    kind = kind_of(study)
    chosen, counts = kind.mechanism(mechanism), _counts(study, participants)
    steps, runs = whole("steps", steps, 1, MAX_RESULTS), whole("runs", runs, 1, MAX_RUNS)
    if runs * steps * len(study.names) > MAX_RESULTS:
        raise InputError(f"runs x steps x names passes the limit of {MAX_RESULTS:,} results")
    skip = steps // 5 if skip is None else whole("skip", skip, 0, steps - 1)
    loss, churn = probability("loss", loss), probability("churn", churn)
    if churn and chosen.fixed:
        raise InputError(f"{chosen.name!r} runs on a fixed fleet here, so churn must be 0")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures.Executor; Dask's is `client.get_executor()`")
    kind.check_run(chosen.name, counts, steps)
    jumps = tuple(_jump(kind.states(counts), steps, change) for change in changes)
    scenario = Scenario(
        study, counts, steps, chosen.name, Conditions(loss, churn, jumps, chosen.fixed), chosen_seed(seed)
    )

    finished = list(_spread(scenario, runs, executor, progress or (lambda done, total: None)))
    arrays: dict[str, Any] = {key: np.stack([run[key] for run in finished]) for key in finished[0]}
    arrays["reports"] = int(arrays["reports"].sum())
    unclaimed = None if chosen.honest else kind.outcomes(counts, [chosen.name])[chosen.name].rmse
    return Simulation(
        study, chosen.name, scenario.seed, skip, counts=counts, unclaimed_rmse=unclaimed, **arrays
    )


def run_once(scenario: Scenario, run: int, tick: Callable[[int], None] | None = None) -> Arrays:
    """One run, holding one step of the fleet at a time. The fleet and the noise have separate streams."""
    study, steps, kind = scenario.study, scenario.steps, kind_of(scenario.study)
    world, noise = map(np.random.default_rng, np.random.SeedSequence(scenario.seed, spawn_key=[run]).spawn(2))
    step = kind.mechanism(scenario.mechanism).start(study, scenario.counts, noise)
    truth, value, std = np.empty((3, steps, len(study.names)))
    trusted, complete = np.empty((2, steps), bool)
    participants, reports = np.empty(steps, np.int64), 0
    for t, (batch, truth[t]) in enumerate(
        islice(kind.synthetic(scenario.counts, world, scenario.conditions), steps)
    ):
        estimate = step(batch)
        value[t], std[t], participants[t] = estimate.value, estimate.std, estimate.participants
        trusted[t], complete[t] = estimate.trusted, estimate.complete
        reports += int(np.isfinite(batch.readings[:, 0]).sum())
        if tick:
            tick(run * steps + t + 1)
    flags = {"trusted": trusted, "complete": complete, "participants": participants}
    return {"truth": truth, "value": value, "std": std, "reports": np.array(reports), **flags}


def _run_remotely(scenario: bytes, run: int) -> Arrays:
    return run_once(_unpickled(scenario), run)


@lru_cache(maxsize=1)
def _unpickled(scenario: bytes) -> Scenario:
    """A worker's runs share one `Study` object, and so one design of a curator's filter."""
    loaded: Scenario = pickle.loads(scenario)
    return loaded


def _spread(scenario: Scenario, runs: int, executor: Executor | None, progress: Progress) -> Iterator[Arrays]:
    total = runs * scenario.steps
    if executor is None:
        yield from (run_once(scenario, run, lambda done: progress(done, total)) for run in range(runs))
        return
    task = partial(_run_remotely, pickle.dumps(scenario))
    for done, arrays in enumerate(executor.map(task, range(runs)), 1):
        progress(done * scenario.steps, total)
        yield arrays


def _counts(study: Study, participants: int | Mapping[str, int]) -> dict[str, int]:
    if not isinstance(participants, Mapping):
        participants = split_evenly(
            whole("participants", participants, 1, MAX_PARTICIPANTS), study.model_names
        )
    given = {
        study.model_name(name): whole("participants", n, 0, MAX_PARTICIPANTS)
        for name, n in participants.items()
    }
    whole("participants", sum(given.values()), 1, MAX_PARTICIPANTS)
    shared = len(study.shared.states) if study.shared else 0
    numbers = 0
    for name, model in study.models.items():
        states, noises = model.B.shape
        numbers += given.get(name, 0) * ((states + len(model.readings)) * (states + shared) + noises)
    if numbers > MAX_FLEET_NUMBERS:
        most = sum(given.values()) * MAX_FLEET_NUMBERS // numbers
        raise InputError(f"with models of this size, at most {most:,} participants fit the limit on memory")
    return {name: given[name] for name in study.model_names if given.get(name)}


def _jump(states: list[str], steps: int, given: tuple[int, str, float]) -> Jump:
    try:
        step, state, by = given
        change = Jump(step, state, float(by))
    except (TypeError, ValueError):
        raise InputError(f"a change must be (step, state, amount), not {given!r}") from None
    whole("a change's step", change.step, 0, steps - 1)
    if change.state not in states:
        raise InputError(
            f"a change's state must be one of {', '.join(map(repr, states))}, not {change.state!r}"
        )
    if not abs(change.by) < LARGEST_STATE:
        raise InputError(f"a change's amount must be a number below {LARGEST_STATE:g}, not {change.by!r}")
    return change
