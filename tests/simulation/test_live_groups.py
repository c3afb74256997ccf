"""`replay --live` with groups, against the same table replayed offline."""

import csv

import numpy as np
import pytest

from rigs.grouped import ODD, tuning
from rigs.site import command

GROUPS = ["a", ODD, "a", "a", "b", "b"]
STEPS = 40


@pytest.mark.parametrize("mechanism", ["input", "masked"])
def test_live_groups_agree_with_offline_ones(tmp_path, mechanism):
    (tmp_path / "study.toml").write_text(tuning("b", "empty", ODD, "a").text, encoding="utf-8")
    readings = 20 * np.sin(np.arange(STEPS) / 5)[:, None] + [0, 60, 5, -5, -50, -40]
    tables = {
        "data": [
            ["step", *(f"p{i}" for i in range(6))],
            *([1000 + i, *row] for i, row in enumerate(readings)),
        ],
        "groups": [["participant", "group"], *([f"p{i}", group] for i, group in enumerate(GROUPS))],
    }
    for name, rows in tables.items():
        with open(tmp_path / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)

    def replayed(*flags):
        files = "--groups", tmp_path / "groups.csv", "--out-groups", tmp_path / "out.csv"
        command(
            "replay", tmp_path / "study.toml", tmp_path / "data.csv", "--mechanism", mechanism, *files, *flags
        )
        rows = list(csv.reader((tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()))[1:]
        numbers = np.array([[float(cell or "nan") for cell in row[4:]] for row in rows])
        return [row[:4] for row in rows], *numbers.reshape(STEPS, 4, 2)[:, [0, 2, 3]].transpose(2, 0, 1)

    (labels, value, std), (offline_labels, _, offline_std) = replayed("--live"), replayed("--seed", 1)
    truth = np.transpose([readings[:, 4:].mean(axis=1), readings[:, 1], readings[:, [0, 2, 3]].mean(axis=1)])
    assert labels == offline_labels
    assert np.abs(value - truth).max() < 10  # seven times the largest noise; the groups lie 45 apart
    assert 0.5 < np.median(std / offline_std) < 2
