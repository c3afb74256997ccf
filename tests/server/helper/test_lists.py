"""Masked sums with groups: one answer holds a noisy sum for each of several lists."""

import math
import os

import numpy as np
import pytest

from dpfilter.server.helper.lists import MAX_LISTS
from dpfilter.server.helper.own_noise import own_noise
from dpfilter.server.helper.service import HelperService
from dpfilter.server.log import records
from dpfilter.server.rpc.serving import Code, Refusal
from dpfilter_sdk.mechanisms.masked import Masked
from dpfilter_sdk.study.fixed_point import fixed_point
from rigs.masked import SIGMA, Helper, grouped, recorded_sums
from rigs.processes import eventually
from rigs.site import START, Site, refused


@pytest.fixture
def helper(tmp_path):
    with Helper(tmp_path, grouped("north", "south", "empty")) as running:
        yield running


def test_the_helper_refuses_lists_that_overlap_and_keeps_its_answer(helper):
    a, b, c = (helper.seal(os.urandom(32)) for _ in range(3))
    with refused("INVALID_ARGUMENT", "overlap"):
        helper.unmask(5, [a, b, b, c], sizes=[2, 2])
    for sizes, cause in ([1, 1], "add up"), ([2, 2], "add up"), ([3] + [0] * MAX_LISTS, "10,001 lists"):
        with refused("INVALID_ARGUMENT", cause):
            helper.unmask(5, [a, b, c], sizes=sizes)
    first = helper.unmask(5, [a, b, c], sizes=[2, 1])
    assert helper.unmask(5, [b, a, c], sizes=[2, 1]).masks == first.masks
    for sizes in ([1, 2], [2, 1, 0], []):
        with refused("ALREADY_EXISTS"):
            helper.unmask(5, [a, b, c], sizes=sizes)


def test_a_key_with_two_names_is_in_one_list_only(helper):
    key = os.urandom(32)
    answer = helper.unmask(5, [helper.seal(key), helper.seal(key)], sizes=[1, 1])
    assert answer.excluded == [1]
    assert helper.learn(5, [key], answer, 42.0) == pytest.approx(42.0, abs=7 * SIGMA)
    assert abs(helper.learn(5, [], answer, which=1)) < 7 * SIGMA


def test_each_server_gives_each_of_the_most_lists_a_full_noise_of_its_own(helper):
    answer = helper.unmask(5, [], sizes=[0] * MAX_LISTS)
    theirs = np.array(answer.masks[:], np.uint64).view(np.int64)
    ours = own_noise(helper.study, "tank", 5, "secret", [[b"%064x" % i] for i in range(MAX_LISTS)])[:, 0]
    for drawn in (theirs, ours):
        assert np.ldexp(drawn, fixed_point(helper.study, "tank").exponent).std() == pytest.approx(
            SIGMA, rel=0.045
        )
        assert abs(np.corrcoef(drawn[1:], drawn[:-1])[0, 1]) < 0.065


def report(site, helper, group, reading, key=None, sealed=None):
    key = key or os.urandom(32)
    client = site.client(sealed_key=sealed or helper.seal(key), group=group)
    (made,), _ = Masked(helper.study, "tank", key).release(START, [reading], b"", 0)
    assert client.send({START: 0.0}, values=made.values) == ["stored"]
    return client.id


def test_each_group_gets_its_sum_and_a_faulty_device_spoils_only_its_own(helper, tmp_path):
    with Site(tmp_path, helper.study, helper_token=helper.token) as site:
        north, alone = (
            [report(site, helper, "north", 30.0) for _ in range(3)],
            report(site, helper, "", -50.0),
        )
        faulty = report(site, helper, "south", 1.0, sealed=helper.seal(os.urandom(32)))
        site.close(START)
        found = recorded_sums(site)[START]["tank"]
        assert not site.estimate().trusted
        assert site.export("--recompute") == site.export()
    assert (found.groups, found.sizes.tolist()) == (["", "north", "south"], [1, 3, 1])
    assert found.ids.tolist() == [alone, *sorted(north), faulty]
    assert found.total[:, 0] == pytest.approx([-50, 90, math.nan], abs=10 * SIGMA, nan_ok=True)


def test_devices_that_share_a_sealed_key_cannot_make_the_lists_overlap(helper, tmp_path):
    sealed = helper.seal(key := os.urandom(32))
    with Site(tmp_path, helper.study, helper_token=helper.token) as site:
        twins = [report(site, helper, group, 30.0, key, sealed) for group in ("north", "south")]
        site.close(START)
        assert recorded_sums(site)[START]["tank"].ids.tolist() == [min(twins)]


def test_steps_wait_for_a_helper_that_knows_no_lists(tmp_path, monkeypatch):
    async def unimplemented(*_):
        raise Refusal(Code.UNIMPLEMENTED, "Method not found!")

    helper = Helper(tmp_path, grouped("north", "south"))
    with Site(tmp_path, helper.study, helper_token=helper.token) as site:
        for group in ("north", "south"):
            report(site, helper, group, 30.0)
        monkeypatch.setattr(HelperService, "UnmaskLists", unimplemented)
        with helper:
            site.close(START, wait=False)
            eventually(lambda: site.get("/healthz")[0] == 503)
        monkeypatch.undo()
        with helper:
            site.close(START)
        assert recorded_sums(site)[START]["tank"].total[:, 0] == pytest.approx([30, 30], abs=10 * SIGMA)


def test_recorded_sums_follow_their_groups_through_a_reordered_study():
    sums = {"tank": records.NamedSum(np.arange(3), np.ones((3, 1)), np.ones(3, int), ["", "a", "é"])}
    _, read = records.decode_sums(records.encode_sums(7, sums))
    assert read["tank"].placed(grouped("a", "é")).groups.tolist() == [-1, 0, 1]
    assert read["tank"].placed(grouped("new", "é", "a")).groups.tolist() == [-1, 2, 1]
