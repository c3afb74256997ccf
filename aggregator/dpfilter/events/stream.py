"""An event stream in one process: counts in, private estimates out."""

import math
import numbers
from dataclasses import replace

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import FilePath
from dpfilter_sdk.mechanisms.prefilter import EventNoise, events_of
from dpfilter_sdk.study import as_study
from dpfilter_sdk.study.events import MECHANISMS

from ..results.estimate import Estimate
from ..systems.exact import OneStream, Unpicklable
from ..text.study_edits import edited
from .aggregate import equaliser_for, event_estimate
from .equaliser import RUN
from .errors import with_mechanism
from .moments import Moments
from .output import OUTPUT_MECHANISMS, OutputNoise
from .stable import detect


class EventStream(Unpicklable):
    """An event study's filter on one stream of counts, in one process and with the SDK's exact noise.

    The estimates may be published. The object holds true counts, so it cannot be copied, pickled or used
    after a fork. Each stream spends the study's whole privacy budget, so give a count to one stream only.

    Args:
        study: An event study, or the path of its file.
        mechanism: "input", "input-laplace", "zfe", "mmse", "output" or "output-laplace". By default the
            study's.
        moments: Replaces the study's `mean` and `autocorrelation`, which "mmse" needs.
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
            study = edited(study, events={"mean": float(moments.mean), "autocorrelation": R})
        self._mechanism: _Local | _Curated
        if mechanism in OUTPUT_MECHANISMS:
            self._mechanism = _Curated(study, mechanism)
        else:
            self._mechanism = _Local(with_mechanism(study, mechanism))
        self._turn = OneStream()

    def step(self, count: float) -> Estimate:
        """Add the next step's count, and return the estimate that includes it.

        Args:
            count: The number of events in this step, a whole number from 0 on. NaN if it was not counted.
        """
        if not isinstance(count, numbers.Real | np.bool_):
            raise InputError(f"a count must be a whole number, not {type(count).__name__}")
        with self._turn:
            return self._mechanism.step(count)


class _Local:
    """A source and G2, back to back: one run, and nothing late or lost."""

    def __init__(self, study: Study) -> None:
        self._events, self._noise = events_of(study), EventNoise(study)
        self._equaliser = equaliser_for(self._events, self._noise.sigma)
        self._prefilter_memory, self._memory = b"", np.zeros((1, self._equaliser.width))
        self._run, self._live, self._lag = np.zeros(1, RUN), np.ones(1, bool), np.zeros(1, np.int64)
        self._run["sigma"] = self._noise.sigma
        self._step = self._spoilt_until = 0

    def step(self, count: float) -> Estimate:
        step, run, equaliser = self._step, self._run, self._equaliser
        (report,), self._prefilter_memory = self._noise.release(step, [count], self._prefilter_memory, step)
        self._step += 1
        z = np.array([[math.ldexp(report.values[0], self._noise.exponent)]])
        z = detect(z) if self._events.detector else z
        run["last"], run["peak"] = step, max(run["peak"][0], abs(z[0, 0]))
        if report.filled:
            self._spoilt_until = step + int(equaliser.fade(run["peak"], reports=False)[0])
        equaliser.advance(1)
        self._memory = equaliser.feed(self._memory, z, self._lag, run["sigma"])
        read = equaliser.read(run, self._memory, self._live, step)
        return event_estimate(read, 1, 1, step >= self._spoilt_until)


class _Curated:
    def __init__(self, study: Study, mechanism: str) -> None:
        self._events, self._noise = replace(events_of(study), detector=False), OutputNoise(study, mechanism)
        self._memory = self._events.horizon or len(self._events.g)
        self._spoilt = 0  # for how many more steps an uncounted one weighs on the estimate

    def step(self, count: float) -> Estimate:
        u = self._events.whole_count(count)
        value = self._noise.step(u or 0)
        self._spoilt = self._memory if u is None else self._spoilt - 1
        return Estimate(
            np.array([value]), np.array([[self._noise.sigma**2]]), 1, 1, complete=self._spoilt <= 0
        )
