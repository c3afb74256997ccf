"""What tests of every part share: example studies, the command, and optional real data."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from dpfilter_sdk import Study

ROOT = Path(__file__).parent.parent
STUDIES = ROOT / "examples" / "studies"
COMMAND = [sys.executable, "-m", "dpfilter"]


def example(name, *replacements):
    """An example study, with each (old, new) pair of text replaced."""
    text = (STUDIES / f"{name}.toml").read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    return Study.loads(text)


def dpfilter(*args, status=0, cwd=None):
    """Run the command in its own process, and check its exit status."""
    done = subprocess.run([*COMMAND, *map(str, args)], capture_output=True, text=True, cwd=cwd, timeout=200)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def real_data(name):
    """A public data set that the project does not ship. The test is skipped without it."""
    path = Path(os.environ.get("DPFILTER_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is not in $DPFILTER_DATA")
    return path
