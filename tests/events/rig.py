"""What the tests of event streams share: studies, and reports without noise."""

import numpy as np
from scipy import signal

from dpfilter.events.aggregate import EventFilter
from dpfilter_sdk.mechanisms.prefilter import design_prefilter
from dpfilter_sdk.mechanisms.prefilter_buffers import Buffers
from support import example

PAPER = "filter = { b = [1, 1], a = [2.05, -1.95] }"
WEEK = "moving_average = 7"
COUNT = "running_count = 100000"
# Bursts and pauses of six steps on average: a Markov chain with r_k = (2/3)^k / 4.
BURSTY = f"mean = 0.5\nautocorrelation = [0.5, {0.25 + 0.25 * 2 / 3}]"


def study(kind=PAPER, mechanism="zfe", more="", forget_after=60):
    return example(
        "events",
        (PAPER, f"{kind}\n{more}"),
        ('mechanism = "zfe"', f'mechanism = "{mechanism}"'),
        ('statistic = "sum"', f"forget_after = {forget_after}"),
    )


def prefilter_response(s, steps):
    prefilter = design_prefilter(s.events)
    if isinstance(prefilter, Buffers):
        modes = zip(prefilter.poles, prefilter.weights, strict=True)
        return sum(w / 2**64 * (p / 2**52) ** np.arange(steps) for p, w in modes)
    return np.pad(prefilter.taps / 2**30, (0, steps))[:steps]


def truth(s, counts):
    if s.events.horizon:
        return np.cumsum(counts)
    return signal.lfilter(s.events.b, s.events.a, counts)


def run_of(s, counts, source=1, origin=0, sigma=1.0):
    """The reports of one run, as (id, step, value, sigma, origin, filled), with no noise."""
    z = signal.convolve(np.nan_to_num(counts), prefilter_response(s, len(counts)))
    return [(source, origin + t, z[t], sigma, origin, np.isnan(u)) for t, u in enumerate(counts)]


def send(event_filter, reports):
    if reports:
        event_filter.receive(*map(np.array, zip(*reports, strict=True)))


def play(s, reports, steps, arrival=lambda source, step: step):
    """The estimates of these steps. A report arrives at `arrival(source, step)`, or never if that is None."""
    event_filter, arriving, estimates = EventFilter(s), {}, []
    for report in reports:
        arriving.setdefault(arrival(*report[:2]), []).append(report)
    for step in steps:
        send(event_filter, arriving.get(step))
        estimates.append(event_filter.close(step))
    return estimates


def values(estimates):
    return np.array([estimate.value[0] for estimate in estimates])


def variances(estimates):
    return np.array([estimate.covariance[0, 0] for estimate in estimates])


def incomplete(estimates):
    return [step for step, estimate in enumerate(estimates) if not estimate.complete]


def some_counts(steps, seed=0):
    return np.random.default_rng(seed).poisson(50, steps).astype(float)
