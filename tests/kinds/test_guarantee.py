"""What `explain` says, against the noise that is added."""

import json
import math
import re

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from dpfilter.cli.main import main
from dpfilter.kinds.guarantee import explain
from dpfilter.text.rounding import rounded_down, rounded_up
from dpfilter.text.study_edits import edited
from dpfilter_sdk.mechanisms.prefilter import design_prefilter
from dpfilter_sdk.study.fixed_point import fixed_point, to_word
from rigs.tuning import HOME, bare
from simulation.studies import masked
from support import STUDIES, dpfilter, example

KAPPA = 1.756340  # for epsilon = ln 3 and delta = 0.05
ANALYTIC = 3.730632  # for epsilon = 1 and delta = 1e-5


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
    printed = re.search(r"Each server adds noise with a standard deviation of (\S+)", text)
    assert 1 - 1e-5 <= float(printed[1]) / told["server_sigma"]["car"] <= 1
    assert f"In the readings' own unit, a change of up to {change} in one reading" in text


def test_the_change_in_the_readings_follows_a_participants_own_rho():
    told = explain(example("traffic", ("C = [[1, 0]]", "C = [[0.001, 0]]")), rho=300)
    assert told.reading_change == {"car": pytest.approx(0.3)}
    assert (told.sigma, told.server_sigma) == ({"car": pytest.approx(0.3 * KAPPA)}, {})


def test_a_change_of_state_is_hidden_only_with_the_other_states_unchanged():
    assert "if the other states stay as they were" in explain(example("traffic")).hidden[0]
    assert "other states" not in explain(example("stable")).hidden[0]


def test_rho_is_no_radius_of_doubt():
    """The error of the steady Rauch-Tung-Striebel smoother on one car, which the privacy page quotes."""
    study = example("traffic")
    car, r = study.models["car"], study.sigma() ** 2 + 1
    predicted = solve_discrete_are(car.A.T, car.C.T, car.B @ car.B.T, [[r]])
    filtered = predicted - np.outer(predicted[0], predicted[0]) / (predicted[0, 0] + r)
    J = filtered @ car.A.T @ np.linalg.inv(predicted)
    assert round(solve_discrete_lyapunov(J, filtered - J @ predicted @ J.T)[0, 0] ** 0.5) == 29
    assert any("more closely than rho" in line for line in explain(study).visible)
    assert not [path.name for path in STUDIES.glob("*.toml") if "to within" in path.read_text()]


def lasting(size=2.0, cycle=24, period=3600):
    return bare(period, {"home": HOME | {"lasting": size, "lasting_cycle": cycle}}, unit="kWh")


def covariance(steps, cycle, rho=1.0, size=2.0):
    """Of the noise on consecutive reports, written out in full."""
    place = np.arange(steps) % cycle
    return ANALYTIC**2 * (rho**2 * np.eye(steps) + size**2 * (place[:, None] == place))


def delta_of(distance, epsilon):
    """For two Gaussians that lie a Mahalanobis distance apart."""
    shift = epsilon / distance
    return stats.norm.cdf(distance / 2 - shift) - math.exp(epsilon + stats.norm.logcdf(-distance / 2 - shift))


def printed(study, tmp_path, capsys, *options):
    (path := tmp_path / "study.toml").write_text(study.text)
    assert main(["explain", str(path), *options]) == 0
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(("cycle", "rho"), [(1, 1), (4, 1), (5, 3), (28, 1), (100, 1), (5000, 2)])
def test_an_average_is_known_as_well_as_least_squares_on_the_whole_covariance_knows_it(cycle, rho):
    averages = explain(lasting(cycle=cycle, period=6 * 3600), rho=rho).averages
    assert [(each.seconds / 86_400, each.steps) for each in averages] == [(1, 4), (30, 120), (365, 1460)]
    for each in averages:
        information = np.linalg.solve(covariance(each.steps, cycle, rho), np.ones(each.steps)).sum()
        assert each.std == pytest.approx(information**-0.5, rel=1e-6)


def test_no_epsilon_is_passed_on_a_stream_of_any_length_and_a_long_one_comes_near():
    told, steps = explain(lasting(), rho=1.5), np.arange(24 * 60)
    rows = [each for each in told.timed_changes if (each.steps or 0) <= 24]
    assert [each.when for each in rows] == ["for 1 hour", "for 1 day", "for 1 hour every day", "for ever"]
    for length in (30, len(steps)):
        inverse = np.linalg.inv(covariance(length, 24, rho=1.5))
        for row in rows:
            changed = (steps % row.cycle if row.cycle else steps)[:length] < (row.steps or math.inf)
            distance = math.sqrt(changed @ inverse @ changed)
            for size, epsilon in (*zip(row.sizes, row.epsilons, strict=True), (row.hidden, 1)):
                assert delta_of(size * distance, epsilon) <= 1.0001e-5
                assert length == 30 or delta_of(1.02 * size * distance, epsilon) > 1e-5


def test_without_lasting_noise_nothing_is_hidden_for_ever(tmp_path, capsys):
    told = json.loads(printed(bare(900, unit="kWh"), tmp_path, capsys, "--json"))
    *timed, ever = told["timed_changes"]
    assert [each["steps"] for each in timed] == [1, 4, 96, 672, 35_040]
    for each in timed:
        distance = each["sizes"][1] * math.sqrt(each["steps"]) / ANALYTIC
        assert delta_of(distance, each["epsilons"][1]) == pytest.approx(1e-5, rel=1e-3)
    assert (
        told["longer"][1]
        == f"1 kWh more in each reading for 1 hour: epsilon {rounded_up(timed[1]['epsilons'][2])}."
    )
    assert (ever["hidden"], ever["epsilons"], told["lasting_sigma"]) == (0, [None] * 4, {})
    assert told["averages"][0]["std"] == pytest.approx(ANALYTIC / math.sqrt(96))
    text = printed(bare(900, unit="kWh"), tmp_path, capsys)
    assert "0.5 kWh in each for 1 hour" in text and "0.38 kWh after 1 day" in text  # it is 0.3808
    assert "for ever no limit" in text and "constant offset or a daily routine is hidden less" in text


def test_a_change_in_the_average_is_known_as_well_as_a_long_past_allows():
    """A day's shift after 100 days, when the level before it is unknown too."""
    shifted = np.column_stack([np.ones(404), np.arange(404) >= 400])
    best = np.linalg.inv(shifted.T @ np.linalg.solve(covariance(404, 4), shifted))[1, 1] ** 0.5
    said = re.search(
        r"leak starts.*? error of (\S+) kWh", explain(lasting(cycle=4, period=21_600)).learned[0]
    )
    assert 0.98 < float(said[1]) / best <= 1
    assert "leak" not in explain(bare()).learned[0]


def test_lasting_noise_is_explained_with_its_limits(tmp_path, capsys):
    text = printed(lasting(), tmp_path, capsys, "--rho", "3")
    assert "(a / 3)^2 + (h / 2)^2 <= 1" in text and "a constant offset of up to 0.4082 kWh" in text
    assert all(limit in text for limit in ("starts, stops", "clipped habit", "two state folders", "group"))
    assert "daily routine is hidden less" not in text
    assert any("A routine" in line for line in explain(lasting(cycle=1)).visible)


@pytest.mark.parametrize(
    ("period", "cycle", "every"),
    [(60, 10_080, "week"), (60, 10_081, "10,081 steps"), (60, 150, "2.5 hours"), (0.1, 864_000, "day")],
)
def test_a_cycle_is_never_rounded_to_one_that_it_does_not_hide(period, cycle, every):
    told = explain(lasting(cycle=cycle, period=period))
    assert f"a habit that repeats every {every} from" in told.hidden[1]
    assert told.timed_changes[-2].when.endswith(f"every {every}")


def test_a_change_in_all_of_several_readings_is_given_the_amount_that_is_hidden():
    study = bare(models={"home": HOME | {"readings": ["a", "b", "c"], "bounds": [[0, 20]] * 3}})
    share = float(re.search(r"If all change alike, it is (\S+) times", explain(study).hidden[0])[1])
    assert 0.99 < np.linalg.norm([share] * 3) <= 1
    assert "change alike" not in explain(bare()).hidden[0]


def test_each_model_has_its_own_limits():
    told = explain(bare(models={"old": HOME, "new": HOME | {"lasting": 1.0}}))
    assert list(told.lasting_sigma) == ["new"]
    assert "(model old)" in next(line for line in told.visible if "constant offset" in line)
    assert "(model new)" in next(line for line in told.hidden if "constant offset" in line)


@pytest.mark.parametrize(
    ("study", "readings", "rho"),
    [
        (example("meters"), "kWh", "kWh"),
        (example("meters", ("L = [[1, 1]]", "L = [[4, 4]]"), ('"kWh"', '"kW"')), "", ""),
        (example("meters", ("rho =", 'protect = ["swing", "base"]\nrho =')), "kWh", ""),
        (example("traffic"), "", ""),
    ],
)
def test_the_estimates_unit_is_used_only_where_it_is_the_readings(study, readings, rho):
    told = explain(study)
    assert (told.averages[0].unit, told.timed_changes[0].unit) == (readings, rho)
    assert (study.unit in told.hidden[0]) == bool(rho)


def test_a_masked_study_counts_one_servers_noise_up_to_its_horizon():
    told = explain(edited(masked(bare()), helper={"horizon": 1000}))
    assert [each.steps for each in told.averages] == [24, 720, 1000]
    assert 1 <= told.averages[0].std / (ANALYTIC / math.sqrt(24)) <= 1.02
    assert "one server honest" in told.learned[0] and "group of one" in told.learned[1]
    assert any("Your group" in line for line in told.visible)


@pytest.mark.parametrize(("name", "warned"), [("meters", True), ("traffic", False), ("events", False)])
def test_groups_are_mentioned_wherever_a_retune_could_bring_them(name, warned):
    assert any("Your group" in line for line in explain(example(name)).visible) == warned


@pytest.mark.parametrize("horizon", [1, 100, 10_000_000])
def test_a_masked_epsilon_covers_what_rounding_adds_to_a_small_change(horizon):
    study = edited(masked(bare()), helper={"horizon": horizon})
    told, point = explain(study), fixed_point(study, "home")
    row, grid = told.timed_changes[0], 2.0**point.exponent
    before = 0.499 * grid
    for size, epsilon in zip(row.sizes, row.epsilons, strict=True):
        moved = (to_word(before + size, point.exponent) - to_word(before, point.exponent)) * grid
        assert delta_of(moved / point.sigma, epsilon) <= 1.0001e-5
    assert row.epsilons[2] <= 1


@pytest.mark.parametrize(
    ("period", "steps"), [(7 * 3600, [4, 103, 1252]), (7 * 86_400, [1, 5, 53]), (1e8, [1])]
)
def test_a_period_that_does_not_divide_the_time_errs_towards_more_reports(period, steps):
    assert [each.steps for each in explain(bare(period)).averages] == steps


@pytest.mark.parametrize("wanted", ["moving_average = 7", "running_count = 200"])
def test_a_sources_level_is_known_through_its_real_prefilter(wanted):
    told = explain(study := example("weekly-cases", ("moving_average = 7", wanted)))
    assert told.averages[-1].steps == (study.events.horizon or 365)
    for each in told.averages:
        response = np.array(design_prefilter(study.events).run([1] * each.steps, b"")[0], float)
        assert each.std == pytest.approx(told.sigma["events"] / np.linalg.norm(response), rel=1e-6)


def test_repeated_events_add_up():
    told = explain(example("weekly-cases", ('"zfe"', '"input-laplace"')))
    assert [each.epsilons[0] for each in told.timed_changes] == pytest.approx([1, 7, 30, 365, math.inf])
    assert [each.hidden for each in told.timed_changes] == [1, 0, 0, 0, 0]
    assert told.averages[1].std == pytest.approx(1 / math.sqrt(30))  # the Laplace scale is 1


def test_rounding_never_promises_more():
    assert (rounded_up(1.00001), rounded_down(1.99999, "m")) == ("1.001", "1.999 m")
    assert (rounded_up(0.1 + 0.2), rounded_down(0.3)) == ("0.3", "0.3")
