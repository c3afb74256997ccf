"""Publish the recent activity of a bursty stream of events, hiding each single event.

Compares the mechanisms on one stream, which only an experiment may do: every published stream
spends the privacy budget anew.
"""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from dpfilter.events import EventStream, fit_moments
from dpfilter_sdk import Study

STUDY = Path(__file__).parent / "studies" / "events.toml"
STEPS = 2000


def bursts(steps, seed):
    """Zeros and ones that switch every six steps on average."""
    return np.cumsum(np.random.default_rng(seed).random(steps) < 1 / 6) % 2


study = Study.load(STUDY)
with_detector = Study.loads(study.text.replace('"zfe"', '"input"\ndetector = true'))
moments = fit_moments(bursts(20_000, seed=1))  # from a sample that is public
streams = {
    "input": EventStream(study, mechanism="input"),
    "input-laplace": EventStream(study, mechanism="input-laplace"),
    "input, detector": EventStream(with_detector, moments=moments),
    "zfe": EventStream(study),
    "mmse": EventStream(study, mechanism="mmse", moments=moments),
}

counts = bursts(STEPS, seed=2)
truth = lfilter(study.events.b, study.events.a, counts)
print(f"{'mean squared error':<20}{'measured':>10}{'predicted':>11}")
for name, stream in streams.items():
    estimates = [stream.step(count) for count in counts]
    errors = np.array([estimate.value[0] for estimate in estimates]) - truth
    print(f"{name:<20}{np.mean(errors**2):>10.2f}{estimates[-1].std[0] ** 2:>11.2f}")
