"""Writes the fixtures of filters that have learned something, beside those of `record.py`:

    PYTHONPATH=tests python -m compatibility.record_tuned FOLDER

One is a daemon's folder, and the others are states that `FleetFilter` saved. Each has seen ten cycles.
"""

import json
import sys
from pathlib import Path

import numpy as np

from dpfilter import FleetFilter
from dpfilter.server.deployment import restore
from dpfilter_sdk import Study
from rigs.masked import grouped
from rigs.site import START, Site, level

STEPS, CYCLE, SIZE = 80, 8, 12
GROUPS = ["north", "south"] * (SIZE // 2)
_TUNED = grouped("north", "south").text.replace("cycles = []", f"cycles = [{CYCLE}]")
STUDIES = {
    "matrices": level(),
    "tuned": Study.loads(_TUNED),
    "lasting": Study.loads(_TUNED + f"lasting = 0.25\nlasting_cycle = {CYCLE}\n"),
}


def reports(step):
    """Multiples of 1/64, so that they do not depend on the last digits of a sine."""
    noise = np.random.RandomState(step).normal(size=SIZE)  # NumPy keeps this generator's stream fixed
    return np.round(64 * (3 * np.sin(2 * np.pi * step / CYCLE) + np.arange(SIZE) % 2 + noise)) / 64


def advance(fleet, step):
    return fleet.step(reports(step)[:, None], groups=GROUPS if fleet.study.groups else None)


def report(site, steps):
    for place, group in enumerate(GROUPS):
        client = site.client(credential=bytes([place + 1]) * 32, group=group)
        for step in steps:
            assert client.send({START + step: reports(step)[place]}) == ["stored"]


def record_filter(root, study):
    fleet = FleetFilter(study)
    for step in range(STEPS):
        advance(fleet, step)
    root.mkdir(parents=True)
    (root / "study.toml").write_text(study.text)
    np.savez_compressed(root / "state.npz", **fleet.state())
    estimate = advance(fleet, STEPS)
    (root / "expected.json").write_text(json.dumps({"next": [estimate.value[0], estimate.std[0]]}) + "\n")


def record_daemon(root):
    with Site(root, STUDIES["tuned"], tls=False, http="", pack_after=0.02) as site:
        for step in range(STEPS):
            report(site, [step])
            site.close(START + step)
        expected = {"published": site.export(), "groups": site.export("--groups")}
    restore.mark_as_copy(site.folder)
    (root / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    for name, each in STUDIES.items():
        record_filter(Path(sys.argv[1], "filters", name), each)
    record_daemon(Path(sys.argv[1], "tuned"))
