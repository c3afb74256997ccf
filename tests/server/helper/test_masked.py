"""Masked sums: the helper against a misbehaving aggregator, and both daemons together."""

import hmac
import math
import os
import shutil
import sqlite3
import struct
from contextlib import ExitStack

import numpy as np
import pytest

from dpfilter.server.embedded import embedded
from dpfilter.server.helper import client
from dpfilter.server.helper.daemon import HelperFolder, running
from dpfilter.server.helper.store import HelperStore, server_noise
from dpfilter.server.rpc.serving import free_address
from dpfilter_sdk import InputError, Participant, StateError, StudyError
from dpfilter_sdk._proto.aggregator_pb2 import LeaveRequest
from dpfilter_sdk.mechanisms import masking
from dpfilter_sdk.mechanisms.masked import Masked
from dpfilter_sdk.study.fixed_point import fixed_point
from rigs.masked import SIGMA, Helper, recorded_sums
from rigs.processes import eventually
from rigs.site import LEVEL, START, Site, command, level, refused, with_helper

OTHER_MODEL = ("P0 = [[4]]", "P0 = [[4]]\n" + LEVEL[LEVEL.index("[models") :].replace("tank", "well"))


@pytest.fixture
def helper(tmp_path):
    with Helper(tmp_path, level(OTHER_MODEL)) as running_helper:
        yield running_helper


def test_a_step_gets_one_answer_even_after_a_restart(helper):
    a, b, c = (helper.seal(os.urandom(32)) for _ in range(3))
    first = helper.unmask(5, [a, b])
    for _ in range(2):
        assert helper.unmask(5, [b, a]).masks == first.masks
        for other in ([a], [a, b, c], []):
            with refused("ALREADY_EXISTS"):
                helper.unmask(5, other)
        helper.__exit__()
        helper.__enter__()


def test_a_helper_that_has_lost_answers_refuses_to_start(helper, tmp_path):
    helper.unmask(5, [])
    copy = HelperFolder(shutil.copytree(helper.folder.path, tmp_path / "after a crash"))
    (copy.path / "helper.db-wal").write_bytes(b"damaged")
    with embedded() as servers, pytest.raises(StateError, match="twice"):
        servers.start(running(copy))


def test_a_helper_that_fails_halfway_cannot_make_the_aggregator_draw_again(helper, tmp_path, monkeypatch):
    unmask, failures, draws = HelperStore.unmask, [sqlite3.Error()] * 3, []

    def failing(store, study, model, *rest):
        if model == "well" and failures:
            raise failures.pop()
        return unmask(store, study, model, *rest)

    monkeypatch.setattr(HelperStore, "unmask", failing)
    monkeypatch.setattr(
        client, "own_noise", lambda _, model, *rest: draws.append(model) or np.zeros((1, 1), int)
    )
    with Site(tmp_path, helper.study, helper_token=helper.token) as site:
        for model in ("tank", "well"):
            with site.participant(model, model=model) as me:
                me.report([1.0], at=START)
                assert me.flush(30)
        site.close(START)
    assert not failures and draws == ["tank", "well"]


def test_a_renewed_certificate_needs_no_new_study(helper):
    before = helper.folder.certificates.server.read_bytes()
    command("helper", "rotate-certificate", helper.folder.path)
    assert helper.folder.certificates.server.read_bytes() != before
    assert helper.unmask(5, []).masks


def test_a_key_counts_once_however_it_is_listed(helper):
    key = os.urandom(32)
    name, alias, padded = helper.seal(key), helper.seal(key), helper.seal(key + b"\0")
    answer = helper.unmask(5, [name, name, alias, padded] * 50)
    assert answer.excluded == list(range(1, 200))
    assert helper.learn(5, [key], answer, 42.0) == pytest.approx(42.0, abs=7 * SIGMA)
    assert helper.unmask(5, [alias]).masks == answer.masks


def test_a_list_of_one_carries_the_full_noise(helper):
    sealed = helper.seal(key := os.urandom(32))
    learnt = np.array([helper.learn(step, [key], helper.unmask(step, [sealed]), 42.0) for step in range(600)])
    assert learnt.mean() == pytest.approx(42.0, abs=0.25)
    assert learnt.std() == pytest.approx(SIGMA, rel=0.18)


def test_each_servers_noise_covers_rho_and_the_rounding():
    study = with_helper(level(), {"address": "127.0.0.1:1", "public_key": "09" * 32}, horizon=400)
    point, device = fixed_point(study, "tank"), Masked(study, "tank", bytes(32))
    grid = 2.0**point.exponent
    # The worst adjacent streams lie across a rounding boundary at every step of the horizon.
    low = grid / 2 - 1e-12
    high = grid / 2 + math.floor(0.25 / 20 / grid) * grid + 1e-12
    words = [device.release(0, [y], b"", 0)[0][0].values[0] for y in (low, high)]
    assert (high - low) * 20 <= 0.25 < (words[1] - words[0]) * grid * 20 <= point.sigma / study.multiplier
    drawn = server_noise(study, "tank", 40_000) * grid
    assert drawn.std() == pytest.approx(SIGMA, rel=0.024)


def test_a_key_for_another_study_or_model_is_left_out(helper):
    key, cheaper = (
        os.urandom(32),
        with_helper(level(OTHER_MODEL, ("epsilon = 1.0", "epsilon = 50.0")), helper.table),
    )
    answer = helper.unmask(5, [helper.seal(key, cheaper), helper.seal(key, model="well"), os.urandom(80)])
    assert answer.excluded == [0, 1, 2]
    assert abs(helper.learn(5, [], answer)) < 7 * SIGMA  # noise alone, with no mask in it
    with refused("FAILED_PRECONDITION"):
        helper.unmask(6, [helper.seal(key, cheaper)], study=cheaper)
    with refused("UNAUTHENTICATED"):
        helper.unmask(6, [helper.seal(key)], token="another aggregator")


def test_masks_are_hmac_outputs_that_never_repeat():
    key, prints = os.urandom(32), [bytes(32), b"\1" * 32]
    masks = [masking.masks([key], each, step, 9)[0].tolist() for each in prints for step in range(20)]
    assert len({word for mask in masks for word in mask}) == 2 * 20 * 9
    block = hmac.digest(key, b"dpfilter mask 1" + prints[0] + struct.pack(">qI", 3, 1), "sha256")
    assert masks[3][4:8] == list(struct.unpack(">4Q", block))


def test_the_largest_fleet_at_its_bounds_does_not_overflow():
    def study(bound):
        table = {"address": "127.0.0.1:1", "public_key": "09" * 32}
        return with_helper(level(("[[-100, 100]]", f"[[-{bound}, {bound}]]")), table)

    fits, too_wide = 1, 10**9
    while too_wide > fits + 1:
        try:
            study(middle := (fits + too_wide) // 2)
            fits = middle
        except StudyError as error:
            assert "overflow" in str(error)
            too_wide = middle
    widest, key = study(fits), os.urandom(32)
    point, size = fixed_point(widest, "tank"), widest.helper.max_participants
    mask = masking.masks([key], widest.fingerprint(), 0, 1)[0]
    for sign in (1, -1):
        (report,), _ = Masked(widest, "tank", key).release(0, [sign * 1e300], b"", 0)
        words = np.full(size, report.values[0]).view(np.uint64) - mask
        total = int(words.sum(keepdims=True).view(np.int64)[0])
        assert math.ldexp(total, point.exponent) == sign * size * fits
        assert 0.99 * 2**63 < abs(total) + math.ldexp(60 * point.sigma, -point.exponent) < 2**63


def test_the_device_enforces_the_horizon_and_has_no_own_rho(tmp_path):
    study = with_helper(level(), {"address": free_address("127.0.0.1:0"), "public_key": "09" * 32}, horizon=2)
    invite = Site(tmp_path, study, helper_token="t").folder.invite_file
    with pytest.raises(InputError, match="rho"):
        Participant(study, invite, tmp_path / "state", rho=5.0)
    for step in range(3):
        me = Participant(study, invite, tmp_path / "state")
        with pytest.raises(StateError, match="horizon") if step == 2 else ExitStack():
            me.report([1.0], at=step)
        me.close(0)


@pytest.mark.in_memory
def test_both_servers_add_their_noise(tmp_path):
    """A thousand sums: 100 steps of 10 readings. Each step and each reading must have noise of its own."""
    wide = level(
        ('["depth"]', str([f"depth{i}" for i in range(10)])),
        ("[[-100, 100]]", str([[-100, 100]] * 10)),
        ("C = [[1]]", f"C = {[[1]] * 10}"),
        ("B = [[0.5, 0]]", f"B = {[[0.5] + [0] * 10]}"),
        ("D = [[0, 0.1]]", f"D = {(0.1 * np.eye(11)[1:]).tolist()}"),
    )
    helper = Helper(tmp_path, wide)
    with helper, Site(tmp_path, helper.study, helper_token=helper.token, grace=100.0) as site:
        with site.participant("a") as me:
            for step in range(START, START + 100):
                me.report([42.0] * 10, at=step)
            assert me.flush(30)
        site.close(START + 99)
        sums = np.array([each["tank"].total for each in recorded_sums(site).values()])
    assert sums.shape == (100, 10) and sums.mean() == pytest.approx(42, abs=0.3)
    for axis in (0, 1):
        assert math.sqrt(sums.var(axis, ddof=1).mean()) == pytest.approx(math.sqrt(2) * SIGMA, rel=0.14)


def test_steps_wait_for_the_helper_and_late_reports_stay_masked(tmp_path, log_url):
    helper = Helper(tmp_path, level())
    with Site(tmp_path, helper.study, log_url, helper_token=helper.token) as site, ExitStack() as stack:
        fleet = [stack.enter_context(site.participant(f"p{i}")) for i in range(6)]
        junk = site.client(sealed_key=bytes(80))
        junk.send({START: 1e9})
        for me in fleet[1:]:
            me.report([5.0], at=START)
            me.report([5.0], at=START + 1)
            assert me.flush(30)
        site.close(START + 1, wait=False)
        eventually(lambda: site.get("/healthz") == (503, "the helper does not answer\n"))
        fleet[0].report([100.0], at=START)
        assert fleet[0].flush(30) and fleet[0].status.late == 1
        assert site.export() == []
        with helper:
            site.close(START + 1)
        sums, published = recorded_sums(site), site.export()
        assert sorted(sums[START]["tank"][0]) == sorted(me.status.participant for me in fleet[1:])
        assert sums[START]["tank"][1][0] == pytest.approx(25, abs=10 * SIGMA)
        assert [row["participants"] for row in published] == ["5", "5"]
        assert site.export("--recompute") == published  # with the helper gone again
        assert site.get("/healthz")[0] == 200


def test_a_faulty_device_is_not_mistaken_for_a_healthy_study(tmp_path):
    helper = Helper(tmp_path, level())
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        site.client(sealed_key=helper.seal(os.urandom(32))).send({START: 1.0})  # with no mask
        site.close(START)
        assert not site.estimate().trusted
        assert site.get("/healthz") == (503, "masked sums are being discarded\n")


def test_an_erasure_does_not_change_the_recomputed_sums(tmp_path):
    helper = Helper(tmp_path, level())
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        keys = [os.urandom(32) for _ in range(8)]
        clients, steps = [site.client(sealed_key=helper.seal(key)) for key in keys], range(START, START + 3)
        calls = []
        for key, each in zip(keys, clients, strict=True):
            device = Masked(helper.study, "tank", key)
            words = [device.release(step, [1.0], b"", 0)[0][0].values[0] for step in steps]
            calls.append(each.call("Report", iter([each.batch(dict.fromkeys(steps, 0.0), values=words)])))
        assert all(list(call) for call in calls)  # sent together, so that they share entries of the log
        for each in clients[::2]:
            each.call("Leave", LeaveRequest())
        site.close(START + 4)
        for each in clients[1::2]:
            command("admin", "erase", site.folder.path, each.id)
        assert site.export("--recompute") == site.export()
