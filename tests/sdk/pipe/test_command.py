"""`dpfilter-report`, as a process."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hatchling.builders.wheel import WheelBuilder

from dpfilter.server.deployment.folder import Folder
from dpfilter_sdk import Study
from dpfilter_sdk.pipe.command import main
from rigs.mosquitto import PASSWORD, Mosquitto
from rigs.processes import Server, eventually
from rigs.site import export, level
from rigs.tickets import grouped
from support import ROOT

COMMAND = [sys.executable, "-m", "dpfilter_sdk.pipe.command", "study.toml", "invite.toml", "state"]


@pytest.fixture
def start(tmp_path, down):
    """The study has next to no noise, and one step that lasts for decades."""
    study = level(("rho = 0.25", "rho = 1e-6"), ("period = 1.0", "period = 1e9"))
    (tmp_path / "study.toml").write_text(study.text)

    def start(*options, stderr=subprocess.PIPE, **environment):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stderr}
        return subprocess.Popen([*COMMAND, *options], cwd=tmp_path, env=os.environ | environment, **pipes)

    return start


def value(wire):
    return np.ldexp(wire.values, wire.batches[0].exponent).item()


def test_bad_lines_are_counted_and_never_quoted_and_the_end_releases_the_step(wire, start):
    with start("--json", "--combine", "sum", "--group", "north", DPFILTER_TICKET="abc") as process:
        out, err = process.communicate(b'1\n73.12 kWh\n{"depth": 2}\n\n{"depth": 73.12\n\xff73.12\n4', 60)
    counted = json.loads(out)
    assert (process.returncode, counted["readings"], counted["bad_lines"], counted["stored"]) == (0, 3, 3, 1)
    assert b"73.12" not in out + err and b"line 2 is skipped" in err
    assert value(wire) == pytest.approx(7, abs=1e-3)
    assert (wire.enrolments[0].group, wire.enrolments[0].ticket) == ("north", "abc")


@pytest.mark.parametrize(
    ("lines", "options", "warnings"),
    [
        (b'{"depth": 4}\n{}\n{"depth": 4}\n{}\n', [], 1),
        (b'{"depth": 4}\n{"depth": null}\n', [], 1),
        (b'{"depth": 7}\n{}\n', ["--default", "1"], 0),
        (b"0\n0,5\n11,5\n", [], 0),
        (b"97\n99\n1\n", ["--combine", "increase", "--modulus", "100"], 0),
    ],
)
def test_a_pipe_that_takes_only_some_lines_warns_once(wire, start, lines, options, warnings):
    with start(*options) as process:
        said = process.communicate(lines, 60)[1]
    assert said.count(b"gives the value away") == warnings
    assert value(wire) == pytest.approx(4, abs=1e-3)


def test_the_guides_subscription_does_not_report_a_retained_message(tmp_path):
    guide = (ROOT / "docs" / "guides" / "pipe.md").read_text()
    program, *options = re.search(r"^(mosquitto_sub .*?) \|", guide, re.MULTILINE)[1].split()
    with Mosquitto(tmp_path / "broker", retain_available="true") as broker:
        broker.publish([("groups/plug", b"last week")], retain=True)
        options[options.index("-t") + 1] = "groups/plug"
        options += [
            "-h",
            "127.0.0.1",
            "-p",
            str(broker.plain_port),
            "-u",
            "gateway",
            "-P",
            PASSWORD,
            "-C",
            "1",
        ]
        path = shutil.which(program) or pytest.skip(f"{program} is not installed")
        with subprocess.Popen([path, *options, "-W", "60"], stdout=subprocess.PIPE) as subscriber:
            eventually(lambda: broker.publish([("groups/plug", b"now")]) or subscriber.poll() is not None)
            assert subscriber.stdout.read() == b"now\n"


def test_sigterm_releases_the_open_step_and_sends_it(wire, start):
    with start() as process:
        process.stdin.write(b"1\n2\nx\n")
        process.stdin.flush()
        assert b"line 3" in process.stderr.readline()
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
    assert value(wire) == pytest.approx(1.5, abs=1e-3)


def test_the_exit_status_says_what_was_not_delivered(down, start):
    def run(lines, *options):
        with start(*options) as process:
            return process.communicate(lines, 60)[1].decode(), process.returncode

    said, status = run(b"1\n", "--timeout", "0")
    assert status == 1 and "1 kept for the next start" in said
    with down:
        said, status = run(b"2\n")
        assert status == 1 and "already been reported" in said
        assert run(b"what\n")[1] == 2
    assert value(down) == pytest.approx(1, abs=1e-3)


def test_the_end_of_an_outage_is_said(down, start):
    with start() as process:
        assert down.address.encode() in process.stderr.readline()
        with down:
            assert any(b"connected again" in line for line in process.stderr)
            process.communicate(b"", 60)


@pytest.mark.parametrize(
    ("lines", "options", "terminal", "warned"),
    [
        (b"7312\n7313\n7314\n7315\n", [], True, 1),
        (b"7312\n7313\n7314\n", [], False, 0),
        (b"7312\n7313\n7314\n", ["--combine", "increase"], True, 0),
        (b"7312\n5\n7314\n7315\n", [], True, 0),
    ],
)
def test_only_a_terminal_hears_that_all_readings_are_clipped(
    wire, start, tmp_path, lines, options, terminal, warned
):
    (tmp_path / "study.toml").write_text(grouped().text)
    ours, theirs = os.openpty() if terminal else os.pipe()
    with start(*options, stderr=theirs) as process:
        process.communicate(lines, 60)
    said = os.read(ours, 4096)
    os.close(ours), os.close(theirs)
    assert b"reading(s)" in said and b"731" not in said
    assert said.count(b"outside the study's bounds, -100 to 100") == warned


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--field", "a", "--field", "b"], "once for each reading"),
        (["--field", "0"], "from 1"),
        (["--combine", "max"], "--combine"),
        (["--timeout", "nan"], "--timeout"),
        (["--default", "nan"], "--default"),
        (["--modulus", "100"], "combine must be 'increase'"),
        (["--combine", "increase", "--modulus", "0"], "modulus must be"),
        (["--model", "boat"], "model must be"),
    ],
)
def test_a_bad_argument_gets_one_line(start, tmp_path, capfd, options, cause):
    assert main([*(str(tmp_path / name) for name in COMMAND[-3:]), *options]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert cause in line


def install_the_sdk_alone(root):
    """An environment with the SDK's wheel and the libraries that it needs, made without the network."""
    (wheel,) = WheelBuilder(str(ROOT / "client_sdk")).build(directory=str(root), versions=["standard"])
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", root / "sdk"], check=True)
    install = ["install", "-q", "--offline", "--no-cache", "--no-deps", "--python", root / "sdk", wheel]
    subprocess.run([sys.executable, "-m", "uv", "pip", *install], check=True)
    (packages,) = (root / "sdk").glob("lib/*/site-packages")
    for pattern in ("numpy*", "grpc", "google", "typing_extensions.py"):
        for library in Path(np.__file__).parent.parent.glob(pattern):
            (packages / library.name).symlink_to(library)
    return root / "sdk" / "bin"


def test_the_pipeline_in_the_docs_reports_to_a_daemon_from_the_sdks_own_wheel(tmp_path):
    scripts = install_the_sdk_alone(tmp_path)
    pipeline = re.search(
        r"```sh\n(printf.*?)```", (ROOT / "docs" / "guides" / "pipe.md").read_text(), re.DOTALL
    )[1]
    study = shutil.copy(ROOT / "examples" / "studies" / "traffic.toml", tmp_path)
    folder = Folder.create(tmp_path / "aggregator", Study.load(study), ["127.0.0.1:0"])
    shutil.copy(folder.invite_file, tmp_path)
    with Server(tmp_path / "log", "serve", folder.path):
        environment = {"PATH": f"{scripts}:{os.defpath}"}
        subprocess.run(["sh", "-ec", pipeline], cwd=tmp_path, env=environment, check=True, timeout=60)
    assert len(export(folder, "--reports")) in (1, 2)  # the lines may fall in two steps
