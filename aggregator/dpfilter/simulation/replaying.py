"""`replay`: a table of true readings through a mechanism, scored against what the table itself says."""

import csv
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import FilePath, Floats, Ints
from dpfilter_sdk.study import as_study
from dpfilter_sdk.study.values import tau

from ..calendars.lookup import YEAR, has_calendar
from ..kinds import kind_of
from ..kinds.fleet.noise import LastingDraws, local_reports
from ..kinds.fleet.truth import plain_mean, table_statistic
from ..results.csv_rows import CsvLayout
from ..results.estimate import Estimate, with_enrolled
from .checks import Progress, chosen_seed, probability, whole
from .exposure import Exposure, exposure
from .live import RunLive, check_live
from .scores import Score, Scored, score
from .table_groups import GroupScores, assigned, places_of, score_groups
from .table_runs import checked_shift, run_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..tables import Columns
    from ..tables.readings import TableData


@dataclass(frozen=True, eq=False)
class Replay(Scored):
    """What `replay` returns. It holds the truth, so it is not private.

    Attributes:
        study: The study that was replayed.
        mechanism: The name of the mechanism.
        seed: The seed that repeats this result. The noise of a live run has no seed.
        skip: The steps of warm-up that the scores leave out.
        truth: What the estimates are scored against, in the study's unit. Shape (steps, names).
        value: The estimates, in the same shape.
        std: The standard deviations that the estimates claim, in the same shape.
        trusted: Each estimate's `trusted`. Shape (steps,).
        complete: Each estimate's `complete`. Shape (steps,).
        unclaimed_rmse: For "input-naive", whose band ignores the privacy noise, the RMSE that `plan`
            predicts. Otherwise None.
        reference: Where `truth` comes from: "readings", or "noise-free filter" if the statistic cannot be
            computed from one step's readings.
        first_step: The number of the table's first step.
        participants: How many participants the whole table has.
        readings: How many readings it has, at most one for each participant and step.
        sent: How many of those were not lost.
        reports: How many reports the aggregator stored. Only a live run can have fewer than `sent`.
        plain: The same as `score`, for the plain mean of each step's reports with noise added on the devices.
            None for a forecast, an event study, or if `reference` is not "readings".
        estimates: Each step's `Estimate`, with its groups. All of the table's participants count as enrolled.
        notes: How the table was read, and what was skipped.
        groups: How well the groups were estimated, or None if none were given. `overall` is the score over
            all groups, `plain` that of their plain means, and `each` maps a group's name to its score.
        exposure: What an operator learns at least, by averaging each participant's reports, with an entry for
            each number of a reading. It is empty unless a fleet's devices add the noise. An entry has the
            `reading`, its `unit`, and two traits: a participant's `mean`, and its `routine` over a `cycle` of
            so many seconds, cut into `slots`. A trait is None if the table is too small. Otherwise it has the
            `correlation` of the recovered values with the true ones, their root mean square `error`, and the
            standard deviation of the true ones, `spread`.
    """

    reference: str
    first_step: int
    participants: int
    readings: int
    sent: int
    reports: int
    plain: Score | None
    estimates: tuple[Estimate, ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    groups: GroupScores | None = field(default=None, repr=False)
    exposure: tuple[Exposure, ...] = field(default=(), repr=False)

    @property
    def steps(self) -> range:
        """The numbers of the table's steps, one for each estimate."""
        return range(self.first_step, self.first_step + len(self.estimates))

    @property
    def plain_value(self) -> Floats:
        """Each estimate's `plain`. Shape (steps, names)."""
        return np.array([estimate.plain for estimate in self.estimates])

    @property
    def plain_std(self) -> Floats:
        """Each estimate's `plain_std`, in the same shape."""
        return np.array([estimate.plain_std for estimate in self.estimates])

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons not to take the scores or the band at face value."""
        if self.plain and self.rmse > 1.05 * self.plain.rmse:  # less may be chance
            loses = f"the plain mean of the reports does better, with an RMSE of {self.plain.rmse:.3g}"
            return (*super().warnings, f"{loses} against {self.rmse:.3g}")
        return super().warnings

    def write_csv(
        self, path: FilePath, *, plain: bool = False, details: bool = False, doubt: bool = False
    ) -> None:
        """Write the estimates in the columns of `dpfilter export`.

        Args:
            path: The file to write. An existing one is replaced.
            plain: Add the columns `NAME_plain` and `NAME_plain_std`.
            details: Add the columns `trusted` and `complete`.
            doubt: Add the columns `doubt` and `enrolled`.
        """
        self._write(path, CsvLayout(self.study, False, plain, details, doubt))

    def write_groups_csv(
        self, path: FilePath, *, plain: bool = False, details: bool = False, doubt: bool = False
    ) -> None:
        """Write the groups' estimates in the columns of `dpfilter export --groups`.

        Args:
            path: The file to write. An existing one is replaced.
            plain: Add the columns `NAME_plain` and `NAME_plain_std`.
            details: Add the columns `trusted` and `complete`.
            doubt: Add the columns `doubt` and `enrolled`.
        """
        self._write(path, CsvLayout(self.study, True, plain, details, doubt))

    def _write(self, path: FilePath, layout: CsvLayout) -> None:
        rows = chain([layout.header], chain.from_iterable(map(layout.rows, self.steps, self.estimates)))
        with open(path, "w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)

    def plot(self, path: FilePath) -> "Figure":
        """Save a picture of the truth, the estimate and its band, and return the matplotlib figure.

        Args:
            path: Where to save it, as .png, .svg, .pdf or .jpg.
        """
        from .plots import plot_estimates  # matplotlib takes a while to load

        title = f"{self.study.name}: {self.participants:,} participants, mechanism {self.mechanism}"
        label = "truth" if self.reference == "readings" else self.reference
        arrays = self.truth, self.value, self.std
        present = [each.participants for each in self.estimates]
        return plot_estimates(
            path, self.study, self.steps, *arrays, title=title, truth_label=label, participants=present
        )


def replay(
    study: Study | FilePath,
    data: "TableData",
    *,
    mechanism: str | None = None,
    model: str | None = None,
    columns: "Columns | None" = None,
    loss: float = 0.0,
    skip: int = 0,
    seed: int | None = None,
    live: RunLive | None = None,
    progress: Progress | None = None,
    note: Callable[[str], None] | None = None,
    lag: int = 0,
    ahead: int = 0,
    groups: FilePath | Mapping[str, str] | None = None,
) -> Replay:
    """Put true readings through a mechanism, to see how good its estimates would have been.

    The result is not private: its noise is seeded, and it holds the truth.

    Args:
        study: A `Study`, or the path of its file.
        data: A table's path or a list of paths, a DataFrame, or an array of the shape (steps, participants)
            or (steps, participants, readings) with NaN for gaps.
        mechanism: A mechanism's name, as `plan` lists them. By default the study's own.
        model: The name of the model that the table's participants follow, if the study has several.
        columns: How to read the table. By default that is detected.
        loss: The probability that a report is lost. The truth still uses every reading.
        skip: The steps of warm-up to leave out of the scores.
        seed: Repeats a result. By default a fresh one.
        live: The function with which `dpfilter replay --live` carries the readings through real participants
            and a real daemon. By default they are simulated.
        progress: Called with the steps done and the steps in all.
        note: Called with each of `Replay.notes`, before the run starts.
        lag: Score each step's estimate as it was known this many steps later, up to 1,000. Needs a study
            without matrices.
        ahead: Score each step's forecast from this many steps earlier, up to 10,000. Needs a study without
            matrices, and no `lag`.
        groups: Each participant's group: a mapping from ids to names, or a file with the columns
            `participant,group`. Needs a study without matrices.
    """
    from ..tables import Columns, read_readings  # `simulate` and its workers do not pay for pandas
    from ..tables.readings import is_array

    study = as_study(study)
    listed: list[str] = []
    study, named = (study, None) if groups is None else assigned(study, groups, listed)
    kind, shift = kind_of(study), checked_shift(lag, ahead)
    chosen, model = kind.mechanism(mechanism), study.model_name(model)
    loss, seed = probability("loss", loss), chosen_seed(seed)
    if live:
        check_live(live, chosen)
    if live and shift:
        raise InputError(
            "a live run scores the estimates as published; leave out --live, or --lag and --ahead"
        )
    names, columns = study.readings(model), columns or Columns()
    if study.timezone and not columns.timezone and not is_array(data):
        columns = replace(columns, timezone=study.timezone)
    table = read_readings(data, period=study.period, names=names, columns=columns, counts=kind.counts_events)
    if has_calendar(study) and 0 <= table.first_step * study.period < YEAR:  # steps that count from about 0
        listed.append("the table has no dates, so the study's time zone and holidays are not used")
        study = replace(study, timezone=None, holidays=())
    readings, counts = table.values, {model: len(table.ids)}
    kind.check_run(chosen.name, counts, len(readings))
    exact, M, remarks = kind.truth(model, readings)
    places, outside = (None, []) if named is None else places_of(study, named, table.ids)
    notes = (*table.notes, *remarks, *listed, *outside)
    if note:
        for line in notes:
            note(line)
    skip = whole("skip", skip, 0, len(readings) - 1)

    losses, noise = np.random.SeedSequence(seed).spawn(2)
    truth, sent = exact, _lose(readings, loss, losses)
    if truth is None:
        noise_free = run_table(kind.mechanism("none"), study, model, readings, np.random.default_rng(0))
        truth = np.array([estimate.value for estimate in noise_free])
    masked, reports = chosen.name == "masked", None
    # A masked device sends whole readings only.
    stored = count = int((np.all if masked else np.any)(np.isfinite(sent), axis=2).sum())
    if live:
        options: dict[str, Any] = {"model": model, "masked": masked, "progress": progress}
        options |= {} if places is None else {"groups": places}  # a caller's own function may not take them
        delivery = live(kind.with_mechanism(chosen.name), sent, first_step=table.first_step, **options)
        estimates, stored, reports = delivery.estimates, delivery.reports, None if masked else delivery.noisy
    else:
        estimates = run_table(
            chosen,
            study,
            model,
            sent,
            np.random.default_rng(noise),
            places,
            shift,
            progress,
            table.first_step,
        )
        sizes = None if places is None else np.bincount(places + 1, minlength=len(study.groups) + 1)[1:]
        estimates = [with_enrolled(each, len(table.ids), sizes) for each in estimates]

    if reports is None and (chosen.local or M is not None):  # the very draws that `input` uses
        draws = LastingDraws(study, rng := np.random.default_rng(noise))
        reports = local_reports(study, model, sent, rng, draws.at(model, *map(np.arange, sent.shape[:2])))
    plain = by_group = None
    revealed: tuple[Exposure, ...] = ()
    if reports is not None and chosen.local:
        revealed = exposure(study, model, readings, reports, table.first_step)
    if reports is not None and M is not None:
        spread = math.hypot(study.sigma(model), tau(study, model))
        baseline = partial(_truth_and_plain, study, M, spread, readings[skip:], reports[skip:])
        plain = None if ahead else score(*baseline(slice(None)))  # it is no forecast
        by_group = None if places is None else score_groups(study, places, estimates[skip:], baseline)
    return Replay(
        study=study,
        mechanism=chosen.name,
        seed=seed,
        skip=skip,
        truth=truth,
        value=np.array([estimate.value for estimate in estimates]),
        std=np.array([estimate.std for estimate in estimates]),
        trusted=np.array([estimate.trusted for estimate in estimates]),
        complete=np.array([estimate.complete for estimate in estimates]),
        unclaimed_rmse=None if chosen.honest else kind.outcomes(counts, [chosen.name])[chosen.name].rmse,
        reference="noise-free filter" if exact is None else "readings",
        first_step=table.first_step,
        participants=len(table.ids),
        readings=int(np.isfinite(readings).any(axis=2).sum()),
        sent=count,
        reports=stored,
        plain=plain,
        estimates=tuple(estimates),
        notes=notes,
        groups=by_group,
        exposure=revealed,
    )


def _lose(readings: Floats, loss: float, seed: np.random.SeedSequence) -> Floats:
    if not loss:
        return readings
    return np.where(np.random.default_rng(seed).random((*readings.shape[:2], 1)) < loss, np.nan, readings)


def _truth_and_plain(
    study: Study, M: Floats, sigma: float, readings: Floats, reports: Floats, who: Ints | slice
) -> tuple[Floats, Floats, Floats]:
    readings, reports = readings[:, who], reports[:, who]
    return table_statistic(study, M, readings), *plain_mean(study, M, sigma, readings, reports)
