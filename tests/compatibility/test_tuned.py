"""What a released filter had learned is kept. A later one may weigh it otherwise, but never starts cold."""

import json
import shutil
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from compatibility.record import serve
from compatibility.record_tuned import STEPS, advance, report
from dpfilter import FleetFilter
from dpfilter_sdk import Study
from rigs.site import START

HERE = Path(__file__).parent


def named(path):
    return str(path.relative_to(HERE))


@pytest.mark.parametrize("folder", sorted(HERE.glob("*/filters/*")), ids=named)
def test_a_saved_filter_goes_on(folder):
    study = Study.load(folder / "study.toml")
    with np.load(folder / "state.npz") as state:
        estimate = advance(FleetFilter.restore(study, state), STEPS)
    value, std = json.loads((folder / "expected.json").read_text())["next"]
    assert estimate.value[0] == pytest.approx(value, abs=0.2 * std)
    assert estimate.std[0] == pytest.approx(std, rel=0.2)


@pytest.mark.parametrize("folder", sorted(HERE.glob("*/tuned")), ids=named)
def test_a_daemon_keeps_its_estimates_and_the_cycle_that_it_learned(folder, tmp_path):
    root = shutil.copytree(folder, tmp_path / "copy")
    expected = json.loads((root / "expected.json").read_text())
    (root / "aggregator" / "origin.toml").unlink()  # or it would start as a restored backup
    with ExitStack() as stack:
        site = serve(root, stack, START + STEPS)
        report(site, [STEPS])
        site.close(START + STEPS + 2)  # the cycle's peak, which nobody reports
        rows, groups = site.export(), site.export("--groups")
    assert rows[:STEPS] == expected["published"] and groups[: 2 * STEPS] == expected["groups"]
    assert float(rows[-1]["level"]) == pytest.approx(3.5, abs=0.6)
