"""The forms in which a request or a command may name a step."""

import json
import time

import pytest

from dpfilter.results.times import parse_step
from rigs.site import Site, command, level

STEP = 1_888_889  # of 15 minutes, from 2023-11-14T22:15Z


def test_routes_and_commands_take_unix_times_and_an_unescaped_plus(tmp_path):
    with Site(tmp_path, level(("period = 1.0", "period = 900")), public_estimates=True) as site:
        site.close(STEP + 5)
        for first, last in (
            (1_700_000_100_000, 1_700_001_899_999),
            (1_700_000_100, 1_700_001_899.5),
            ("2023-11-14T23:15+01:00", "2023-11-15T04:14:59.999+0530"),
            (STEP, STEP + 1),
        ):
            status, text = site.get(f"/estimates.json?from={first}&to={last}")
            assert status == 200 and [row["step"] for row in json.loads(text)["estimates"]] == [
                STEP,
                STEP + 1,
            ]
            exported = command("export", site.folder.path, "--from", first, "--to", last)
            assert site.get(f"/estimates.csv?from={first}&to={last}") == (200, exported)
            assert f"step {STEP} " in command("watch", site.folder.path, "--from", first, "--count", 1)


@pytest.mark.parametrize("period", [0.001, 0.1, 1.0, 1.5, 2.0, 60.0])
def test_a_number_that_can_be_a_step_is_one(period):
    now = int(time.time() / period)
    for step in (0, now // 2, now, now + int(300 * 86_400 / period), 10**9 - 1, 10**9, 10**12, 2**53):
        assert parse_step(str(step), period) == step


def test_the_millisecond_at_which_a_step_begins_names_it():
    steps = range(17_000_000_000, 17_000_000_100)
    assert [parse_step(str(100 * step), 0.1) for step in steps] == list(steps)
