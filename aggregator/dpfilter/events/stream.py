"""An event stream in one process: counts in, private estimates out."""

import math
import numbers
import os
from dataclasses import replace
from typing import NoReturn

import numpy as np

from dpfilter_sdk import InputError, StateError, Study
from dpfilter_sdk.events_spec import MECHANISMS
from dpfilter_sdk.prefilter import EventNoise, events_of, whole_count
from dpfilter_sdk.study import as_study
from dpfilter_sdk.toml_file import FilePath

from ..estimate import Estimate
from .aggregate import EventFilter
from .errors import with_keys, with_mechanism
from .moments import Moments
from .output import OUTPUT_MECHANISMS, OutputNoise


class EventStream:
    """The study's filter on one stream of counts, with the SDK's exact noise.

    The estimates may be published. The object holds true counts, and may not. Each stream spends
    the whole budget on the counts that it is given, so give a count to one stream only.

    `mechanism` replaces the study's, and may also be "output" or "output-laplace". `moments`
    replaces its mean and autocorrelation.
    """

    def __init__(
        self, study: Study | FilePath, *, mechanism: str | None = None, moments: Moments | None = None
    ) -> None:
        study = as_study(study)
        mechanism = events_of(study).mechanism if mechanism is None else mechanism
        if mechanism not in (known := MECHANISMS + OUTPUT_MECHANISMS):
            raise InputError(f"mechanism must be one of {', '.join(known)}, not {mechanism!r}")
        if moments is not None:
            R = [float(R_k) for R_k in moments.autocorrelation]
            study = with_keys(study, mean=float(moments.mean), autocorrelation=R)
        self._run: _Local | _Curated
        if mechanism in OUTPUT_MECHANISMS:
            self._run = _Curated(study, mechanism)
        else:
            self._run = _Local(with_mechanism(study, mechanism))
        self._process = os.getpid()

    def step(self, count: float) -> Estimate:
        """The estimate that includes this step's count. NaN is a step that was not counted."""
        if os.getpid() != self._process:
            raise StateError(
                "an EventStream cannot be used after a fork: both copies would release its counts"
            )
        if not isinstance(count, numbers.Real | np.bool_):
            raise InputError(f"a count must be a whole number, not {type(count).__name__}")
        return self._run.step(count)

    def __reduce__(self) -> NoReturn:
        raise StateError("an EventStream cannot be copied or pickled: both copies would release its counts")


class _Local:
    """A source and an aggregator, back to back."""

    def __init__(self, study: Study) -> None:
        self._noise, self._filter = EventNoise(study), EventFilter(study)
        self._step, self._memory = 0, b""

    def step(self, count: float) -> Estimate:
        step, noise = self._step, self._noise
        (report,), self._memory = noise.release(step, [count], self._memory, step)
        self._step += 1
        value = math.ldexp(report.values[0], noise.exponent)
        self._filter.receive([0], step, value, noise.sigma, report.origin, report.filled)
        return self._filter.close(step)


class _Curated:
    def __init__(self, study: Study, mechanism: str) -> None:
        self._events, self._noise = replace(events_of(study), detector=False), OutputNoise(study, mechanism)
        self._memory = self._events.horizon or len(self._events.g)
        self._spoilt = 0  # for how many more steps an uncounted one weighs on the estimate

    def step(self, count: float) -> Estimate:
        u = whole_count(count, self._events)
        value = self._noise.step(u or 0)
        self._spoilt = self._memory if u is None else self._spoilt - 1
        return Estimate(
            np.array([value]), np.array([[self._noise.sigma**2]]), 1, 1, complete=self._spoilt <= 0
        )
