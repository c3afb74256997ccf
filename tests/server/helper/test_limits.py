"""Which lists a helper answers, and how an honest aggregator fares when it withholds some."""

import json
import logging
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from dpfilter.server.helper.daemon import HelperFolder
from dpfilter_sdk import InputError
from rigs.masked import FAULTS, SIGMA, Device, Helper, grouped, recorded_sums
from rigs.site import START, Site, admin, command, level, refused, with_helper

RELEASED = Path(__file__).parents[2] / "compatibility"


def learnt(helper, step, sizes):
    """For each list of new devices, whether the answer gives the aggregator their sum."""
    lists = [[os.urandom(32) for _ in range(size)] for size in sizes]
    answer = helper.unmask(step, [helper.seal(key) for keys in lists for key in keys], sizes=sizes)
    sums = [helper.learn(step, keys, answer, 42.0, which) for which, keys in enumerate(lists)]
    return [abs(found - 42 * size) < 7 * SIGMA for found, size in zip(sums, sizes, strict=True)]


def edit(helper, old, new):
    text = helper.folder.settings_file.read_text()
    assert old in text
    helper.folder.settings_file.write_text(text.replace(old, new))


def test_a_new_helper_gives_no_sum_of_a_few_and_one_sum_without_groups(tmp_path):
    with Helper(tmp_path, level(), init=[]) as helper:
        assert not any(learnt(helper, 1, [1] * 537))
        assert learnt(helper, 2, [9]) == [False]
        assert learnt(helper, 3, [10]) == [True]
        assert learnt(helper, 4, [10, 11, 10]) == [False, True, False]


def test_a_new_helper_gives_a_sum_for_each_group_and_one_more(tmp_path):
    with Helper(tmp_path, grouped("north", "south"), init=[]) as helper:
        assert learnt(helper, 1, [11, 10, 12, 1, 11]) == [True, False, True, False, True]


def test_repeated_and_unopened_keys_do_not_fill_a_list(tmp_path):
    with Helper(tmp_path, level(), init=[]) as helper:
        key = os.urandom(32)
        padding = [helper.seal(key) for _ in range(10)] + [os.urandom(80) for _ in range(10)]
        assert helper.unmask(1, padding).masks == [0]


def test_keys_that_the_aggregator_makes_up_do_fill_a_list_and_the_full_noise_remains(tmp_path):
    """The guide says so: against padding, the guarantee rests on the noise alone."""
    with Helper(tmp_path, level(), init=[]) as helper:
        keys = [os.urandom(32) for _ in range(10)]  # one device's, and nine whose readings it knows
        sealed = list(map(helper.seal, keys))
        found = [helper.learn(step, keys, helper.unmask(step, sealed), 42.0) - 9 * 42 for step in range(200)]
    assert np.mean(found) == pytest.approx(42, abs=0.4) and np.std(found) == pytest.approx(SIGMA, rel=0.3)


def test_the_options_set_the_limits_and_an_answer_outlasts_them(tmp_path):
    helper = Helper(tmp_path, level(), init=["--min-list-size", "2", "--max-lists", "2"])
    sealed = [helper.seal(os.urandom(32)) for _ in range(3)]
    with helper:
        assert learnt(helper, 1, [1, 2, 2, 2]) == [False, True, True, False]
        first = helper.unmask(2, sealed, sizes=[1, 2]).masks
        with refused("ALREADY_EXISTS"):
            helper.unmask(2, sealed)
    for old, new in ("= 2\nmax", "= 1\nmax"), ("= 1\nmax", "= 5\nmax"):
        edit(helper, old, new)
        with helper:
            assert helper.unmask(2, sealed, sizes=[1, 2]).masks == first and not first[0] and first[1]


@pytest.mark.parametrize("option", ["--min-list-size=0", "--max-lists=0", "--max-lists=10002"])
def test_impossible_limits_are_refused(tmp_path, capsys, option):
    command("helper", "init", tmp_path / "helper", option, status=2)
    assert "from 1 to" in capsys.readouterr().err and not (tmp_path / "helper").exists()


def test_a_mistaken_setting_is_named(tmp_path):
    edit(helper := Helper(tmp_path, level(), init=[]), "min_list_size = 10", "min_list_size = 0")
    with pytest.raises(InputError, match="min_list_size: expected a whole number"):
        helper.folder.settings()


def test_proofs_that_fail_do_not_fill_a_list(tmp_path):
    helper = Helper(tmp_path, level(), proofs=True, init=[])
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        for _ in range(9):
            Device(site, helper).report([START, START + 1], 3.0)
        (tenth := Device(site, helper)).report([START + 1], 3.0)
        tenth.fault = FAULTS["out of range"]
        tenth.report([START], 3.0)
        site.close(START + 1)
        assert (site.estimate(START).reports, site.estimate(START + 1).reports) == (0, 10)
        assert [each.id for each in site.daemon.rejections.latest()] == [tenth.id]


@pytest.mark.parametrize("proofs", [False, True])
def test_a_fleet_that_falls_under_the_least_size_is_not_trusted_and_recovers(tmp_path, proofs):
    helper, steps = Helper(tmp_path, level(), proofs, init=[]), [START, START + 1, START + 2]
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        for each in range(10):
            Device(site, helper).report(steps if each else steps[::2], 0.0)
        site.close(START + 2)
        found = [(each.reports, each.trusted) for each in map(site.estimate, steps)]
        assert found == [(10, True), (0, False), (10, True)]
        assert site.export("--recompute", "--details") == site.export("--details")
        assert all(row["complete"] == "1" for row in site.export("--details"))
        assert not site.daemon.rejections.total


@pytest.mark.parametrize("proofs", [False, True])
def test_a_small_group_does_not_cost_the_others_their_sums(tmp_path, proofs):
    helper = Helper(tmp_path, grouped("north", "south"), proofs, init=[])
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        for group, reading in [("north", 30.0)] * 10 + [("south", -50.0)] * 3:
            Device(site, helper, group=group).report([START], reading)
        site.close(START)
        estimate = site.estimate()
        assert (estimate.reports, estimate.trusted) == (10, False)
        rows = command("export", site.folder.path, "--json", "--groups").splitlines()
        north, south = map(json.loads, rows)
        assert north["value"] == pytest.approx([30], abs=SIGMA) and south["value"] == [None]
        assert north["trusted"] and "withheld" in south["doubt"] and site.get("/healthz")[0] == 200
        assert site.export("--recompute", "--details") == site.export("--details")
        assert not site.daemon.rejections.total


@pytest.mark.parametrize("fixture", ["format-1/masked", "format-2/masked", "format-2/proved"])
def test_a_released_helper_answers_every_group_and_says_so(tmp_path, caplog, monkeypatch, fixture):
    helper = Helper(tmp_path, grouped("north"), proofs="proved" in fixture)
    settings = HelperFolder(shutil.copytree(RELEASED / fixture / "helper", tmp_path / "old")).settings_file
    own = {line.split()[0]: line for line in helper.folder.settings_file.read_text().splitlines()}
    lines = [
        line if line.startswith("format") else own[line.split()[0]]
        for line in settings.read_text().splitlines()
    ]
    helper.folder.settings_file.write_text("\n".join(lines))  # that release's keys, at this test's address
    monkeypatch.setattr("dpfilter.server.messages._last_warned", {})
    with (
        caplog.at_level(logging.WARNING),
        helper,
        Site(tmp_path, helper.study, helper_token=helper.token) as site,
    ):
        assert "min_list_size" in caplog.text and "max_lists" in caplog.text
        more = with_helper(grouped("north", "south", "west"), helper.table)
        (tmp_path / "more.toml").write_text(more.text)
        admin(site, "retune", tmp_path / "more.toml")
        for group in ("", *more.groups):
            Device(site, helper, group=group).report([START], 30.0)
        site.close(START)
        assert recorded_sums(site)[START]["tank"].total[:, 0] == pytest.approx([30] * 4, abs=10 * SIGMA)


def test_a_new_helper_has_nothing_to_warn_of(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("dpfilter.server.messages._last_warned", {})
    with caplog.at_level(logging.WARNING), Helper(tmp_path, level(), proofs=True, init=[]):
        assert not caplog.text
