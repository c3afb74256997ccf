"""The study: the contract between participants and operator. `study_file` parses and checks it."""

import hashlib
import math
import os
import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from .calibration import as_double, noise_multiplier
from .errors import InputError, StudyError
from .events_spec import Events, Part
from .toml_file import FilePath, Floats, read_text

EVENT_MODEL = "events"  # what the sources of an event study enrol as


@dataclass(frozen=True, eq=False)
class Model:
    """One kind of participant: x' = A x + B w, y = C x + H c + D w, with w standard white noise."""

    name: str
    states: tuple[str, ...]
    readings: tuple[str, ...]
    protect: tuple[str, ...]  # empty: rho bounds the readings themselves
    rho: float
    bounds: Floats | None  # (readings, 2)
    A: Floats
    B: Floats
    C: Floats
    D: Floats
    H: Floats  # (readings, shared states): no columns without a shared state
    L: Floats
    x0: Floats
    P0: Floats

    @property
    def CS(self) -> Floats:
        """What carries a hidden change to the readings: C's protected columns, or the identity."""
        if not self.protect:
            return np.eye(len(self.readings))
        return self.C[:, [i for i, state in enumerate(self.states) if state in self.protect]]

    @property
    def gain(self) -> float:
        """sigma_max(C S), rounded up by far more than the error of the decomposition."""
        return float(np.linalg.norm(self.CS, 2)) * (1 + 1e-12) if self.protect else 1.0


@dataclass(frozen=True, eq=False)
class Shared:
    """The state that all participants have in common: c' = A c + B v."""

    states: tuple[str, ...]
    A: Floats
    B: Floats
    L: Floats
    x0: Floats
    P0: Floats


@dataclass(frozen=True)
class Helper:
    """The second server of a masked study, and the limits that its arithmetic is sized for."""

    address: str = ""
    public_key: bytes = b""
    ca: str = ""
    horizon: int = 10_000_000  # the most steps that one participant may report
    max_participants: int = 1_000_000


@dataclass(frozen=True, eq=False)
class Study:
    """A checked study file. Make one with `Study.load` or `Study.loads`."""

    name: str
    period: float
    epsilon: float
    delta: float
    calibration: str
    trust: str
    names: tuple[str, ...]
    unit: str
    statistic: str
    forget_after: int
    models: Mapping[str, Model]  # empty in an event study
    shared: Shared | None
    events: Events | None
    helper: Helper | None
    text: str = field(repr=False)

    @classmethod
    def load(cls, path: FilePath) -> "Study":
        """Read a study file. Raises `StudyError`, naming the key at fault."""
        return cls.loads(read_text(path, StudyError), os.fsdecode(path))

    @classmethod
    def loads(cls, text: str, source: str = "study") -> "Study":
        """Read a study from TOML text. `source` names it in errors."""
        from .study_file import parse_study  # which builds the classes above

        if not isinstance(text, str):
            raise StudyError(f"{source}: expected text, not {type(text).__name__}")
        return parse_study(text, source)

    @property
    def multiplier(self) -> float:
        """The noise's standard deviation per unit of sensitivity."""
        return noise_multiplier(self.epsilon, self.delta, self.calibration)

    @property
    def model_names(self) -> tuple[str, ...]:
        """What a participant may enrol as."""
        return (EVENT_MODEL,) if self.events else tuple(self.models)

    def model_name(self, model: str | None = None) -> str:
        """`model` if the study has it; the study's only model if it is None."""
        names = self.model_names
        if model is None and len(names) == 1:
            return names[0]
        if not isinstance(model, str) or model not in names:
            raise InputError(f"model must be one of {', '.join(map(repr, names))}, not {model!r}")
        return model

    def readings(self, model: str | None = None) -> tuple[str, ...]:
        """The names of the numbers in one reading."""
        return ("count",) if self.events else self.models[self.model_name(model)].readings

    def sigma(self, model: str | None = None, rho: float | None = None) -> float:
        """The standard deviation of a device's own noise: multiplier x sigma_max(C S) x rho."""
        if self.events:
            raise InputError("the noise of an event study depends on its prefilter; see `dpfilter explain`")
        chosen = self.models[self.model_name(model)]
        return self.multiplier * chosen.gain * own_rho(rho, chosen.rho)

    def step_at(self, seconds: float) -> int:
        """The step that holds a unix time: floor(seconds / period)."""
        return math.floor(seconds / self.period)

    def fingerprint(self, model: str | None = None) -> bytes:
        """A hash of the parts that a device of this model uses, as docs/protocol.md lays it out."""
        digest = hashlib.sha256()
        for part in _device_parts(self, self.model_name(model)):
            raw = b"".join(map(_encode, part.values()))
            digest.update(struct.pack(">I", len(raw)) + raw)
        return digest.digest()


def device_differences(old: Study, new: Study, model: str) -> list[str]:
    """The study-file keys that give a device of this model different fingerprints in two studies."""
    if model not in old.model_names or model not in new.model_names or bool(old.events) != bool(new.events):
        return ["events" if old.events or new.events else f"models.{model}"]
    before, after = (
        {key: _encode(value) for part in _device_parts(study, model) for key, value in part.items()}
        for study in (old, new)
    )
    keys = [key for key in before | after if key and before.get(key) != after.get(key)]
    if old.models and old.models[model].protect != new.models[model].protect:
        keys = [f"models.{model}.protect" if key == f"models.{model}.C" else key for key in keys]
    return keys


def _device_parts(study: Study, model: str) -> list[Part]:
    """What a device uses, in the fingerprint's order."""
    parts: list[Part] = [
        {"format": "dpfilter study 1"},
        {"name": study.name},
        {"models": model},
        {"privacy.calibration": study.calibration},
        {"privacy.trust": study.trust},
        {"period": [study.period], "privacy.epsilon": [study.epsilon], "privacy.delta": [study.delta]},
    ]
    if study.events:
        parts += study.events.fingerprint_parts()
    else:
        chosen, table = study.models[model], f"models.{model}"
        parts += [
            {f"{table}.readings": [len(chosen.readings)], f"{table}.rho": [chosen.rho]},
            {f"{table}.C": chosen.CS.flat},
            {f"{table}.bounds": [] if chosen.bounds is None else chosen.bounds.flat},
        ]
    if helper := study.helper:
        parts += [
            {"helper.public_key": helper.public_key.hex()},
            {"helper.horizon": [helper.horizon], "helper.max_participants": [helper.max_participants]},
        ]
    return parts


def _encode(value: str | Iterable[float]) -> bytes:
    # Adding 0.0 turns -0.0 into 0.0.
    return value.encode() if isinstance(value, str) else b"".join(struct.pack(">d", x + 0.0) for x in value)


def as_study(study: Study | FilePath) -> Study:
    """A study, given itself or its file."""
    if not isinstance(study, Study | str | os.PathLike):
        raise InputError(f"expected a Study or the path of a study file, not {type(study).__name__}")
    return study if isinstance(study, Study) else Study.load(study)


def own_rho(rho: float | None, least: float) -> float:
    """A participant's own rho, which may be larger than the study's and never smaller."""
    if rho is None:
        return least
    if not least <= as_double(rho) <= least * 1e9:
        raise InputError(f"rho must lie between the study's, {least:g}, and 1e9 times that, not {rho!r}")
    return float(rho)
