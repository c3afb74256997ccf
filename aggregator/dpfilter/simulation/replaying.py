"""`replay`: a table of true readings through a mechanism, scored against what the table itself says."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import FilePath, Floats
from dpfilter_sdk.study import as_study

from ..estimate import Estimate, csv_header, csv_row
from ..kinds import kind_of
from ..kinds.base import Batch, Mechanism
from ..kinds.fleet.noise import local_reports
from ..kinds.fleet.truth import plain_mean
from .checks import Progress, chosen_seed, probability, whole
from .live import RunLive, check_live
from .scores import Score, Scored, score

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
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(csv_header(self.study.names))
            for step, estimate in zip(self.steps, self.estimates, strict=True):
                writer.writerow(csv_row(step, self.study.period, estimate))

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
    """
    from ..tables import Columns, read_readings  # `simulate` and its workers do not pay for pandas

    study = as_study(study)
    kind = kind_of(study)
    chosen, model = kind.mechanism(mechanism), study.model_name(model)
    loss, seed = probability("loss", loss), chosen_seed(seed)
    if live:
        check_live(live, chosen)
    if not isinstance(columns, Columns | None):
        raise InputError("columns must be a dpfilter.tables.Columns")
    names, columns = study.readings(model), columns or Columns()
    table = read_readings(data, period=study.period, names=names, columns=columns, counts=kind.counts_events)
    readings, counts = table.values, {model: len(table.ids)}
    kind.check_run(chosen.name, counts, len(readings))
    exact, M, remarks = kind.truth(model, readings)
    notes = (*table.notes, *remarks)
    if note:
        for line in notes:
            note(line)
    skip = whole("skip", skip, 0, len(readings) - 1)

    losses, noise = np.random.SeedSequence(seed).spawn(2)
    truth, sent = exact, _lose(readings, loss, losses)
    if truth is None:
        noise_free = _run(kind.mechanism("none"), study, model, readings, np.random.default_rng(0), None)
        truth = np.array([estimate.value for estimate in noise_free])
    masked, reports = chosen.name == "masked", None
    # A masked device sends whole readings only.
    stored = count = int((np.all if masked else np.any)(np.isfinite(sent), axis=2).sum())
    if live:
        run = kind.with_mechanism(chosen.name)
        delivery = live(run, sent, first_step=table.first_step, model=model, masked=masked, progress=progress)
        estimates, stored, reports = delivery.estimates, delivery.reports, None if masked else delivery.noisy
    else:
        estimates = _run(chosen, study, model, sent, np.random.default_rng(noise), progress)

    plain = None
    if M is not None:
        if reports is None:  # the very draws that `input` uses
            reports = local_reports(study, model, sent, np.random.default_rng(noise))
        mean, std = plain_mean(study, M, study.sigma(model), readings, reports)
        plain = score(truth[skip:], mean[skip:], std[skip:])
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
    )


def _lose(readings: Floats, loss: float, seed: np.random.SeedSequence) -> Floats:
    if not loss:
        return readings
    return np.where(np.random.default_rng(seed).random((*readings.shape[:2], 1)) < loss, np.nan, readings)


def _run(
    mechanism: Mechanism,
    study: Study,
    model: str,
    readings: Floats,
    rng: np.random.Generator,
    progress: Progress | None,
) -> Sequence[Estimate]:
    ids = np.arange(readings.shape[1], dtype=np.int64)
    step, estimates = mechanism.start(study, {model: len(ids)}, rng), []
    for done, row in enumerate(readings, 1):
        estimates.append(step(Batch(row, ids, ids[:0])))
        if progress:
            progress(done, len(readings))
    return estimates
