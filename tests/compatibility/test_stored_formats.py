"""What each released format wrote still opens, and goes on where it stopped."""

import json
import shutil
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from compatibility.record import LAST, resume
from dpfilter_sdk import AlreadyReportedError, StateError

FIXTURES = sorted(Path(__file__).parent.glob("format-*/*"))


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_released_deployment_goes_on(fixture, tmp_path):
    expected = json.loads((fixture / "expected.json").read_text())
    with ExitStack() as stack:
        site, me = resume(shutil.copytree(fixture, tmp_path / "copy"), stack)
        *published, latest = site.export()
        assert published == expected["published"]
        assert site.export("--reports")[:-1] == expected["reports"]
        name, then = site.study.names[0], expected["next"]
        assert (latest["step"], latest["participants"]) == (then["step"], then["participants"])
        assert float(latest[f"{name}_std"]) == pytest.approx(float(then[f"{name}_std"]))
        # The servers of a masked study draw the last step's noise anew.
        assert float(latest[name]) == pytest.approx(float(then[name]), abs=10 if site.study.helper else 1e-6)
        with pytest.raises(AlreadyReportedError):
            me.report([1.0], at=LAST * site.study.period)
        me.report([1.0], at=(LAST + 1) * site.study.period)
        assert me.flush(30) and me.status.stored == 5


@pytest.mark.parametrize("database", ["aggregator/log.db", "state/state.db", "helper/helper.db"])
def test_a_newer_format_is_refused(database, tmp_path):
    root = shutil.copytree(Path(__file__).parent / "format-1" / "masked", tmp_path / "copy")
    with closing(sqlite3.connect(root / database)) as db:
        db.execute("PRAGMA user_version = 99")
    with ExitStack() as stack, pytest.raises(StateError, match="newer dpfilter"):
        resume(root, stack)
