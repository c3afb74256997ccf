"""A newcomer's mistakes each get one line, with the cause and the next step."""

import pytest

from dpfilter.cli.main import main
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.helper.daemon import HelperFolder
from dpfilter_sdk.pipe.command import main as report
from rigs.site import LEVEL, level

MISTAKES = {
    "serv data": "there is no command 'serv'; did you mean `serve`?",
    "admin lst data": "did you mean `list`?",
    "admin data list": "the action comes right after `dpfilter admin`",
    "watch data --cuont 1": "did you mean `--count`? (see `dpfilter watch --help`)",
    "plan study.toml 100": "'100' is one argument too many",
    "simulate study.toml --participants 5 --steps 1e3": "--steps: expected a whole number, not '1e3'",
    "new --out new.toml --epsilon one": "--epsilon: expected a number, not 'one'",
    "new --out nowhere/new.toml": "make nowhere first",
    "plan study.toml --participants 5 --plot data": "data is a folder",
    "explain missing.toml": "write a study with `dpfilter new`",
    "explain data": "its study is data/study.toml",
    "replay meters.csv study.toml": "check the order of the arguments",
    "init other --study data/invite.toml": "a study file belongs here",
    "serve missing": "it does not exist",
    "serve .": "it has no aggregator.toml",
    "serve data/aggregator.toml": "give data itself",
    "serve data --log out.log": "a log's URL is nats://HOST:PORT",
    "serve second": "for `dpfilter helper serve`",
    "admin tickets meters.csv data": "meters.csv is not an aggregator's folder; it is a file",
    "admin rotate-token missing": "missing is not an aggregator's folder",
    "admin revoke data 17": "start it with `dpfilter serve data`",
}


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    root = tmp_path_factory.mktemp("newcomer")
    (root / "study.toml").write_text(LEVEL)
    (root / "meters.csv").write_text("label,group\n1,north\n")
    Folder.create(root / "data", level(), ["127.0.0.1:0"])
    (root / "data" / "log.db").touch()
    HelperFolder(root / "second").create("127.0.0.1:0")
    return root


def status_of(line):
    try:
        return main(line.split())
    except SystemExit as leaving:
        return leaving.code


@pytest.mark.parametrize("typed", MISTAKES)
def test_the_message_names_the_cause_and_the_next_step(typed, place, monkeypatch, capsys):
    monkeypatch.chdir(place)
    assert status_of(typed) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert MISTAKES[typed] in line


def test_a_device_that_gives_its_invite_first_is_told_the_order(place, capfd):
    assert report([str(place / name) for name in ("data/invite.toml", "study.toml", "state")]) == 2
    assert "STUDY INVITE STATE" in capfd.readouterr().err


def test_help_can_be_asked_for_as_a_command(capsys):
    assert status_of("help admin tickets") == 0
    assert capsys.readouterr().out.startswith("usage: dpfilter admin tickets")
