import math
import sys

import numpy as np
import pytest

from dpfilter import fit, plan, simulate
from dpfilter.planning.sizing import apportion, fleet_size
from dpfilter.systems import curator_filter
from dpfilter_sdk import InputError, Study
from support import example
from systems.curated import COUNTS, MIXED, study_of

KMH = 3.6
BASIC = ["none", "input-naive", "input", "output"]
ANALYTIC = ('"kappa"', '"analytic"')


def errors(study, participants, mechanisms):
    return [each.rmse for each in plan(study, participants, mechanisms=mechanisms).mechanisms.values()]


def test_traffic():
    found = plan(study_of("traffic"), 200).mechanisms
    expected = [0.2546, 25.814, 1.0874, 2.4033]
    assert [found[name].rmse * KMH for name in BASIC] == pytest.approx(expected, rel=1e-3)
    assert found["output-redesigned"].rmse * KMH <= 0.66
    assert found["input"].settling_steps == 39
    assert [found[name].trust for name in ("input", "masked", "output")] == [
        "nobody",
        "one of two servers",
        "the curator",
    ]


def test_traffic_with_analytic_calibration():
    found = plan(example("traffic", ANALYTIC), 200).mechanisms
    expected = [0.2546, 18.460, 0.9976, 1.7278]
    assert [found[name].rmse * KMH for name in BASIC] == pytest.approx(expected, rel=1e-3)
    assert 0.5427 <= found["masked"].rmse * KMH <= 0.55
    assert found["output-redesigned"].rmse * KMH <= 0.5726
    assert (found["input"].settling_steps, found["masked"].settling_steps) == (33, 10)


def test_stable():
    found = {name: each.rmse**2 for name, each in plan(study_of("stable"), 10).mechanisms.items()}
    expected = [0.095407, 5.139481, 3.150650]
    assert [found[name] for name in ("none", "input", "output")] == pytest.approx(expected, rel=1e-3)
    assert found["output-redesigned"] <= 2.45
    # The naive filter x' = F x + K y passes the privacy noise with a variance of K^2 / (1 - F^2).
    K = found["none"] / 10 / 0.1**2
    noise = 10 * 1.756340**2 * K**2 / (1 - (0.9 * (1 - K)) ** 2)
    assert found["input-naive"] == pytest.approx(0.095407 + noise, rel=1e-3)


def test_events():
    found = plan(example("events"), 1).mechanisms
    assert found["input"].rmse ** 2 == pytest.approx(30.0949, rel=1e-4)
    assert found["input-laplace"].rmse ** 2 == pytest.approx(16.1665, rel=1e-4)
    assert 6.0049 <= found["zfe"].rmse ** 2 <= 6.0049 * 1.005
    assert found["mmse"].rmse is None
    assert "events.mean" in found["mmse"].reason
    assert errors(example("events"), 4, ["zfe", "output"]) == pytest.approx(
        [2 * found["zfe"].rmse, found["output"].rmse]
    )


@pytest.mark.parametrize("name", ["highway", "mixed"])
def test_output_is_the_error_of_none_plus_the_curators_noise(name):
    """The two come from separate Riccati solvers, on separate reductions of the fleet."""
    found, curator = (
        plan(study_of(name), COUNTS[name]).mechanisms,
        curator_filter(study_of(name), COUNTS[name]),
    )
    assert found["output"].std == pytest.approx(np.hypot(found["none"].std, curator.sigma), rel=1e-5)
    assert found["output"].rmse == pytest.approx(curator.rmse)
    assert found["none"].rmse < found["output-redesigned"].rmse < found["output"].rmse


def test_with_several_names_rmse_means_what_it_does_in_simulate():
    study = study_of("mixed")
    (planned,) = errors(study, 6, ["input"])
    assert simulate(study, participants=6, steps=400, seed=1).predicted_rmse == pytest.approx(
        planned, rel=0.02
    )


@pytest.mark.parametrize("redesign", [False, True])
def test_the_settling_time_is_that_of_the_running_filter(redesign):
    study, name = study_of("traffic"), "output-redesigned" if redesign else "output"

    def run(speed):
        curator = curator_filter(study, 200, redesign=redesign, simulation=np.random.default_rng(0))
        return np.ravel([curator.step(np.full(200, speed * t)).value for t in range(150)])

    outside = np.flatnonzero(np.abs(run(13.5) - run(12.5) - 1) > 0.05)
    assert plan(study, 200, mechanisms=[name]).mechanisms[name].settling_steps == outside[-1] + 1


def test_an_unknown_constant():
    found = plan(study_of("meters"), 500).mechanisms
    assert found["input"].settling_steps is None  # the gain on a constant falls to zero
    assert found["output"].rmse == pytest.approx(3.730632 / 500, rel=0.01)


def test_a_fitted_study(tmp_path):
    rng, steps, homes = np.random.default_rng(1), 96, 30
    values = (
        np.sin(np.arange(steps) * np.pi / 6)[:, None]
        + rng.normal(size=homes)
        + rng.normal(size=(steps, homes))
    )
    lines = (f"{t},h{i},{values[t, i]}\n" for t in range(steps) for i in range(homes))
    (tmp_path / "sample.csv").write_text("step,id,value\n" + "".join(lines))
    study = fit(tmp_path / "sample.csv", epsilon=1, delta=1e-5, rho=1, season=12)
    found = {name: each.rmse for name, each in plan(study, 300).mechanisms.items()}
    assert study.shared
    assert 0 == found["none"] < found["output-redesigned"] <= found["output"] < found["input"]
    assert found["masked"] < found["input"] < found["input-naive"]


def test_a_mechanism_that_does_not_apply_has_a_reason():
    found = plan(example("stable", ("[[0.9]]", "[[1.1]]")), 10).mechanisms
    assert [name for name, each in found.items() if each.rmse is None] == ["masked"]
    assert "unstable" in found["masked"].reason


def test_a_statistic_that_the_readings_do_not_reveal():
    unseen = ("[[1, 1], [0, 1]]", "[[1, 0], [0, 1]]"), ("[[0.5, 0], [1, 0]]", "[[0, 0], [1, 0]]")
    found = plan(example("traffic", *unseen), 10).mechanisms
    assert all(each.rmse is None and "do not reveal" in each.reason for each in found.values())


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    planned = plan(example("traffic"), 200)
    assert [name for name, each in planned.mechanisms.items() if each.rmse is None] == ["output-redesigned"]
    assert "dpfilter[redesign]" in planned.mechanisms["output-redesigned"].reason
    assert "dpfilter[redesign]" in planned.participants_for(0.2)["output-redesigned"].reason


@pytest.mark.parametrize(("name", "target"), [("traffic", 0.1), ("stable", 7.0), ("highway", 0.7)])
def test_one_participant_further_misses_the_target(name, target):
    study = study_of(name)
    for mechanism, size in (
        plan(study, 1, mechanisms=["input", "masked", "output"]).participants_for(target).items()
    ):
        assert size.at_most == (name == "stable")
        beyond = size.participants + (1 if size.at_most else -1)
        assert errors(study, size.participants, [mechanism]) <= [target] < errors(study, beyond, [mechanism])


def test_the_fleet_for_a_redesigned_filter():
    study, name = study_of("traffic"), "output-redesigned"
    size = fleet_size(study, {"car": 1}, name, 0.1).participants
    assert errors(study, size, [name]) <= [0.1] < errors(study, int(size * 0.97), [name])


def test_a_target_out_of_reach():
    size = plan(study_of("stable"), 1, mechanisms=["output"]).participants_for(1)["output"]
    assert size.participants is None
    assert "out of reach" in size.reason


def test_a_larger_fleet_keeps_the_mix_of_models():
    study = Study.loads(MIXED)
    assert plan(study, 5, mechanisms=["none"]).participants == {"pair": 3, "single": 2}
    (target,) = errors(study, {"pair": 300, "single": 100}, ["input"])
    planned = plan(study, {"pair": 3, "single": 1}, mechanisms=["input"])
    assert planned.participants_for(target)["input"].participants == 400
    assert apportion({"a": 3, "b": 1, "c": 0}, 7) == {"a": 5, "b": 2, "c": 0}


@pytest.mark.parametrize(("name", "mechanisms"), [("traffic", BASIC), ("events", ["input", "zfe"])])
def test_other_epsilons_equal_other_studies(name, mechanisms):
    planned = plan(example(name), 20, mechanisms=mechanisms)
    other = example(name, (repr(math.log(3)), "0.25"))
    assert planned.against_epsilon([0.25]) == {0.25: plan(other, 20, mechanisms=mechanisms).mechanisms}


def test_the_plot_shows_the_curves_but_not_an_error_of_zero():
    planned = plan(example("stable", ("[[0, 0.1]]", "[[0, 0]]")), 10, mechanisms=["none", "input"])
    line, _ = planned.plot(epsilons=[2, 0.5]).axes[0].lines
    assert line.get_label() == "input (trusts nobody)"
    assert line.get_xydata().tolist() == [
        [e, row["input"].rmse] for e, row in planned.against_epsilon([0.5, 2]).items()
    ]


@pytest.mark.parametrize("epsilons", [[], [0], [math.nan], ["1"], 1.0])
def test_bad_epsilons(epsilons):
    with pytest.raises(InputError, match="epsilon"):
        plan(study_of("stable"), 10, mechanisms=["none"]).against_epsilon(epsilons)


def test_a_statistic_seen_through_enormous_noise_is_not_called_unrevealed():
    study = example("stable", ("[[0.9]]", "[[1]]"), ("[[0, 0.1]]", "[[0, 1e15]]"))
    assert all("numerical range" in each.reason for each in plan(study, 100).mechanisms.values())
