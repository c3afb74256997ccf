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
    """A checked study file. Make one with `Study.load` or `Study.loads`."""

    @classmethod
    def load(cls, path: FilePath) -> "Study":
        """Read a study file. Raises `StudyError`, naming the key at fault."""
        return cls.loads(read_text(path, StudyError), os.fsdecode(path))

    @classmethod
    def loads(cls, text: str, source: str = "study") -> "Study":
        """Read a study from TOML text. `source` names it in errors."""
        if not isinstance(text, str):
            raise StudyError(f"{source}: expected text, not {type(text).__name__}")
        return parse_study(cls, text, source)

    def fingerprint(self, model: str | None = None) -> bytes:
        """A hash of the parts that a device of this model uses, as docs/reference/protocol.md lays it out."""
        return fingerprint(self, self.model_name(model))


def as_study(study: Study | FilePath) -> Study:
    """A study, given itself or its file."""
    if not isinstance(study, Study | str | os.PathLike):
        raise InputError(f"expected a Study or the path of a study file, not {type(study).__name__}")
    return study if isinstance(study, Study) else Study.load(study)
