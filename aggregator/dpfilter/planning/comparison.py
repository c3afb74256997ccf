"""`plan`: every mechanism side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import FilePath
from dpfilter_sdk.study import as_study
from dpfilter_sdk.study.calibration import EPSILON_RANGE

from ..kinds import kind_of
from ..kinds.base import Outcome
from ..systems.plant import Counts, fleet_counts
from ..text.plot_files import plot_format
from ..text.study_edits import edited_text
from .sizing import FleetSize, fleet_size

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_EPSILONS = 100
EPSILON_FACTORS = (0.1, 0.2, 0.5, 1, 2, 5, 10)  # of the study's own, for the default curve


@dataclass(frozen=True, eq=False)
class Plan:
    """What `plan` returns.

    Attributes:
        study: The study that was planned for.
        participants: The number of participants of each model, by the model's name.
        mechanisms: The `Outcome` of each mechanism, by its name.
        mix: The proportions in which `participants_for` divides a fleet among the models.
    """

    study: Study = field(repr=False)
    participants: Mapping[str, int]
    mechanisms: Mapping[str, Outcome]
    mix: Mapping[str, int] = field(repr=False)

    def participants_for(self, rmse: float) -> dict[str, FleetSize]:
        """The `FleetSize` that each mechanism needs to meet a target, by the mechanism's name.

        Args:
            rmse: The largest acceptable root mean square error, in the study's unit.
        """
        return fleet_sizes(self.study, self.mix, tuple(self.mechanisms), rmse)

    def against_epsilon(self, epsilons: Sequence[float] | None = None) -> dict[float, dict[str, Outcome]]:
        """The outcomes for the same fleet at other epsilons, by epsilon and then by mechanism.

        Args:
            epsilons: Up to 100 values. By default seven, from a tenth of the study's to ten times it.
        """
        low, high = EPSILON_RANGE
        if epsilons is None:
            epsilons = [e for factor in EPSILON_FACTORS if low <= (e := factor * self.study.epsilon) <= high]
        if np.ndim(epsilons) != 1 or not 1 <= len(epsilons) <= MAX_EPSILONS:
            raise InputError(f"epsilons must be a list of 1 to {MAX_EPSILONS} numbers")
        chosen = sorted({_number("epsilon", epsilon, low, high) for epsilon in epsilons})
        return {
            epsilon: kind_of(_with_epsilon(self.study, epsilon)).outcomes(
                self.participants, tuple(self.mechanisms)
            )
            for epsilon in chosen
        }

    def plot(self, path: FilePath | None = None, *, epsilons: Sequence[float] | None = None) -> "Figure":
        """Draw each mechanism's error against epsilon, and return the matplotlib figure.

        Args:
            path: Where to save the picture, as .png, .svg, .pdf or .jpg. By default it is not saved.
            epsilons: As for `against_epsilon`.
        """
        from .plots import plot_errors  # only a plot pays for matplotlib

        kind = None if path is None else plot_format(path)
        figure = plot_errors(self.study, sum(self.participants.values()), self.against_epsilon(epsilons))
        if path is not None:
            figure.savefig(path, format=kind, dpi=120)
        return figure


def plan(study: Study | FilePath, participants: Counts, *, mechanisms: Sequence[str] | None = None) -> Plan:
    """Compute each mechanism's error for a fleet, from the study alone.

    The errors are those of the steady state when everybody reports. For a study without matrices they are the
    worst case, which is the error of the plain mean of the reports.

    Args:
        study: A `Study`, or the path of its file.
        participants: The fleet's size, which is split evenly over the models, or a size for each model's
            name.
        mechanisms: The names of the mechanisms to compare. By default all that this kind of study has.
    """
    study = as_study(study)
    counts, names = fleet_counts(study, participants), chosen_mechanisms(study, mechanisms)
    mix = counts if isinstance(participants, Mapping) else dict.fromkeys(counts, 1)
    return Plan(study, counts, kind_of(study).outcomes(counts, names), mix)


def chosen_mechanisms(study: Study, names: Sequence[str] | None) -> tuple[str, ...]:
    """These mechanisms, checked; by default all that this kind of study has."""
    known = tuple(kind_of(study).mechanisms)
    wanted = known if names is None else [names] if isinstance(names, str) else list(names)
    for name in wanted or [""]:
        if name not in known:
            raise InputError(f"this study's mechanisms are {', '.join(known)}, not {name!r}")
    return tuple(dict.fromkeys(wanted))


def fleet_sizes(
    study: Study, mix: Mapping[str, int], mechanisms: Sequence[str], rmse: float
) -> dict[str, FleetSize]:
    target = _number("the target error", rmse, 1e-100, 1e100)
    return {name: fleet_size(study, mix, name, target) for name in mechanisms}


def _with_epsilon(study: Study, epsilon: float) -> Study:
    text = edited_text(study, privacy={"epsilon": epsilon})
    return study if epsilon == study.epsilon else replace(study, epsilon=epsilon, text=text)


def _number(name: str, value: object, low: float, high: float) -> float:
    if not isinstance(value, int | float | np.integer | np.floating) or not low <= value <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)
