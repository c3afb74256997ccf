import math
import multiprocessing
import runpy
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from dpfilter import simulate
from dpfilter_sdk import InputError
from simulation.studies import events, masked, mixed
from support import ROOT, example

ROUGH = {"runs": 3, "loss": 0.2, "churn": 0.05, "changes": [(10, "weather", 3.0)], "seed": 5}
OTHERS = [(mixed(), "masked"), (example("stable"), "output")]


def assert_same_numbers(a, b):
    for name in ("truth", "value", "std", "participants", "trusted", "reports"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))


def test_the_band_is_honest_under_loss_and_churn():
    result = simulate(mixed(), {"small": 12, "wide": 5}, 800, loss=0.4, churn=0.05, skip=0, seed=0)
    assert result.rmse == pytest.approx(result.predicted_rmse, rel=0.1)
    assert 0.92 < result.coverage < 0.98
    assert result.reports == pytest.approx(17 * 800 * 0.6, rel=0.03)
    assert not result.warnings


def test_a_seed_repeats_a_result_and_runs_differ():
    first = simulate(mixed(), 4, 10, runs=2)
    assert first.value.shape == first.truth.shape == first.std.shape == (2, 10, 1)
    assert_same_numbers(first, simulate(mixed(), 4, 10, runs=2, seed=first.seed))
    assert not (first.truth[0] == first.truth[1]).any()
    assert not (first.value == simulate(mixed(), 4, 10, runs=2, seed=first.seed + 1).value).any()
    np.testing.assert_array_equal(simulate(mixed(), 4, 10, seed=first.seed).value[0], first.value[0])


def test_mechanisms_meet_the_same_fleet_and_the_default_is_the_studys_own():
    local, summed = simulate(mixed(), 4, 10, seed=1), simulate(masked(mixed()), 4, 10, seed=1)
    assert (local.mechanism, summed.mechanism) == ("input", "masked")
    np.testing.assert_array_equal(local.truth, summed.truth)
    assert simulate(events("moving_average = 2"), 1, 2).mechanism == "zfe"


def test_the_standard_error_comes_from_the_spread_between_runs():
    result = simulate(mixed(), 4, 5, runs=4, skip=0, seed=1)
    squares = np.square(result.value - result.truth).mean(axis=(1, 2))
    assert result.rmse == pytest.approx(math.sqrt(squares.mean()))
    assert result.rmse_standard_error == pytest.approx(squares.std(ddof=1) / 2 / (2 * result.rmse))
    assert math.isnan(simulate(mixed(), 4, 5).rmse_standard_error)


def test_a_process_pool_gives_the_same_numbers():
    seen = []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        spread = simulate(mixed(), 9, 20, executor=pool, progress=lambda *at: seen.append(at), **ROUGH)
        for study, mechanism in OTHERS:
            options = {"runs": 2, "mechanism": mechanism, "seed": 1}
            there = simulate(study, 3, 10, executor=pool, **options)
            assert_same_numbers(there, simulate(study, 3, 10, **options))
        with pytest.raises(InputError, match="simulate fewer steps"):
            simulate(example("stable", ("A = [[0.9]]", "A = [[1e9]]")), 2, 100, runs=2, executor=pool)
    assert_same_numbers(spread, simulate(mixed(), 9, 20, **ROUGH))
    assert seen == [(20, 60), (40, 60), (60, 60)]


def test_a_dask_cluster_gives_the_same_numbers(tmp_path):
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs=quiet,
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster) as client:
        spread = simulate(mixed(), 9, 20, executor=client.get_executor(), **ROUGH)
    assert_same_numbers(spread, simulate(mixed(), 9, 20, **ROUGH))


@pytest.mark.parametrize(
    ("study", "mechanism", "churn"),
    [
        (example("traffic"), "input", 0.05),
        (events("moving_average = 3"), "input", 0),
    ],
)
def test_memory_does_not_grow_with_steps_times_participants(study, mechanism, churn):
    def peak(steps):
        tracemalloc.start()
        try:
            simulate(study, 4000, steps, mechanism=mechanism, loss=0.1, churn=churn, seed=0)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)  # pays for imports and caches
    table = 8 * 4000 * 100  # what one number for each participant would add in 100 steps
    assert peak(120) - peak(20) < table / 10


def test_the_example_saves_its_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / "examples" / "fleet_simulation.py")
    measured, predicted = map(float, capsys.readouterr().out.split()[1:5:3])
    assert measured == pytest.approx(predicted, rel=0.25)
    assert (tmp_path / "jam.png").read_bytes().startswith(b"\x89PNG")


def test_progress_counts_every_step_of_every_run():
    seen = []
    simulate(mixed(), 2, 3, runs=2, progress=lambda *at: seen.append(at))
    assert seen == [(done, 6) for done in range(1, 7)]


def test_a_sudden_change_is_followed_and_flagged():
    result = simulate(example("traffic"), 200, 200, changes=[(100, "speed", -8)], seed=0)
    error = (result.value - result.truth)[0, :, 0]
    assert error[100] == pytest.approx(8, abs=1)
    assert np.abs(error[160:]).max() < 1.2
    assert result.trusted[0, :100].all()
    assert "should not be trusted" in result.warnings[0]


def test_lost_counts_make_an_event_estimate_incomplete_and_changes_last():
    study = events("moving_average = 3")
    calm = simulate(study, 2, 30, seed=0)
    rough = simulate(study, 2, 30, loss=0.3, seed=0)
    assert calm.complete.all()
    assert "incomplete" in rough.warnings[-1]
    raised = simulate(study, 2, 30, changes=[(10, "count", 5)], seed=0)
    assert (raised.truth - calm.truth)[0, [9, 12, 29], 0] == pytest.approx([0, 10, 10])


def test_a_fleet_that_never_reports_has_no_score():
    result = simulate(mixed(), 1, 3, loss=0.999999, runs=2, seed=0)
    assert math.isnan(result.rmse)
    assert math.isnan(result.rmse_standard_error)
    assert "nothing to score" in result.warnings[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"participants": 0}, "participants must be a whole number"),
        ({"participants": 10**12}, "participants must be a whole number"),
        ({"participants": {"small": 0}}, "participants must be a whole number"),
        ({"participants": {"lorry": 3}}, "model must be one of 'small', 'wide'"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"steps": 10**6, "runs": 1000}, "passes the limit"),
        ({"runs": -1}, "runs must be"),
        ({"skip": 10}, "skip must be a whole number from 0 to 9"),
        ({"seed": -1}, "seed must be"),
        ({"loss": 1}, "loss must be a probability"),
        ({"churn": math.nan}, "churn must be a probability"),
        ({"mechanism": "zfe"}, "must be one of none, input-naive"),
        ({"mechanism": "output", "churn": 0.1}, "fixed fleet"),
        ({"changes": [(3, "speed", 1)]}, "'weather', 'level', 'trend'"),
        ({"changes": [(10, "level", 1)]}, "a change's step"),
        ({"changes": [(3, "level", math.inf)]}, "a change's amount"),
        ({"changes": (3, "level", 1)}, r"\(step, state, amount\)"),
        ({"executor": 4}, "executor must be"),
        ({"study": mixed(("bounds = [[-50, 50]]", "")), "mechanism": "masked"}, r"bounds.*models\.small"),
        ({"study": events("running_count = 5")}, "horizon of 5"),
    ],
)
def test_bad_arguments_are_refused_with_the_reason(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"study": mixed(), "participants": 4, "steps": 10, **arguments})
