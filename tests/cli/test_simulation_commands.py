"""`dpfilter simulate` and `dpfilter replay`, and the pictures that they save."""

import json

import numpy as np
import pandas as pd
import pytest

from dpfilter import plan, simulate
from dpfilter.cli.main import main
from dpfilter.simulation.plots import plot_estimates
from rigs.tuning import bare
from simulation.studies import MIXED, mixed
from support import STUDIES, real_data

METERS, WEEKLY = str(STUDIES / "meters.toml"), str(STUDIES / "weekly-cases.toml")
SIMULATE = ["simulate", "mixed.toml", "--steps", "20", "--participants"]
REPLAY = ["replay", METERS, "homes.csv"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mixed.toml").write_text(MIXED)
    rows = "".join(f"{step},0.5,0.25,1\n" for step in range(100, 130))
    (tmp_path / "homes.csv").write_text("step,ann,bob,cy\n" + rows)


def test_simulate_prints_the_librarys_numbers(capsys):
    options = ["--runs", "2", "--loss", "0.1", "--churn", "0.1", "--change", "5:weather:-2", "--seed", "4"]
    assert main([*SIMULATE, "small=3,wide=2", *options, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    result = simulate(
        mixed(),
        {"small": 3, "wide": 2},
        20,
        runs=2,
        loss=0.1,
        churn=0.1,
        changes=[(5, "weather", -2)],
        seed=4,
    )
    for key in ("rmse", "coverage", "predicted_rmse", "reports", "rmse_standard_error", "mechanism", "skip"):
        assert printed[key] == getattr(result, key)
    assert main([*SIMULATE, "5", *options]) == 0
    assert f"{result.rmse:.4g}" in capsys.readouterr().out


def test_replay_prints_scores_on_stdout_and_notes_on_stderr(capsys, tmp_path):
    assert main([*REPLAY, "--seed", "1", "--json", "--out", "est.csv", "--plot", "est.png"]) == 0
    out, err = capsys.readouterr()
    printed = json.loads(out)
    assert (printed["reports"], printed["steps"], printed["first_step"]) == (90, 30, 100)
    assert printed["rmse"] < printed["plain_mean"]["rmse"]
    assert "30 rows became 30 steps" in err
    assert len((tmp_path / "est.csv").read_text().splitlines()) == 31
    assert (tmp_path / "est.png").read_bytes().startswith(b"\x89PNG")
    assert main([*REPLAY, "--seed", "1", "--mechanism", "input-naive"]) == 0
    out, err = capsys.readouterr()
    assert f"{printed['plain_mean']['rmse']:.4g}" in out.partition("plain mean")[2].splitlines()[0]
    assert "warning: the band should not be trusted" in err


def test_the_weekly_average_of_german_covid_cases(capsys):
    columns = ["--id", "Altersgruppe", "--value", "Faelle_neu", "--exclude", "00+"]
    assert (
        main(["replay", WEEKLY, str(real_data("covid-germany.csv")), *columns, "--seed", "0", "--json"]) == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert (printed["participants"], printed["reports"], printed["warnings"]) == (6, 6 * 2424, [])
    assert printed["rmse"] == pytest.approx(plan(WEEKLY, 6).mechanisms["zfe"].rmse, rel=0.05)
    assert 0.93 < printed["coverage"] < 0.97


def test_replay_maps_times_to_steps_and_reports_those_that_are_absent(capsys, tmp_path):
    (tmp_path / "cases.csv").write_text("day,n\n2024-01-01,3\n2024-01-02,1\n2024-01-04,4\n")
    assert main(["replay", WEEKLY, "cases.csv", "--value", "n", "--json"]) == 0
    out, err = capsys.readouterr()
    assert [json.loads(out)[key] for key in ("first_step", "steps", "complete")] == [19723, 4, False]
    assert "2024-01-03" in err
    assert "incomplete at 2 of 4 steps" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*SIMULATE, "many"], "expected a whole number"),
        ([*SIMULATE, "small=1,small=2"], "once for each model"),
        ([*SIMULATE, "3", "--change", "5"], "STEP:STATE:BY"),
        ([*SIMULATE, "3", "--workers", "0"], "workers must be"),
        ([*SIMULATE, "3", "--plot", "plot.docx"], ".png"),
        ([*REPLAY, "--out", "homes.csv"], "would overwrite"),
        ([*REPLAY, "--out", "a.png", "--plot", "a.png"], "would overwrite"),
        ([*REPLAY, "--out", "nowhere/est.csv"], "there is no folder"),
        (["replay", METERS, "absent.csv"], "absent.csv"),
    ],
)
def test_bad_input_is_one_line_and_status_2(arguments, message, capsys):
    try:
        status = main(arguments)
    except SystemExit as stop:
        status = stop.code
    out, err = capsys.readouterr()
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err


def test_a_plot_shows_users_text_as_it_is(tmp_path):
    study = mixed(('names = ["level"]', 'names = ["$x^$ 速度"]\nunit = "$"'))
    truth = np.array([[1.0], [np.nan], [3.0]])
    figure = plot_estimates("plot", study, [7, 8, 9], truth, truth + 1, truth * 0, title=r"$\nope$")
    assert figure.axes[0].get_ylabel() == "$x^$ 速度 ($)"
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_xydata(), [[7, 1], [8, np.nan], [9, 1]])
    assert (tmp_path / "plot").read_bytes().startswith(b"\x89PNG")


def test_replay_adds_columns_to_both_files_on_request(tmp_path):
    (tmp_path / "bare.toml").write_text(bare(period=900).text)
    (tmp_path / "groups.csv").write_text("participant,group\nann,a\nbob,a\ncy,b\n")
    options = "--groups groups.csv --out fleet.csv --out-groups each.csv --plain --details --doubt --lag 2"
    assert main(["replay", "bare.toml", "homes.csv", "--mechanism", "none", *options.split()]) == 0
    fleet, each = (pd.read_csv(tmp_path / name) for name in ("fleet.csv", "each.csv"))
    added = ["load_plain", "load_plain_std", "trusted", "complete", "doubt", "enrolled"]
    assert list(fleet)[5:] == list(each)[6:] == added
    np.testing.assert_allclose(fleet[["load_plain", "load_plain_std", "enrolled"]], [[1.75 / 3, 0, 3]] * 30)
    np.testing.assert_allclose(each[["load_plain", "complete", "enrolled"]], [[0.375, 1, 2], [1, 1, 1]] * 30)
