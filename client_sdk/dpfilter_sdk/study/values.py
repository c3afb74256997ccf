"""The values of a study: its models, its privacy terms and what it estimates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING

import numpy as np

from ..aliases import Floats
from ..errors import InputError
from .calibration import as_double, noise_multiplier

if TYPE_CHECKING:
    from .events import Events

EVENT_MODEL = "events"  # what the sources of an event study enrol as


@dataclass(frozen=True, eq=False)
class Model:
    """One kind of participant: x' = A x + B w, y = C x + H c + D w, with w standard white noise.

    In a study without matrices it has no states, and the filter learns how the readings move.
    """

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
    outputs: tuple[int, ...] = ()  # without states: for each reading, its place in the study's names
    lasting: float = 0.0  # the size of a habit that is hidden for good; 0 without lasting noise
    lasting_cycle: int = 1  # the steps after which that habit, and the noise, repeat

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
    verification_key_sha256: bytes = b""  # commits both servers to the key with which they check proofs

    @property
    def proofs(self) -> bool:
        """Whether each report proves that its readings lie within the bounds."""
        return bool(self.verification_key_sha256)


@dataclass(frozen=True, eq=False)
class Contract:
    """What a study says. `Study` describes the fields, and adds how they are read and hashed."""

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
    models: Mapping[str, Model]
    shared: Shared | None
    events: "Events | None"
    helper: Helper | None
    text: str = field(repr=False)
    cycles: tuple[float, ...] = ()
    groups: tuple[str, ...] = field(default=(), repr=False)
    timezone: str | None = None
    holidays: str | tuple[date, ...] = field(default=(), repr=False)

    @property
    def multiplier(self) -> float:
        """The `noise_multiplier` for the study's epsilon, delta and calibration."""
        return noise_multiplier(self.epsilon, self.delta, self.calibration)

    @property
    def model_names(self) -> tuple[str, ...]:
        """The names that a `Participant` may give as its `model`."""
        return (EVENT_MODEL,) if self.events else tuple(self.models)

    def model_name(self, model: str | None = None) -> str:
        """Check a model's name, and return it.

        Args:
            model: The name, or None for the study's only model.

        Raises:
            InputError: The study has no such model, or has several and none was named.
        """
        names = self.model_names
        if model is None and len(names) == 1:
            return names[0]
        if not isinstance(model, str) or model not in names:
            wrong = "and none was given" if model is None else f"not {model!r}"
            raise InputError(f"model must be one of {', '.join(map(repr, names))}, {wrong}")
        return model

    def readings(self, model: str | None = None) -> tuple[str, ...]:
        """The names of the numbers in one reading, in the order in which `report` and `observe` take them.

        Args:
            model: The model's name. Needed only if the study has several.
        """
        return ("count",) if self.events else self.models[self.model_name(model)].readings

    def sigma(self, model: str | None = None, rho: float | None = None) -> float:
        """The standard deviation of the fresh noise that a device adds under local trust.

        It is multiplier x rho, and with `protect` also times the largest singular value of C's protected
        columns. In a masked study devices add no noise, and `dpfilter explain` gives the servers' sigma.

        Args:
            model: The model's name. Needed only if the study has several.
            rho: A participant's own rho, at least the study's. By default, the study's.

        Raises:
            InputError: The model or rho is not valid, or this is an event study.
        """
        if self.events:
            raise InputError("the noise of an event study depends on its prefilter; see `dpfilter explain`")
        chosen = self.models[self.model_name(model)]
        return self.multiplier * chosen.gain * own_rho(rho, chosen.rho)

    def step_at(self, seconds: float) -> int:
        """The number of the step that holds a moment: floor(seconds / period).

        Args:
            seconds: The moment, in unix time.
        """
        return math.floor(seconds / self.period)


def is_self_tuning(study: Contract) -> bool:
    return any(not model.states for model in study.models.values())


def tau(study: Contract, model: str) -> float:
    """The standard deviation of a device's lasting noise, whatever its own rho. 0 if it adds none."""
    return study.multiplier * study.models[model].lasting if study.models else 0.0


def own_rho(rho: float | None, least: float) -> float:
    """A participant's own rho, which may be larger than the study's and never smaller."""
    if rho is None:
        return least
    if not least <= as_double(rho) <= least * 1e9:
        raise InputError(f"rho must lie between the study's, {least:g}, and 1e9 times that, not {rho!r}")
    return float(rho)


def least_rho(study: Contract, model: str) -> float:
    return study.events.rho if study.events else study.models[model].rho
