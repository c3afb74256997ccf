"""For each mechanism, the adjacent input that moves the release most, run through the mechanism itself."""

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.stats import norm

from dpfilter import FleetFilter
from dpfilter.systems import CuratorInputNoise, CuratorOutputNoise, Fir, curator_filter
from dpfilter_sdk import Study
from dpfilter_sdk.mechanisms import mechanism_for
from support import example
from systems.curated import COUNTS, MIXED, study_of, trajectory

EPSILON, DELTA = 0.7, 1e-4
RESONANT = ([[1.2, -0.72], [1, 0]], [[1, 0], [0.5, -1]], [[1, 0], [0.3, 1]], [[0, 0.5], [0, 0]])
FILTERS = [Fir([[[1], [0]], [[-2], [1]], [[1], [3]]]), RESONANT, RESONANT]
RHOS = [2.0, 1.0, 3.0]


def delta_at(epsilon, distance):
    """The exact privacy curve of two unit normals this far apart (Balle and Wang 2018)."""
    a, b = distance / 2, epsilon / distance
    return norm.cdf(a - b) - np.exp(epsilon) * norm.cdf(-a - b)


def worst_change(respond, steps, inputs):
    """The change of unit energy, (steps, inputs), to which a time-invariant `respond` responds most."""
    impulses = np.eye(inputs, steps * inputs).reshape(inputs, steps, inputs)
    responses = [respond(impulse) for impulse in impulses]
    M = np.block(
        [[toeplitz(h[:, i], np.zeros(steps)) for h in responses] for i in range(len(responses[0].T))]
    )
    return np.linalg.eigh(M.T @ M)[1][:, -1].reshape(inputs, steps).T


def curator_response(study, counts, redesign, readings, who, directions):
    """From a change of one participant's hidden signal to that of the releases, with equal noise."""

    def run(y):
        curator = curator_filter(study, counts, redesign=redesign, simulation=np.random.default_rng(0))
        return np.array([curator.step(row).value for row in y])

    def respond(change):
        moved = readings.copy()
        moved[:, who, : len(directions)] += change @ directions.T
        return run(moved) - before

    before = run(readings)
    return respond


@pytest.mark.parametrize("redesign", [False, True], ids=["output", "output-redesigned"])
@pytest.mark.parametrize("name", ["traffic", "stable", "highway", "mixed"])
def test_a_curators_filter_from_its_first_step(name, redesign):
    study, counts, steps = study_of(name), COUNTS[name], 200
    readings = trajectory(study, counts, steps, np.random.default_rng(1).standard_normal)[0]
    distances = []
    for model, who in zip(study.models.values(), (0, -1), strict=False):
        respond = curator_response(study, counts, redesign, readings, who, model.CS)
        distances.append(np.linalg.norm(respond(model.rho * worst_change(respond, steps, model.CS.shape[1]))))
    distance = max(distances) / curator_filter(study, counts, redesign=redesign).sigma
    assert delta_at(study.epsilon, distance) <= study.delta
    assert 0.98 <= distance * study.multiplier <= 1


@pytest.mark.parametrize("redesign", [False, True])
def test_gaps_do_not_raise_the_sensitivity(redesign):
    study, counts, steps = study_of("highway"), COUNTS["highway"], 30
    rng = np.random.default_rng(2)
    readings = trajectory(study, counts, steps, rng.standard_normal)[0]
    readings[rng.random(readings.shape) < 0.3] = np.nan
    respond = curator_response(study, counts, redesign, readings, 0, np.eye(1))
    M = np.hstack([respond(impulse[:, None]) for impulse in np.eye(steps)])
    assert not M[:, np.isnan(readings[:, 0, 0])].any()
    assert 0 < np.linalg.norm(M, 2) <= curator_filter(study, counts, redesign=redesign).norms["car"]


def test_clipping_cannot_turn_a_change_past_the_bound():
    # The estimate is nearly first - second, which a change of x leaves alone until one of them is clipped.
    text = """
        format = 1
        name = "difference"
        period = 1.0
        privacy = { epsilon = 1.0, delta = 1e-3 }
        estimate = { names = ["v"], statistic = "sum" }
        [models.m]
        states = ["x", "v"]
        readings = ["first", "second"]
        protect = ["x"]
        rho = 1.0
        A = [[0, 0], [0, 0]]
        B = [[10, 0, 0, 0], [0, 1, 0, 0]]
        C = [[1, 1], [1, 0]]
        D = [[0, 0, 0.1, 0], [0, 0, 0, 0.1]]
        L = [[0, 1]]
        x0 = [0, 0]
        P0 = [[100, 0], [0, 1]]
        """
    study = Study.loads(text + "bounds = [[-50, 50], [-5, 5]]")
    respond = curator_response(study, 1, False, np.full((3, 1, 2), 20.0), 0, np.ones((2, 1)))
    distance = np.linalg.norm(respond(np.eye(3, 1)))
    assert curator_filter(Study.loads(text), 1).norms["m"] < 0.01 * distance
    assert distance <= curator_filter(study, 1).norms["m"]


@pytest.mark.parametrize("sigma", [None, 0.0], ids=["input", "input-naive"])
def test_noise_on_the_device(sigma):
    study, steps = Study.loads(MIXED.partition("[models.single]")[0]), 12
    model, device = study.models["pair"], mechanism_for(study, "pair")
    draws = [device.release(t, [0.0, 0.0], b"", 0)[0][0].values for t in range(4000)]
    assert np.std(draws) * 2.0**device.exponent == pytest.approx(device.sigma, rel=0.05)  # 6 standard errors

    def run(reports):
        fleet = FleetFilter(study)
        return np.ravel([fleet.step(row[None], None, None, sigma).value for row in reports.reshape(steps, 2)])

    # The estimates are M (readings + noise), so their own noise is M's, and is measured through its inverse.
    M = (np.array([run(1e-3 * e) for e in np.eye(2 * steps)]) - run(np.zeros(2 * steps))).T / 1e-3
    hidden = np.kron(np.eye(steps), model.C[:, :1])
    change = hidden @ (model.rho * np.linalg.svd(np.linalg.pinv(M) @ M @ hidden)[2][0])
    in_reports = np.linalg.norm(change) / device.sigma
    in_estimates = np.linalg.norm(np.linalg.pinv(M) @ (run(change) - run(0 * change))) / device.sigma
    assert delta_at(study.epsilon, in_reports) <= study.delta
    assert in_reports * study.multiplier == pytest.approx(1)
    assert in_estimates <= in_reports * (1 + 1e-6)


def linear_response(mechanism, noise, who, steps):
    def run(u):
        rng = np.random.default_rng(0)
        running = mechanism(FILTERS, RHOS, epsilon=EPSILON, delta=DELTA, noise=noise, simulation=rng)
        return np.array([running.step(row) for row in u])

    def respond(change):
        moved = u.copy()
        moved[:, who, : change.shape[1]] += change
        return run(moved) - before

    u = np.random.default_rng(3).normal(size=(steps, 3, 2))
    before = run(u)
    return respond


def test_gaussian_noise_after_linear_filters():
    distances = []
    for who, inputs in enumerate([1, 2, 2]):
        respond = linear_response(CuratorOutputNoise, "gaussian", who, 150)
        distances.append(np.linalg.norm(respond(RHOS[who] * worst_change(respond, 150, inputs))))
    distance = max(distances) / CuratorOutputNoise(FILTERS, RHOS, epsilon=EPSILON, delta=DELTA).scale
    assert 0.9 * DELTA <= delta_at(EPSILON, distance) <= DELTA


def test_laplace_noise_after_linear_filters():
    distances = []
    for who in range(3):  # the corners of an l1 ball are impulses, and the earliest has the longest response
        respond = linear_response(CuratorOutputNoise, "laplace", who, 150)
        distances += [np.abs(respond(RHOS[who] * e)).sum() for e in np.eye(2, 300).reshape(2, 150, 2)]
    loss = max(distances) / CuratorOutputNoise(FILTERS, RHOS, epsilon=EPSILON, noise="laplace").scale
    assert 0.999 * EPSILON <= loss <= EPSILON


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_noise_before_linear_filters(noise):
    # Filters that pass each participant's report to an output of its own hide nothing: the worst case.
    filters = [Fir(row[None, :, None]) for row in np.eye(3)]

    def run(u):
        rng = np.random.default_rng(0)
        running = CuratorInputNoise(filters, RHOS, epsilon=EPSILON, delta=DELTA, noise=noise, simulation=rng)
        return np.array([running.step(row) for row in u]) / running.scales

    order, before = 2 if noise == "gaussian" else 1, run(np.zeros((20, 3)))
    shape = np.random.default_rng(4).normal(size=20)  # every change of the full size is as bad as any other
    for change in np.diag(RHOS):
        moved = run(np.outer(shape / np.linalg.norm(shape, order), change))
        distance = np.linalg.norm((moved - before).ravel(), order)
        if noise == "gaussian":
            assert 0.999 * DELTA <= delta_at(EPSILON, distance) <= DELTA
        else:
            assert 0.999 * EPSILON <= distance <= EPSILON


CANCELLING = """
    format = 1
    name = "cancelling"
    period = 1.0
    privacy = { epsilon = 1.0, delta = 1e-5 }
    estimate = { names = ["other"], statistic = "sum" }
    [models.m]
    states = ["hidden", "other"]
    readings = ["both", "hidden"]
    protect = ["hidden"]
    rho = 1.0
    A = [[0.5, 0], [0, 0.5]]
    B = [[1, 0], [0, 1]]
    C = [[1, 1], [1, 0]]
    D = [[0, 0], [0, 0]]
    L = [[0, 1]]
    x0 = [0, 0]
    P0 = [[1, 0], [0, 1]]
    """


@pytest.mark.parametrize("redesign", [False, True])
@pytest.mark.parametrize("level", [1e4, 1e9])
def test_a_filter_that_cancels_the_hidden_state_still_hides_its_rounding(level, redesign):
    """The two sums lie either side of a power of two, so they round `other` differently."""
    study, steps = Study.loads(CANCELLING), 100
    edge, other = 2.0 ** np.ceil(np.log2(level)), np.random.default_rng(5).uniform(-0.01, 0.01, steps)

    def run(hidden):
        curator = curator_filter(study, 1, redesign=redesign, simulation=np.random.default_rng(0))
        return np.ravel([curator.step([[hidden + x, hidden]]).value for x in other]) / curator.sigma

    distance = np.linalg.norm(run(edge - 0.05) - run(edge + 0.05))
    assert 0 < distance * study.multiplier <= 1


def test_a_curator_hides_changes_of_the_protected_states_and_a_device_those_of_any_reading():
    study = example(
        "traffic",
        ('readings = ["position"]', 'readings = ["position", "speed"]'),
        ("B = [[0.5, 0], [1, 0]]", "B = [[0.5, 0, 0], [1, 0, 0]]"),
        ("C = [[1, 0]]", "C = [[1, 0], [0, 1]]"),
        ("D = [[0, 1]]", "D = [[0, 1, 0], [0, 0, 0.1]]"),
    )
    sigma, distances = curator_filter(study, 1).sigma, []
    for direction in np.eye(2):
        respond = curator_response(study, 1, False, np.zeros((40, 1, 2)), 0, direction[:, None])
        distances.append(np.linalg.norm(respond(100 * worst_change(respond, 40, 1))) / sigma)
    position, speed = (delta_at(study.epsilon, distance) for distance in distances)
    assert position <= study.delta < 0.99 < speed
    assert delta_at(study.epsilon, 100 / mechanism_for(study, "car").sigma) <= study.delta
