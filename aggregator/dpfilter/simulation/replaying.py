"""`replay`: a table of true readings through a mechanism, scored against what the table itself says."""

import csv
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import FilePath, Floats, Ints
from dpfilter_sdk.study import as_study
from dpfilter_sdk.study.values import tau

from ..estimate import Estimate, csv_header, csv_row, group_csv_header, group_csv_rows
from ..kinds import kind_of
from ..kinds.fleet.noise import LastingDraws, local_reports
from ..kinds.fleet.truth import plain_mean, table_statistic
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
    """What `replay` found. `truth`, `value` and `std` are (steps, names)."""

    reference: str  # what `truth` is: "readings", or "noise-free filter" where they do not give it
    first_step: int
    participants: int  # in the whole table
    readings: int  # in the table, one for each participant and step
    sent: int  # those that were not lost
    reports: int  # those that the aggregator has stored
    plain: Score | None  # of the plain mean of locally noised reports, where there is one
    estimates: tuple[Estimate, ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)  # how rows were mapped, and what was skipped
    groups: GroupScores | None = field(default=None, repr=False)
    # For each reading; empty unless the operator gets single participants' noisy readings.
    exposure: tuple[Exposure, ...] = field(default=(), repr=False)

    @property
    def steps(self) -> range:
        return range(self.first_step, self.first_step + len(self.estimates))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons not to take the scores or the band at face value."""
        if self.plain and self.rmse > 1.05 * self.plain.rmse:  # less may be chance
            loses = f"the plain mean of the reports does better, with an RMSE of {self.plain.rmse:.3g}"
            return (*super().warnings, f"{loses} against {self.rmse:.3g}")
        return super().warnings

    def write_csv(self, path: FilePath) -> None:
        """Write the estimates in the columns of `dpfilter export`."""
        rows = map(csv_row, self.steps, repeat(self.study.period), self.estimates)
        _write(path, csv_header(self.study.names), rows)

    def write_groups_csv(self, path: FilePath) -> None:
        """Write the groups' estimates in the columns of `dpfilter export --groups`."""
        rows = map(group_csv_rows, self.steps, repeat(self.study.period), self.estimates)
        _write(path, group_csv_header(self.study.names), chain.from_iterable(rows))

    def plot(self, path: FilePath) -> "Figure":
        """Save a picture of the truth, the estimate and its band."""
        from .plots import plot_estimates  # matplotlib takes a while to load

        title = f"{self.study.name}: {self.participants:,} participants, mechanism {self.mechanism}"
        label = "truth" if self.reference == "readings" else self.reference
        arrays = self.truth, self.value, self.std
        return plot_estimates(path, self.study, self.steps, *arrays, title=title, truth_label=label)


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

    The noise is seeded, so the result is no private release, and it holds the truth besides.

    data: a table's path or several, a DataFrame, or an array (steps, participants[, readings]); NaN is a gap.
    mechanism: as `plan` names them. The default is the study's own.
    model: which of the study's models the table's participants follow, if it has several.
    loss: the probability that a report is lost. The truth still uses every reading.
    skip: the steps of warm-up to leave out of the scores.
    live: a function that carries the readings through real participants and a real daemon instead.
    progress, note: called with (steps done, steps in all), and with each of `Replay.notes` as it arises.
    lag, ahead: use each step's estimate as known so many steps later, or earlier. Not with matrices.
    groups: each participant's group, as a mapping or a file with the columns `participant,group`.
    """
    from ..tables import Columns, read_readings  # `simulate` and its workers do not pay for pandas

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
    if not isinstance(columns, Columns | None):
        raise InputError("columns must be a dpfilter.tables.Columns")
    names, columns = study.readings(model), columns or Columns()
    table = read_readings(data, period=study.period, names=names, columns=columns, counts=kind.counts_events)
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
            chosen, study, model, sent, np.random.default_rng(noise), places, shift, progress
        )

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


def _write(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(chain([header], rows))
