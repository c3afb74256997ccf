"""What `export` and `watch` take and say, and how any command behaves in an awkward process."""

import json
import os
import signal
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpfilter.results.times import parse_step, step_time
from rigs.masked import Helper
from rigs.processes import eventually
from rigs.site import START, Site, admin, command, level
from support import COMMAND


def test_times_choose_steps(site, capsys):
    site.client().send({START: 1.0, START + 1: 1.0, START + 2: 1.0})  # step 1000 is at 00:16:40
    site.close(START + 4)
    first, last = "1970-01-01T00:16:41Z", "1970-01-01T01:16:42.5+01:00"
    for flags in ([], ["--reports"], ["--recompute"]):
        assert [row["step"] for row in site.export("--from", first, "--to", last, *flags)] == ["1001", "1002"]
    assert "step 1001" in command("watch", site.folder.path, "--from", "1970-01-01 00:16:41", "--count", 1)
    rows = site.get(f"/estimates.json?from={first}&to={first}", site.folder.operator_token)[1]
    assert [row["step"] for row in json.loads(rows)["estimates"]] == [1001]
    capsys.readouterr()
    assert not command("export", site.folder.path, "--from", "yesterday", status=2)
    assert "such as 2026-01-31T10:00Z" in capsys.readouterr().err


@given(st.integers(0, 4 * 10**9), st.sampled_from([0.01, 0.1, 0.2, 1 / 3, 1.0, 7.7, 900.0, 86_400.0]))
def test_a_printed_time_names_its_step(seconds, period):
    step = int(seconds / period)
    assert parse_step(step_time(step, period), period) == step


def test_json_has_pseudonyms_that_javascript_can_hold(site, capsys):
    client = site.client(credential=bytes(32))
    client.send({START: 1.0})
    row = json.loads(command("export", site.folder.path, "--reports", "--json"), parse_int=float)
    assert int(row["participant"]) != client.id == int(row["pseudonym"])
    assert not capsys.readouterr().err


def test_masked_reports_come_with_a_warning_and_discarded_sums_with_their_cause(tmp_path, capsys):
    helper = Helper(tmp_path, level())
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        with site.participant("honest") as me:
            me.report([1.0], at=START + 1)
            assert me.flush(30)
        faulty = site.client(sealed_key=helper.seal(os.urandom(32)))  # it adds no mask
        faulty.send({START: 0.0, START + 2: 0.0}, values=[2**60 + 1] * 2)
        site.close(START + 2)
        lines = command("watch", site.folder.path, "--from", START, "--count", 3).splitlines()
        assert ["sum was discarded" in line for line in lines] == [True, False, True]
        assert "fit" not in "".join(lines)
        capsys.readouterr()
        command("export", site.folder.path, "--to", START)
        (line,) = capsys.readouterr().err.splitlines()
        assert "sum was discarded" in line

        row = command("export", site.folder.path, "--reports", "--json").splitlines()[0]
        assert "true readings" in capsys.readouterr().err
        assert json.loads(row)["words"] == {"depth": str(2**60 + 1)}
        admin(site, "backup", tmp_path / "copy")
        assert "away from the helper" in capsys.readouterr().err


def test_watch_says_when_the_daemon_has_stopped(site, tmp_path):
    site.close(START)
    with (
        (errors := tmp_path / "errors").open("w") as stderr,
        subprocess.Popen(
            [*COMMAND, "watch", site.folder.path, "--count", "2"], stdout=subprocess.PIPE, stderr=stderr
        ) as watch,
    ):
        try:
            assert b"step 1000" in watch.stdout.readline()
            assert "no daemon" not in errors.read_text()
            site.__exit__()
            eventually(lambda: "no daemon is running" in errors.read_text())
            site.__enter__().close(START + 1)
            assert b"step 1001" in watch.stdout.readline() and watch.wait(30) == 0
        finally:
            watch.kill()


@pytest.mark.parametrize("library", ["numpy", "aiohttp"])
def test_ctrl_c_while_a_library_loads_leaves_no_traceback(library):
    program = f"""if True:
        import runpy, signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.addaudithook(
            lambda event, args: event == "import" and args[0] == {library!r} and signal.raise_signal(2)
        )
        runpy.run_module("dpfilter", run_name="__main__")
    """
    done = subprocess.run(
        [sys.executable, "-c", program, "serve", "--help"], capture_output=True, timeout=200
    )
    assert (done.returncode, done.stderr) == (128 + signal.SIGINT, b"")


@pytest.mark.parametrize(
    ("setting", "printed"),
    [
        ({"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}, "Zoë Ω".encode()),
        ({"PYTHONIOENCODING": "latin-1"}, b"Zo\xeb \\u03a9"),
    ],
    ids=["ascii", "latin-1"],
)
def test_any_name_prints_in_any_locale(tmp_path, setting, printed):
    (study := tmp_path / "s.toml").write_bytes(level(('name = "level"', 'name = "Zoë Ω"')).text.encode())
    done = subprocess.run([*COMMAND, "explain", study], capture_output=True, env=os.environ | setting)
    assert done.returncode == 0 and printed in done.stdout
