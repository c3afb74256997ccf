"""`dpfilter new`, and what the other offline commands make of its study."""

import csv
import json

import numpy as np
import pytest

from dpfilter.cli.main import main
from dpfilter.text.durations import parse_duration, spoken
from dpfilter_sdk import InputError, Study
from support import STUDIES, example

TERMS = "--reading energy --bounds -2e1 20 --period 15m --epsilon 1 --delta 1e-5"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        try:
            found = main([*line.split(), *map(str, more)])
        except SystemExit as leaving:
            found = leaving.code
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status else out

    return run


def test_it_writes_a_study_and_prints_the_plain_means_error(command):
    told = json.loads(command(f"new {TERMS} --rho 1 --unit kWh --out s.toml --json"))
    study = Study.load("s.toml")
    assert (study.name, study.period, study.cycles, study.names) == ("s", 900, (96, 672), ("energy",))
    assert study.models["participant"].bounds.tolist() == [[-20, 20]]
    for row in told["worst_errors"]:
        assert row["rmse"] == pytest.approx(3.730632 / row["participants"] ** 0.5)
    assert "0.373" in command(f"new {TERMS} --rho 1 --out s.toml")
    assert "0.3731" in command("plan s.toml --participants 100")
    assert json.loads(command("simulate s.toml --participants 20 --steps 20 --json"))["trusted"]


@pytest.mark.parametrize(
    ("span", "rho"), [("1h", 4), ("15m", 2), ("1m", 2), ("20m", 2 * 2**0.5), ("1d", 2 * 96**0.5)]
)
def test_an_amount_for_a_time_becomes_rho(command, span, rho):
    assert json.loads(command(f"new {TERMS} --hide 2 --for {span} --out s.toml --json"))[
        "rho"
    ] == pytest.approx(rho)


def test_it_says_what_hide_adds_up_to_and_names_the_groups(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "groups.txt").write_text("Borough\nnorth\n")
    assert main(f"new {TERMS} --hide 2 --for 1h --groups groups.txt --out s.toml".split()) == 0
    out, err = capsys.readouterr()
    assert "adds up to 8. To hide 2 in all" in err and "Groups: 'Borough', 'north'." in out


def test_lasting_noise_changes_the_fingerprint_and_its_cost_is_shown(command):
    prints = set()
    for options in ("", "--lasting 1", "--lasting 2", "--lasting 2 --lasting-cycle 1d"):
        told = command(f"new {TERMS} --rho 1 {options} --out s.toml")
        prints.add(Study.load("s.toml").fingerprint("participant"))
    assert len(prints) == 4
    assert Study.load("s.toml").models["participant"].lasting_cycle == 96
    assert "0.0762 to 0.746" in told
    cost = json.loads(command("plan s.toml --participants 100 --json"))["lasting"]
    assert cost == pytest.approx(
        {"worst_without": 0.37306, "at_most": 0.74613, "at_least": 0.07615}, rel=1e-4
    )


def test_users_text_stays_text(command, tmp_path):
    groups = ['a"b\\', "# no comment", "北", "[models.x]"]
    with open("groups.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("participant", "group"), *enumerate(groups)])
    more = "--name", 'x" # y', "--unit", "m³\\", "--reading", "two words", "--cycle", "12h", "--cycle", 7.5
    command(f"new {TERMS} --rho 1 --groups groups.csv --out s.toml", *more)
    study = Study.load("s.toml")
    assert (study.name, study.unit, study.groups) == ('x" # y', "m³\\", tuple(groups))
    assert (study.names, study.cycles) == (("energy", "two words"), (7.5, 48))


def test_like_keeps_the_fingerprint(command):
    command("new --out s.toml --cycle 0 --like", STUDIES / "meters.toml")
    study = Study.load("s.toml")
    assert study.fingerprint("home") == example("meters").fingerprint("home")
    assert (study.cycles, study.unit, study.models["home"].states) == ((), "kWh", ())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--rho 1", "give --reading, --bounds, --period, --epsilon, --delta"),
        (TERMS, "--rho (or --hide with --for)"),
        (f"{TERMS} --rho 1 --hide 1 --for 1h", "either --rho"),
        (f"{TERMS} --hide 1", "together with --for"),
        (f"{TERMS} --hide nan --for 1h", "positive amount"),
        (f"{TERMS} --rho 0", "rho"),
        (TERMS.replace("--epsilon 1", "--epsilon inf --rho 1"), "epsilon"),
        (f"{TERMS} --rho 1 --period soon", "such as 30s"),
        (f"{TERMS} --rho 1 --bounds 0 1", "once for each"),
        (f"{TERMS} --rho 1 --reading b --bounds 1 0", "low < high"),
        (f"{TERMS} --rho 1 --cycle 1", "cycles"),
        (f"{TERMS} --rho 1 --lasting-cycle 4", "needs --lasting"),
        (f"{TERMS} --rho 1 --lasting 1 --lasting-cycle 20m", "whole number"),
        (f"{TERMS} --rho 1 --lasting -1", "lasting"),
        (f"--like {STUDIES / 'meters.toml'} --rho 2", "leave out --rho"),
        (f"--like {STUDIES / 'traffic.toml'}", "--like: model 'car'"),
        (f"--like {STUDIES / 'events.toml'}", "counts events"),
    ],
)
def test_bad_terms_get_one_line_and_no_file(command, tmp_path, options, message):
    error = command(f"new {options} --out s.toml", status=2)
    assert message in error
    assert error.count("\n") == 1
    assert not (tmp_path / "s.toml").exists()


def test_replay_writes_forecasts_smoothed_steps_and_groups(command, tmp_path):
    command(f"new {TERMS} --rho 0.01 --cycle 0 --out s.toml")
    rows = [("step", "a", "b", "c"), *((step, 1, 3, 8) for step in range(10))]
    (tmp_path / "data.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    (tmp_path / "groups.csv").write_text("Participant;Group\na;=x\nb;=x\nnobody;y\n")

    def table(name):
        return list(csv.DictReader((tmp_path / name).read_text().splitlines()))

    command("replay s.toml data.csv --ahead 3 --out out.csv")
    assert [bool(row["energy"]) for row in table("out.csv")] == [False] * 3 + [True] * 7
    told = json.loads(
        command("replay s.toml data.csv --lag 2 --groups groups.csv --out-groups out.csv --json")
    )
    assert told["groups"]["rmse"] < 0.1
    first, second = table("out.csv")[:2]
    assert list(first) == ["step", "time", "group", "participants", "energy", "energy_std"]
    assert (first["group"], first["participants"], float(first["energy"])) == (
        "'=x",
        "2",
        pytest.approx(2, abs=0.2),
    )
    assert (second["group"], second["participants"], second["energy"]) == ("y", "0", "")
    assert "not both" in command("replay s.toml data.csv --lag 1 --ahead 1", status=2)
    assert "needs --groups" in command("replay s.toml data.csv --out-groups out.csv", status=2)
    assert "overwrite" in command("replay s.toml data.csv --groups groups.csv --out groups.csv", status=2)


def test_durations():
    typed = {
        "900": 900,
        "15m": 900,
        "1h30m": 5400,
        " 2 Days": 172_800,
        "250ms": 0.25,
        ".5 hrs": 1800,
        "1w": 604_800,
        "1H30M": 5400,
        "5 Min": 300,
    }
    assert {text: parse_duration(text) for text in typed} == typed
    for text in ("", "0", "-5", "nan", "1 month", "h", "1h later", "1" * 5000 + "!"):
        with pytest.raises(InputError, match="such as"):
            parse_duration(text)
    said = ["0.25 seconds", "90 seconds", "15 minutes", "1 hour", "2.5 hours", "30 days", "2 weeks", "1 year"]
    assert [spoken(parse_duration(text)) for text in said] == said
    assert np.isclose(parse_duration(spoken(12_345.6)), 12_345.6, rtol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        *(f"--period {text} --rho 1" for text in ("1M", "1MS", "1Y6M", "1y6m")),
        "--period 1d --hide 1 --for 1M",
        "--period 1s --rho 1 --cycle 1M",
        "--period 1s --rho 1 --lasting 1 --lasting-cycle 1M",
    ],
)
def test_a_time_that_may_mean_months_is_refused(command, options):
    terms = TERMS.replace("--period 15m", options)
    assert "ambiguous" in command(f"new {terms} --out s.toml", status=2)
    assert "ambiguous" in command("fit sample.csv --period 1M --out s.toml", status=2)


def test_a_calendar_needs_format_3_and_changes_no_fingerprint(command, tmp_path):
    command(f"new {TERMS} --rho 1 --out plain.toml")
    (tmp_path / "days.txt").write_text("Date;Name\n25.12.2031;Christmas\n01.05.2031;May Day\n")
    told = command("new --like plain.toml --timezone Europe/Berlin --holidays days.txt --out dated.toml")
    assert "Holidays: 2, from 2031-05-01 to 2031-12-25." in told
    command("new --like dated.toml --cycle 1d --out kept.toml")
    command("new --like dated.toml --holidays DE-BY --out coded.toml")
    plain, dated, kept, coded = (Study.load(f"{name}.toml") for name in ("plain", "dated", "kept", "coded"))
    assert ["\nformat = 3\n" in each.text for each in (plain, dated)] == [False, True]
    assert plain.fingerprint() == dated.fingerprint() == coded.fingerprint()
    assert (kept.timezone, kept.holidays) == ("Europe/Berlin", dated.holidays)
    assert (coded.timezone, coded.holidays) == ("Europe/Berlin", "DE-BY")
    assert json.loads(command("simulate coded.toml --participants 20 --steps 20 --json"))["trusted"]
    with pytest.raises(InputError, match="timezone: needs `format = 3`"):
        Study.loads(dated.text.replace("format = 3", "format = 2"))


@pytest.mark.parametrize(
    ("option", "told"),
    [
        ("--timezone berlin", "did you mean 'Europe/Berlin'"),
        ("--timezone Europe", "is not known"),
        ("--timezone ../zone", "expected a name such as"),
        ("--holidays XX", "no holidays are known for 'XX'"),
        ("--holidays DE-XX", "DE-BY"),
        ("--holidays days.txt", "neither a file nor a code"),
    ],
)
def test_an_unknown_calendar_is_refused(command, tmp_path, option, told):
    assert told in command(f"new {TERMS} --rho 1 --out s.toml {option}", status=2)
    assert not (tmp_path / "s.toml").exists()
