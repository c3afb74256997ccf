"""The promise to participants cannot be relabelled, is never set by accident, and is stated correctly."""

import argparse
import math
from contextlib import suppress

import numpy as np
import pytest
from scipy.stats import norm

from compatibility.surface import commands, options
from dpfilter import FleetFilter, fit
from dpfilter.cli.main import main
from dpfilter.kinds.fleet.kind import LocalFleet
from dpfilter.systems import CuratorInputNoise
from dpfilter_sdk import InputError, Study, noise_multiplier
from rigs.site import START, Site, admin, level
from rigs.tuning import bare
from support import STUDIES

TERMS = "--reading x --bounds 0 20 --period 15m --epsilon 1 --delta 1e-5"
RELABELLED = {
    "unit": [('unit = "m"', 'unit = "mm"')],
    "no unit": [('unit = "m"', "")],
    "the unit passes to another estimate": [("L = [[1]]", "L = [[1000]]")],
    "reading": [('readings = ["depth"]', 'readings = ["flow"]')],
}


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (f"{step},{step % 3},{step % 5},{step % 7}" for step in range(12))
    (tmp_path / "sample.csv").write_text("\n".join(["step,a,b,c", *rows]))

    def run(line, status=0):
        try:
            found = main(line.split())
        except SystemExit as leaving:
            found = leaving.code
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status else out

    return run


@pytest.mark.parametrize("name", ["new", "fit sample.csv"])
def test_like_keeps_the_unit_and_may_give_a_first_one(command, tmp_path, name):
    command(f"new {TERMS} --rho 1 --out bare.toml")
    command(f"{name} --like bare.toml --unit kWh --out s.toml")
    assert "stays 'kWh' and cannot become 'kW'" in command(f"{name} --like s.toml --unit kW --out t.toml", 2)
    assert not (tmp_path / "t.toml").exists()
    for unit in ("", "--unit kWh"):
        command(f"{name} --like s.toml {unit} --out t.toml")
        kept = Study.load("t.toml")
        assert (kept.unit, kept.fingerprint()) == ("kWh", Study.load("bare.toml").fingerprint())


def test_a_fit_does_not_take_an_estimates_unit_for_the_readings(command, tmp_path):
    (tmp_path / "s.toml").write_text(level(("L = [[1]]", "L = [[100]]"), ('unit = "m"', 'unit = "cm"')).text)
    assert "give theirs with --unit" in command("fit sample.csv --like s.toml --out t.toml", 2)


def test_a_fit_does_not_drop_the_promise_of_lasting_noise(command):
    command(f"new {TERMS} --rho 1 --lasting 1 --out s.toml")
    assert "lasting noise" in command("fit sample.csv --like s.toml --out t.toml", 2)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((level(), level(*edits)) for edits in RELABELLED.values()),
        (bare(unit="kWh"), bare(unit="kW")),
    ],
)
def test_the_library_refuses_to_relabel_the_promise(old, new):
    assert old.fingerprint() == new.fingerprint()
    fleet = FleetFilter(old)
    with pytest.raises(InputError, match="promise"):
        fleet.retune(new)
    assert fleet.study is old


def test_a_unit_that_is_not_the_readings_may_change():
    fleet = FleetFilter(level(("L = [[1]]", "L = [[100]]"), ('unit = "m"', 'unit = "cm"')))
    fleet.retune(level(("L = [[1]]", "L = [[1000]]"), ('unit = "m"', 'unit = "mm"')))
    assert fleet.study.unit == "mm"


def test_the_daemon_refuses_to_relabel_the_promise(tmp_path, capsys):
    with Site(tmp_path) as site:
        for edits in RELABELLED.values():
            (tmp_path / "new.toml").write_text(level(*edits).text)
            admin(site, "retune", tmp_path / "new.toml", status=2)
            assert "promise" in capsys.readouterr().err


def test_a_log_that_holds_a_relabelling_opens_and_its_filter_goes_on(tmp_path, monkeypatch):
    (tmp_path / "new.toml").write_text(level(*RELABELLED["unit"]).text)
    with Site(tmp_path) as site:
        (client := site.client()).send({START: 2.0})
        site.close(START + 1)
        with monkeypatch.context() as released:
            released.setattr(LocalFleet, "check_retune", lambda self, old: None)
            admin(site, "retune", tmp_path / "new.toml")
        site.restart(client)
        site.close(START + 3)
        for rows in (site.export(), site.export("--recompute")):
            values = np.array([float(row["level"]) for row in rows])
            assert values[1:] / values[:-1] == pytest.approx([0.9] * 3)


@pytest.mark.parametrize(
    ("line", "option", "first", "same", "other"),
    [
        (f"new {TERMS} --reading y --out s.toml", "--rho", "2000", "2e3", "1"),
        (f"new {TERMS} --rho 1 --out s.toml", "--unit", "W", "W", "kWh"),
        (f"new {TERMS} --hide 1 --out s.toml", "--for", "1h", "60m", "15m"),
        ("fit sample.csv --rho 1 --delta 1e-5 --out s.toml", "--epsilon", "1", "1.0", "9"),
        (f"explain {STUDIES / 'meters.toml'}", "--rho", "2", "2", "3"),
    ],
)
def test_two_values_for_a_term_are_refused_unless_they_are_equal(command, line, option, first, same, other):
    (said,) = command(f"{line} {option} {first} {option[:5]}={other}", 2).splitlines()
    assert f"{option}: takes one value, and was given two that differ" in said
    command(f"{line} {option} {first} {option} {same}")


def test_only_options_that_set_no_promise_let_the_last_value_win():
    """A new option of the commands that write a promise must be put on one side or the other."""
    free = set()
    for name, parser, _ in commands():
        for action in (
            options(parser) if name in ("dpfilter new", "dpfilter explain", "dpfilter-report") else ()
        ):
            if action.option_strings and action.nargs != 0 and "Append" not in type(action).__name__:
                action(parser, given := argparse.Namespace(), action.default)
                with suppress(argparse.ArgumentError):
                    action(parser, given, "another")
                    free.add(action.option_strings[0])
    assert free == {
        "--out",
        "--name",
        "--statistic",
        "--groups",
        "--group",
        "--ticket",
        "--timeout",
        "--default",
        "--separator",
        "--timezone",
        "--holidays",
    }


def test_one_true_sentence_says_what_delta_is(command):
    sentence = (
        "With a hidden change, the probability of anything an observer might see is at most e^epsilon times "
        "its probability without it, plus delta."
    )
    texts = [command("new --help"), command("fit --help"), (STUDIES / "feeders.toml").read_text()]
    for line in (f"new {TERMS}", "fit sample.csv --epsilon 1 --delta 1e-5"):
        command(f"{line} --rho 1 --out s.toml")
        texts.append(Study.load("s.toml").text)
    texts += [each.__doc__ for each in (Study, noise_multiplier, fit, CuratorInputNoise)]
    for text in texts:
        assert sentence in " ".join(text.replace("#", "").split())

    sigma = noise_multiplier(1, 1e-5)
    edge = sigma**2 + 0.5  # past this report, a change of 1 is more than e times as likely as none
    with_it, without = norm.sf(edge, 1, sigma), norm.sf(edge, 0, sigma)
    assert with_it - math.e * without == pytest.approx(1e-5, rel=1e-3)
    assert with_it > 15e-5  # so delta is not the chance that the bound fails
