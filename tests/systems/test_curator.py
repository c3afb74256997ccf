import io
import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import signal, stats
from scipy.linalg import solve_discrete_are

from dpfilter.systems import CuratorOutputNoise, curator_filter
from dpfilter_sdk import InputError, StateError
from dpfilter_sdk.study.calibration import grid_exponent
from support import example
from systems.curated import COUNTS, assert_mean_square, study_of, trajectory


def simulated(name, redesign=False, counts=None, seed=0):
    rng = np.random.default_rng(seed)
    return curator_filter(study_of(name), counts or COUNTS[name], redesign=redesign, simulation=rng)


def test_it_is_the_mean_of_each_cars_steady_kalman_filter():
    car = study_of("traffic").models["car"]
    P = solve_discrete_are(car.A.T, car.C.T, car.B @ car.B.T, car.D @ car.D.T)
    gain = P @ car.C.T / (car.C @ P @ car.C.T + 1)
    F = np.eye(2) - gain @ car.C
    one = signal.dlti(car.A @ F, car.A @ gain, car.L @ F, car.L @ gain)
    readings = trajectory(study_of("traffic"), {"car": 5}, 40, np.random.default_rng(1).standard_normal)[0]
    expected = np.mean([signal.dlsim(one, y, x0=car.x0)[1][:, 0] for y in readings[:, :, 0].T], axis=0)
    curator = simulated("traffic", counts=5)
    released = np.ravel([curator.step(row).value for row in readings])
    assert released - curator.sigma * np.random.default_rng(0).normal(size=40) == pytest.approx(expected)
    assert 5 * curator.norms["car"] == pytest.approx(0.7559, abs=1e-4)


@pytest.mark.parametrize("redesign", [False, True])
@pytest.mark.parametrize("name", ["traffic", "stable", "mixed"])
def test_monte_carlo_agrees_with_the_predicted_error(name, redesign):
    readings, truth = trajectory(study_of(name), COUNTS[name], 2100, np.random.default_rng(2).standard_normal)
    curator = simulated(name, redesign)
    estimates = [curator.step(row) for row in readings]
    assert_mean_square(([e.value for e in estimates] - truth)[100:], curator.rmse**2, within=0.3)
    assert np.mean(estimates[-1].std ** 2) == pytest.approx(curator.rmse**2)


@pytest.mark.parametrize(("name", "redesign"), [("mixed", False), ("mixed", True), ("highway", False)])
def test_the_band_is_exact_from_the_first_step_and_through_gaps(name, redesign):
    """The error is linear in the fleet's random numbers, so one run for each of them gives its covariance."""
    counts, steps = COUNTS[name] if name == "mixed" else {"car": 3}, 5
    gaps = np.random.default_rng(3).random((steps, sum(counts.values()))) < 0.3
    gaps[3] = True

    def run(numbers):
        source = iter(numbers)
        readings, truth = trajectory(
            study_of(name),
            counts,
            steps,
            lambda shape: np.fromiter(source, float, np.prod(shape)).reshape(shape),
        )
        readings[gaps, 0] = np.nan
        curator = simulated(name, redesign, counts)
        estimates = [curator.step(row) for row in readings]
        return [e.value for e in estimates] - truth, estimates, curator.sigma

    only_noise, estimates, sigma = run(np.zeros(80))
    assert only_noise == pytest.approx(sigma * np.random.default_rng(0).normal(size=only_noise.shape))
    errors = np.array([run(numbers)[0] for numbers in np.eye(80)]) - only_noise
    expected = np.einsum("kti,ktj->tij", errors, errors)
    claimed = np.array([e.covariance for e in estimates]) - sigma**2 * np.eye(errors.shape[2])
    assert claimed == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert [e.reports for e in estimates] == (~gaps).sum(axis=1).tolist()


@pytest.mark.parametrize("redesign", [False, True])
def test_real_releases_are_exact_noise_on_a_public_grid(redesign):
    curator = curator_filter(study_of("stable"), 10, redesign=redesign)
    released = np.ravel([curator.step(np.zeros(10)).value for _ in range(3000)])
    assert not (released % 2.0 ** grid_exponent(curator.sigma)).any()
    assert stats.kstest(released, stats.norm(0, curator.sigma).cdf).pvalue > 1e-7
    assert released.std() == pytest.approx(curator.sigma, rel=0.075)


def test_a_fork_or_a_pickle_cannot_release_from_the_same_past(monkeypatch):
    curator = curator_filter(study_of("stable"), 20_000)
    curator.step(np.r_[np.nan, np.ones(19_999)])
    with pytest.raises(StateError, match="true readings"):
        pickle.dump(curator, file := io.BytesIO())
    assert file.getvalue() == b""
    monkeypatch.setattr(os, "getpid", lambda: -1)
    with pytest.raises(StateError, match="fork"):
        curator.step(np.zeros(20_000))


def test_threads_take_turns():
    curator, interval = (
        CuratorOutputNoise([([1], [1, -0.999])], 1e-12, epsilon=1, delta=0.1),
        sys.getswitchinterval(),
    )
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            released = np.ravel(list(pool.map(curator.step, np.ones((600, 1)))))
    finally:
        sys.setswitchinterval(interval)
    assert np.sort(released) == pytest.approx(signal.lfilter([1], [1, -0.999], np.ones(600)))


def test_an_unknown_constant_is_learnt():
    study = example("stable", ("[[0.9]]", "[[1]]"), ("0.4472135954999579", "0"))
    curator = curator_filter(study, 10, simulation=np.random.default_rng(0))
    values = [curator.step(np.full(10, 5.0)).value[0] for _ in range(3000)]
    assert np.mean(values[-100:]) == pytest.approx(50, rel=0.05)


def test_readings_are_clipped_to_the_bounds():
    assert simulated("meters").step(np.full(50, 1e300)).value == simulated("meters").step([20] * 50).value


def test_a_model_with_no_participants_is_left_out():
    curator = simulated("mixed", counts={"single": 4})
    assert list(curator.norms) == ["single"]
    assert curator.step(np.ones((4, 1))).participants == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"counts": 0}, "from 1 to"),
        ({"counts": 2.5}, "whole numbers"),
        ({"counts": {"bus": 3}}, "must be one of 'car'"),
        ({"counts": 10**8}, "too large"),
        ({"max_norm": 1.0}, "needs redesign"),
        ({"max_norm": -1.0, "redesign": True}, "positive"),
        ({"simulation": 7}, "Generator"),
        ({"study": example("events")}, "event study"),
        ({"study": example("feeders")}, "needs a study with matrices"),
        ({"study": example("traffic", ("[[1, 1], [0, 1]]", "[[1, 0], [0, 1]]"))}, "do not reveal"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        curator_filter(**{"study": study_of("traffic"), "counts": 5, **arguments})


def test_readings_of_the_wrong_shape():
    with pytest.raises(InputError, match=r"shape \(10, 1\), not \(9, 1\)"):
        simulated("stable").step(np.zeros(9))
