import json
import pkgutil
import re
import runpy
import sys

import pytest

from dpfilter import plan
from dpfilter.cli.main import main
from support import ROOT, STUDIES, dpfilter

TRAFFIC = STUDIES / "traffic.toml"


def run(capsys, *args):
    try:
        status = main(["plan", *map(str, args)])
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()


def test_json_has_what_the_library_returns():
    printed = json.loads(dpfilter("plan", TRAFFIC, "--participants", 200, "--json").stdout)["mechanisms"]
    expected = plan(TRAFFIC, 200).mechanisms
    assert list(printed) == ["none", "input-naive", "input", "masked", "output", "output-redesigned"]
    for name, outcome in expected.items():
        assert printed[name]["rmse"] == pytest.approx(outcome.rmse)
        assert printed[name]["settling_steps"] == outcome.settling_steps


def test_the_table_the_target_and_the_plot(capsys, tmp_path):
    path = tmp_path / "errors.png"
    options = "--participants", "car=200", "--mechanism", "input", "--target-rmse", 0.1, "--plot", path
    status, out, _ = run(capsys, TRAFFIC, *options)
    rows = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0
    assert "input 0.3021 39 steps nobody" in rows
    assert "input at least 1,825 nobody" in rows  # 200 x (0.30207 / 0.1)^2 = 1824.9
    assert path.read_bytes().startswith(b"\x89PNG")


def test_a_target_needs_no_fleet_size(capsys):
    status, out, _ = run(capsys, STUDIES / "events.toml", "--target-rmse", 10)
    rows = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0
    assert {"input at most 3 nobody", "zfe at most 16 nobody", "output any number the curator"} <= set(rows)


def test_the_table_gives_reasons(capsys):
    assert "mmse does not apply: " in run(capsys, STUDIES / "events.toml", "--participants", 1)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--participants"),
        ("--participants 0", "from 1 to"),
        ("--participants -3", "whole numbers"),
        ("--participants 1e3", "whole number"),
        ("--participants 10000000000", "from 1 to"),
        ("--participants bus=3", "'car'"),
        ("--participants car=3,car=4", "twice"),
        ("--participants 5 --mechanism zfe", "output-redesigned, not 'zfe'"),
        ("--target-rmse 0", "target error"),
        ("--target-rmse nan", "target error"),
        ("--participants 5 --mechanism none --plot a.doc", ".png"),
        ("--participants 5 --mechanism none --plot absent/a.png", "absent/a.png"),
    ],
)
def test_bad_input_gets_one_line(capsys, monkeypatch, tmp_path, options, message):
    monkeypatch.chdir(tmp_path)
    status, out, err = run(capsys, TRAFFIC, *options.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_the_example_reproduces_the_papers_figures(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["paper_traffic.py", str(tmp_path / "speed.png")])
    found = runpy.run_path(str(ROOT / "examples" / "paper_traffic.py"))
    expected = {"none": 0.360, "input-naive": 25.815, "input": 1.1168, "output": 2.4168}
    assert {name: 3.6 * rmse for name, rmse in found["predicted"].items()} == pytest.approx(
        expected, rel=1e-3
    )
    assert "norm is 0.7559, and its square 0.57" in capsys.readouterr().out
    slow, quick = (abs(found[name] - found["truth"]) for name in ("noise_in", "noise_out"))
    assert slow[15] > 10 > quick[5:].max()
    assert slow[100:].mean() < quick[100:].mean()
    assert (tmp_path / "speed.png").stat().st_size


def test_every_name_in_the_map_of_the_paper_exists():
    names = re.findall(
        r"`(dpfilter(?:_sdk)?(?:\.\w+)+)`", (ROOT / "docs" / "explanation" / "paper.md").read_text()
    )
    assert len(names) > 15
    assert all(map(pkgutil.resolve_name, names))
