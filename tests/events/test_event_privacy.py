"""The worst adjacent input on a finite horizon, against the noise that each mechanism really asks for."""

import math
import stat
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import norm

from dpfilter.events import EventStream
from dpfilter_sdk import AlreadyReportedError, Study
from dpfilter_sdk.mechanisms import noise
from dpfilter_sdk.mechanisms.prefilter import EventNoise
from dpfilter_sdk.state.outbox import Outbox
from events.rig import BURSTY, PAPER, WEEK, study

RHO = 3
CASES = [
    *(
        (kind, mechanism)
        for kind in (PAPER, WEEK, "filter = { b = [1, -2.5, 1] }", "running_count = 200")
        for mechanism in ("input", "input-laplace", "zfe", "output", "output-laplace")
    ),
    (PAPER, "mmse"),
]


@pytest.fixture
def draws(monkeypatch):
    """Each call of the samplers, as (law, exact value, scale)."""
    seen = []
    for law in ("gaussian", "laplace"):
        monkeypatch.setattr(noise, law, lambda z, scale, _, law=law: seen.append((law, z, scale)) or 0)
    return seen


def tight(*arguments, **options):
    """A study with the exact calibration, which leaves no slack to hide a fault in."""
    return Study.loads(study(*arguments, **options).text.replace('"kappa"', '"analytic"'))


def streamed(s, mechanism, counts, draws):
    stream = EventStream(s, mechanism=mechanism)
    draws.clear()
    for count in counts:
        stream.step(count)
    return list(draws)


def spent(s, ours, theirs):
    """The share of the budget that telling two lists of draws apart takes: of epsilon, or of delta."""
    assert [(law, scale) for law, _, scale in ours] == [(law, scale) for law, _, scale in theirs]
    shifts = [(a - b) / Fraction(scale) for (_, a, scale), (_, b, _) in zip(ours, theirs, strict=True)]
    if ours[0][0] == "laplace":
        return sum(map(abs, shifts)) / Fraction(s.epsilon)
    mu = math.sqrt(sum(x * x for x in shifts))  # Balle and Wang's Theorem 8 gives the exact delta
    delta = norm.cdf(mu / 2 - s.epsilon / mu) - math.exp(s.epsilon) * norm.cdf(-mu / 2 - s.epsilon / mu)
    return delta / s.delta


@pytest.mark.parametrize(("kind", "mechanism"), CASES)
def test_the_noise_just_covers_the_worst_adjacent_input(kind, mechanism, draws):
    """The change is convex in the events, so the worst puts them all on one step; the first has most room."""
    s = tight(kind, more=f"rho = {RHO}\n{BURSTY}")
    counts = 10**9 - RHO - np.random.default_rng(0).integers(0, 1000, 200)  # where rounding would show
    ours = streamed(s, mechanism, counts, draws)

    def share(*steps):
        return spent(s, ours, streamed(s, mechanism, counts + np.bincount(steps, minlength=200), draws))

    worst = share(*[0] * RHO)
    assert 0.999 < worst <= 1
    assert max(share(*[150] * RHO), share(0, 1, 2)) <= worst
    assert share(*[0] * (RHO - 1)) < 0.7


@pytest.mark.parametrize("mechanism", ["input", "input-laplace"])
def test_the_detector_sees_only_counts_that_already_have_their_noise(mechanism, draws):
    s = tight(WEEK, mechanism, "detector = true")
    ours, theirs = (streamed(s, mechanism, [first, 1, 0], draws) for first in (0, 1))
    assert 0.999 < spent(s, ours, theirs) <= 1


@pytest.mark.parametrize("kind", [WEEK, "running_count = 100"])
def test_restarts_gaps_a_wandering_clock_and_a_new_rho_never_spend_more(kind, draws, tmp_path):
    s, steps = tight(kind), [10, 11, 14, 10**6, 15, 16, 5, 6, 9, 17, 18]

    def device(event):
        draws.clear()
        folder = tmp_path / str(event)
        for step in steps:  # each in a new life of the app
            outbox, mechanism = Outbox(folder, s.fingerprint(), 1000), EventNoise(s, 2 if step == 18 else 1)
            outbox.release(step, [40 + (step == event)], mechanism)
            with pytest.raises(AlreadyReportedError):
                outbox.release(step, [0], mechanism)
            assert not any(stat.S_IMODE(path.stat().st_mode) & 0o077 for path in [folder, *folder.iterdir()])
            outbox.close()
        return list(draws)

    ours = device(None)
    assert len(ours) == len({*range(5, 19), 10**6})  # one draw for each step, filled ones too
    assert all(spent(s, ours, device(event)) <= 1 for event in (10, 14, 10**6, 5, 17))
