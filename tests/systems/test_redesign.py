import sys

import control
import numpy as np
import pytest
from scipy.optimize import approx_fprime

from dpfilter.systems import curator_filter, redesign
from dpfilter.systems.curator import curator_design
from dpfilter.systems.design import LinearEstimator, kalman, verified
from dpfilter.systems.lmi import proposer
from dpfilter.systems.plant import build_fleet
from dpfilter.systems.polish import Objective
from dpfilter_sdk import InputError
from support import example
from systems.curated import COUNTS, study_of

KMH = 3.6


def plant_of(name):
    return build_fleet(study_of(name), COUNTS[name]).plant, study_of(name).multiplier


def design_of(name, redesigned=True):
    return curator_design(study_of(name), COUNTS[name], redesign=redesigned)[1]


def test_the_targets():
    assert design_of("traffic").mse ** 0.5 * KMH <= 0.66
    assert design_of("stable").mse <= 2.45


def test_theorem_7_as_printed_and_with_its_scale_searched():
    plant, multiplier = plant_of("traffic")
    printed = proposer(plant, multiplier, observer=True)((multiplier * 100) ** 2 / 200)
    assert verified(plant, printed, multiplier).mse ** 0.5 * KMH == pytest.approx(4.22, abs=0.01)
    predictors = [each for each in redesign._candidates(plant, multiplier, None) if not each.K.any()]
    assert [verified(plant, each, multiplier).mse ** 0.5 * KMH for each in predictors] == pytest.approx(
        [0.71], abs=0.01
    )


def test_theorem_6_alone_reaches_the_optimum_of_the_stable_study():
    plant, multiplier = plant_of("stable")
    propose = proposer(plant, multiplier, observer=False)
    errors = [verified(plant, propose(scale), multiplier).mse for scale in np.geomspace(0.1, 10, 21)]
    assert min(errors) == pytest.approx(2.4450, abs=0.005)


@pytest.mark.parametrize("observer", [False, True])
def test_the_inequalities_hold_a_cap_for_every_model(observer):
    plant, multiplier = plant_of("mixed")

    def norm(cap):
        propose = proposer(plant, multiplier, observer=observer, max_norm=cap)
        proposals = filter(None, map(propose, (1e-3, 1e-2, 1.0)))  # a large scale may be infeasible
        return max(max(verified(plant, each, multiplier).norms) for each in proposals)

    assert norm(0.025) <= 0.025 * 1.001 < norm(None)


@pytest.mark.parametrize("name", COUNTS)
def test_a_design_checks_out_with_python_control_and_is_no_worse_than_kalman(name):
    (plant, multiplier), design = plant_of(name), design_of(name)
    e = design.estimator
    running = control.ss(e.F, e.G, e.H, e.K, True)
    assert np.abs(running.poles()).max() < 1
    norms = [control.linfnorm(running * channel.W, 1e-10)[0] for channel in plant.channels]
    assert all(peer <= ours <= peer * (1 + 1e-5) for ours, peer in zip(design.norms, norms, strict=True))
    sensitivity = max(norm * channel.rho for norm, channel in zip(norms, plant.channels, strict=True))
    assert 1 <= design.noise.scale / (multiplier * sensitivity) <= 1 + 1e-5
    error = control.norm(control.ss(*e.errors(plant), True), 2, print_warning=False) ** 2
    assert design.mse == pytest.approx(error + len(plant.L) * design.noise.scale**2)
    assert design.mse <= design_of(name, redesigned=False).mse


def test_a_cap_on_the_norm():
    study, free = study_of("traffic"), design_of("traffic")
    capped = curator_filter(study, 200, redesign=True, max_norm=free.norms[0] / 2)
    assert 0.49 * free.norms[0] <= capped.norms["car"] <= 0.5 * free.norms[0]
    assert free.mse**0.5 < capped.rmse < 1.3 * free.mse**0.5


def test_a_cap_that_no_filter_can_meet():
    # A filter that follows an unknown constant passes a constant change in full: its norm is at least 1 / n.
    plant, _ = plant_of("meters")
    assert redesign.least_sensitivity(plant) == pytest.approx(1 / 50)
    with pytest.raises(InputError, match=r"the least is 0\.02"):
        curator_filter(study_of("meters"), 50, redesign=True, max_norm=0.01)


@pytest.mark.parametrize("name", COUNTS)
def test_the_floor_lies_under_what_the_search_reaches(name):
    plant, multiplier = plant_of(name)
    assert multiplier * redesign.least_sensitivity(plant) <= design_of(name).noise.scale


@pytest.mark.parametrize("gain", [50.0, np.nan, 1e-9])
def test_a_solver_that_answers_badly_is_not_believed(monkeypatch, gain):
    def bad(plant, multiplier, max_norm):
        return [LinearEstimator.observing(plant, np.full((2, 1), gain), np.zeros((1, 1)))]

    monkeypatch.setattr(redesign, "_candidates", bad)
    assert redesign.redesigned(*plant_of("traffic")).mse == design_of("traffic", redesigned=False).mse


@pytest.mark.parametrize("max_norm", [None, 0.1])
def test_the_gradient_of_the_objective(max_norm):
    plant, multiplier = plant_of("mixed")
    objective, start, n = Objective(plant, multiplier, max_norm), kalman(plant, 1.0), len(plant.A)
    theta = np.block([[start.F, start.G], [start.H, start.K]])

    def at(flat):
        M = flat.reshape(theta.shape)
        return objective(LinearEstimator(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], observer=False), 30.0)

    numerical = approx_fprime(theta.ravel(), lambda flat: at(flat)[0], 1e-7)
    assert np.abs(at(theta)[1].ravel() - numerical).max() < 0.02 * np.abs(numerical).max()


@pytest.mark.parametrize("module", ["cvxpy", "clarabel"])
def test_without_the_extra(monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert curator_filter(example("stable"), 10).sigma > 0
    with pytest.raises(InputError, match=r"dpfilter\[redesign\]"):
        curator_filter(example("stable"), 10, redesign=True)
