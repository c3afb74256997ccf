"""The study: the contract between participants and operator."""

import os
from dataclasses import dataclass

from ..aliases import FilePath
from ..errors import InputError, StudyError
from ..toml_file import read_text
from .fingerprint import fingerprint
from .parsing import parse_study
from .values import Contract


@dataclass(frozen=True, eq=False)
class Study(Contract):
    """The terms that devices and operator share: what is read, how often, and how much is hidden.

    Make one from a study file, with `Study.load` or `Study.loads`.

    Attributes:
        name: The study's name.
        period: The length of a step, in seconds.
        epsilon: The privacy loss that is allowed over a participant's whole stream. Smaller is more private.
        delta: The guarantee's additive term. With a hidden change, the probability of anything an observer
            might see is at most e^epsilon times its probability without it, plus delta.
        calibration: How epsilon and delta are turned into noise: "analytic" or "kappa".
        trust: "local" if each device adds noise, or "masked" if two servers add it to the devices' sum.
        names: The names of the quantities that are estimated.
        unit: The unit of the estimates, and of the promise if the readings themselves are estimated.
        statistic: Whether the estimate is the "mean" or the "sum" over the participants.
        forget_after: For how many silent steps a participant still counts as present.
        models: Each kind of device by name, with its readings, bounds and rho. Empty in an event study.
        shared: The file's `[shared]` table, a state that all participants have in common, or None.
        events: The file's `[events]` table, which makes it an event study, or None.
        helper: The file's `[helper]` table, the second server of a masked study, or None.
        text: The text of the study file.
        cycles: The lengths, in steps, of the rhythms that a study without matrices looks for.
        groups: The names of the groups, each of which gets an estimate of its own.
        timezone: The zone whose local clock the cycles follow, such as "Europe/Berlin", or None.
        holidays: The days that are like a Sunday: a region's code, such as "DE-BY", or a tuple of dates.
    """

    @classmethod
    def load(cls, path: FilePath) -> "Study":
        """Read and check a study file.

        Args:
            path: Where the file is.

        Raises:
            StudyError: The file is unreadable or invalid. The message names the key at fault.
        """
        return cls.loads(read_text(path, StudyError), os.fsdecode(path))

    @classmethod
    def loads(cls, text: str, source: str = "study") -> "Study":
        """Read and check the text of a study file.

        Args:
            text: The study, in TOML.
            source: What to call the text in error messages.

        Raises:
            StudyError: The study is invalid. The message names the key at fault.
        """
        if not isinstance(text, str):
            raise StudyError(f"{source}: expected text, not {type(text).__name__}")
        return parse_study(cls, text, source)

    def fingerprint(self, model: str | None = None) -> bytes:
        """The SHA-256 of the terms that a device uses. It can enrol only if the aggregator's is the same.

        Args:
            model: The model's name. Needed only if the study has several.
        """
        return fingerprint(self, self.model_name(model))


def as_study(study: Study | FilePath) -> Study:
    """A study, given itself or its file."""
    if not isinstance(study, Study | str | os.PathLike):
        raise InputError(f"expected a Study or the path of a study file, not {type(study).__name__}")
    return study if isinstance(study, Study) else Study.load(study)
