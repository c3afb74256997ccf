"""What `explain` says, against the noise that is added."""

import json

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from dpfilter.guarantee import explain
from simulation.studies import masked
from support import STUDIES, dpfilter, example

KAPPA = 1.756340  # for epsilon = ln 3 and delta = 0.05


def masked_traffic(gain):
    return masked(example("traffic", ("C = [[1, 0]]", f"C = [[{gain}, 0]]\nbounds = [[-10, 10]]")))


@pytest.mark.parametrize(("gain", "change"), [(1, "100"), (1e-5, "0.001")])
def test_a_masked_study_shows_the_servers_noise_and_the_change_in_the_readings(tmp_path, gain, change):
    (path := tmp_path / "study.toml").write_text(masked_traffic(gain).text)
    told = json.loads(dpfilter("explain", path, "--json").stdout)
    assert told["sigma"] == {"car": 0}
    assert told["reading_change"] == {"car": pytest.approx(100 * gain)}
    assert 1 <= told["server_sigma"]["car"] / (KAPPA * 100 * gain) <= 1.001
    text = " ".join(dpfilter("explain", path).stdout.split())
    assert f"Each server adds noise with a standard deviation of {told['server_sigma']['car']:.6g}" in text
    assert f"In the readings' own unit, a change of up to {change} for one step" in text


def test_the_change_in_the_readings_follows_a_participants_own_rho():
    told = explain(example("traffic", ("C = [[1, 0]]", "C = [[0.001, 0]]")), rho=300)
    assert told.reading_change == {"car": pytest.approx(0.3)}
    assert (told.sigma, told.server_sigma) == ({"car": pytest.approx(0.3 * KAPPA)}, {})


def test_a_change_of_state_is_hidden_only_with_the_other_states_unchanged():
    assert "if the other states stay as they were" in explain(example("traffic")).hidden[0]
    assert "other states" not in explain(example("stable")).hidden[0]


def test_rho_is_no_radius_of_doubt():
    """The error of the steady Rauch-Tung-Striebel smoother on one car, which docs/privacy.md quotes."""
    study = example("traffic")
    car, r = study.models["car"], study.sigma() ** 2 + 1
    predicted = solve_discrete_are(car.A.T, car.C.T, car.B @ car.B.T, [[r]])
    filtered = predicted - np.outer(predicted[0], predicted[0]) / (predicted[0, 0] + r)
    J = filtered @ car.A.T @ np.linalg.inv(predicted)
    assert round(solve_discrete_lyapunov(J, filtered - J @ predicted @ J.T)[0, 0] ** 0.5) == 29
    assert any("more closely than rho" in line for line in explain(study).visible)
    assert not [path.name for path in STUDIES.glob("*.toml") if "to within" in path.read_text()]
