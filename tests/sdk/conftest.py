import os
import subprocess
import sys
import textwrap

import pytest

from dpfilter_sdk import Participant
from rigs.capture import Capture
from rigs.site import level


@pytest.fixture
def down(tmp_path):
    """An aggregator that is not running yet."""
    return Capture(tmp_path)


@pytest.fixture
def wire(down):
    with down:
        yield down


@pytest.fixture
def join(tmp_path, down):
    """Opens a participant on one state folder, and closes it after the test."""
    opened = []

    def join(study=None, **options):
        opened.append(Participant(study or level(), down.invite, tmp_path / "state", **options))
        return opened[-1]

    yield join
    for participant in opened:
        participant.close(0)


@pytest.fixture
def app(tmp_path, down):
    """Runs a program that has a participant `me`. It must exit cleanly, with nothing on stderr."""
    (tmp_path / "study.toml").write_text(level().text)

    def run(code, before="", **environment):
        start = "import os, sys\nfrom dpfilter_sdk import *\n"
        start += "me = Participant('study.toml', 'invite.toml', 'state')\n"
        script = textwrap.dedent(before) + start + textwrap.dedent(code)
        done = subprocess.run(
            [sys.executable, "-c", script],
            cwd=tmp_path,
            env={key: value for key, value in (os.environ | environment).items() if value is not None},
            capture_output=True,
            timeout=60,
        )
        assert (done.returncode, done.stderr.decode()) == (0, "")
        return done.stdout.decode().split()

    return run
