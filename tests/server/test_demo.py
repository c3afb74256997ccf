"""`demo`, `replay --live` and `explain`."""

import json
import math
import os
import shlex

import numpy as np
import pytest
from scipy import stats

from dpfilter.kinds.fleet.synthetic import synthetic_table
from dpfilter.kinds.guarantee import explain
from rigs.processes import Server, eventually
from rigs.site import command, http_get, level
from support import STUDIES, dpfilter, example


@pytest.mark.in_memory
@pytest.mark.parametrize(("mechanism", "cars", "steps"), [("input", 8, 700), ("masked", 4, 500)])
def test_the_demo_tracks_the_truth(tmp_path, mechanism, cars, steps):
    args = "--participants", cars, "--steps", steps, "--mechanism", mechanism, "--json"
    result = json.loads(dpfilter("demo", *args, cwd=tmp_path).stdout)
    assert result["reports"] == cars * steps
    assert 0.4 < result["rmse"] / result["predicted_rmse"] < 2
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_serves_its_page_in_real_time_and_names_its_folder(tmp_path):
    with Server(tmp_path / "log", "demo", "--serve", "--participants", 3) as demo:
        address = demo.ready.split("/")[2]

        def present():
            return [
                row["participants"]
                for row in json.loads(http_get(address, "/estimates.json")[1])["estimates"]
            ]

        eventually(lambda: 3 in present())
        assert http_get(address, "/")[0] == 200
        os.set_blocking(demo.process.stdout.fileno(), False)  # so that a missing line is not waited for
        hint = demo.process.stdout.readline()
        assert ",3," in command(*shlex.split(hint.partition("try: dpfilter ")[2]))
        assert demo.terminate() == 0


@pytest.mark.in_memory
def test_the_demo_with_groups_opens_with_a_history_and_goes_on(tmp_path):
    with Server(tmp_path / "log", "demo", "--serve", "--groups", 2, "--participants", 5) as demo:

        def get(path):
            return json.loads(http_get(demo.ready.split("/")[2], path)[1])

        eventually(lambda: len(get("/estimates.json?group=Harbour+1")["estimates"]) > 240)
        assert [(each["participants"], each["reports"]) for each in get("/groups.json")["groups"]] == [
            (3, 3),
            (2, 2),
        ]
        ahead = get("/forecast.json?steps=48")
        assert len(ahead["estimates"]) == 48 and not ahead["problems"] and demo.terminate() == 0
    command("demo", "--groups", status=2)


def test_a_live_replay_stores_every_reading(tmp_path):
    study, table = level(("period = 1.0", "period = 900")), tmp_path / "table.csv"
    (tmp_path / "s.toml").write_text(study.text)
    readings = synthetic_table(study, 6, 250, seed=1)[0][..., 0]
    readings[np.random.default_rng(0).random(readings.shape) < 0.2] = np.nan
    readings[100:140] = np.nan
    np.savetxt(table, np.c_[np.arange(250), readings], "%g", ",", header="step,a,b,c,d,e,f", comments="")
    result = json.loads(
        dpfilter("replay", "s.toml", table, "--live", "--json", "--out", "e.csv", cwd=tmp_path).stdout
    )
    assert result["reports"] == np.isfinite(readings).sum()
    assert result["rmse"] < 0.6 and len((tmp_path / "e.csv").read_text().splitlines()) == 251


def test_explain_gives_the_exact_epsilon_of_longer_changes():
    told = json.loads(command("explain", STUDIES / "traffic.toml", "--json"))
    assert told["sigma"] == {"car": pytest.approx(175.634)}
    for change in told["changes"]:
        mu, epsilon = change["size"] * math.sqrt(change["steps"]) / 175.634, change["epsilon"]
        delta = stats.norm.cdf(mu / 2 - epsilon / mu) - math.exp(
            epsilon + stats.norm.logcdf(-mu / 2 - epsilon / mu)
        )
        assert delta == pytest.approx(0.05, rel=1e-3)
    text = " ".join(command("explain", STUDIES / "traffic.toml").split())
    assert all(
        words in text
        for words in ("12.9 in each for 1 minute", "network address", "Changes in speed", "constant offset")
    )
    assert "1 event" in command("explain", STUDIES / "events.toml")


def test_explain_never_overstates():
    told = explain(example("traffic", ('protect = ["position"]', 'protect = ["position", "speed"]')))
    assert "speed" not in told.hidden[0] and "speed" in told.visible[0]
    assert "at most 1.001 times" in explain(level(("epsilon = 1.0", "epsilon = 1e-4"))).hidden[-1]
