"""One candidate's filter, smoother and forecast, against conditioning one large normal vector."""

from dataclasses import fields, replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from dpfilter.estimation.selftuning.bank import CandidateBank, Scale
from dpfilter.estimation.selftuning.candidates import MOST_HARMONICS, candidates
from dpfilter.estimation.selftuning.mixture import Mixture, Update
from dpfilter.estimation.selftuning.seasons import Seasons
from dpfilter.estimation.selftuning.shifts import Shifts
from dpfilter.estimation.selftuning.smoother import Smoother

SCALE, NOISE, STEPS, CYCLE = Scale(2.0, 3.0, 1.0, 0.0), 0.7, 20, 6.0
NO_SHIFT = Shifts(1, []).unheard()


def linear_candidate(index):
    """With no noise that depends on the level or on past surprises, a candidate is a linear model."""
    every = candidates(Seasons([CYCLE]))
    one = {field.name: getattr(every, field.name)[index : index + 1] for field in fields(every)[:-2]}
    return replace(every, **one | {"power": np.zeros(1), "volatility": np.zeros(1)})


def signal_covariance(model, steps):
    waves = model.prior[0]
    A = block_diag(model.A[0], np.eye(len(waves)))
    Q = np.diag([*model.noise[0] * SCALE.variance, *waves * model.drift[0] * SCALE.cycle_variance])
    P, K = np.diag([4.0, 0, 0, 0, *waves]), np.zeros((steps, steps))
    angles = 2 * np.pi * np.arange(1, steps + 1)[:, None] * np.arange(1, 4) / CYCLE
    h = np.hstack([np.tile([1.0, 1, 0, 1], (steps, 1)), np.cos(angles), np.sin(angles)])
    for early in range(steps):
        P = A @ P @ A.T + Q
        for late in range(early, steps):
            K[late, early] = K[early, late] = h[late] @ np.linalg.matrix_power(A, late - early) @ P @ h[early]
    return K + model.white[0] * SCALE.variance * np.eye(steps)


@pytest.mark.parametrize("index", [0, 7, 30, 63])
def test_the_estimate_its_revisions_and_its_forecasts_are_the_conditional_law(index):
    model, rng = linear_candidate(index), np.random.default_rng(index)
    K = signal_covariance(model, STEPS + 9)
    y = rng.multivariate_normal(np.zeros(STEPS), K[:STEPS, :STEPS] + NOISE * np.eye(STEPS))

    def conditional(step, known):
        gain = np.linalg.solve(K[:known, :known] + NOISE * np.eye(known), K[:known, step])
        return pytest.approx([gain @ y[:known], K[step, step] - gain @ K[:known, step]], rel=1e-6)

    mixture = Mixture(Seasons())
    (bank,) = mixture.banks = [CandidateBank(model, Seasons([CYCLE]))]
    bank.start(0.0, 4.0)
    bank.widen_harmonics(1.0)
    smoother = Smoother(mixture, STEPS)
    for step in range(STEPS):
        A = bank.predict(1, SCALE)
        bank.correct(found := bank.innovation(y[step], NOISE, step + 1, SCALE))
        means, variances = y[step] - NOISE / found.S * found.e, NOISE * (1 - NOISE / found.S)
        assert [means[0], variances[0]] == conditional(step, step + 1)
        smoother.open(
            [A],
            Update([found], NOISE / found.S, means, variances, np.ones(1), np.zeros(1), NO_SHIFT, np.ones(1)),
        )
    for step in range(STEPS):
        assert list(smoother.gaussian(step)) == conditional(step, STEPS)
    for ahead in (1, 2, 9):
        assert list(np.ravel(bank.forecast(ahead, STEPS + ahead, SCALE))) == conditional(
            STEPS + ahead - 1, STEPS
        )


@pytest.mark.parametrize("cycles", [[2], [7], [24, 168], [86_400, 604_800], [2.5, 10, 100, 1e9]])
def test_each_cycle_has_harmonics_and_none_is_there_twice(cycles):
    models = candidates(Seasons(cycles))
    frequencies = models.orders / models.cycles
    assert set(models.cycles) == set(cycles)
    assert len(np.unique(frequencies.round(14))) == len(frequencies) <= MOST_HARMONICS
    assert frequencies.max() <= 0.5
