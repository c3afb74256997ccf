"""Studies with proofs, from devices through both servers to the estimates."""

import csv
import io
import logging
import math
import os
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from dpfilter.kinds.guarantee import explain
from dpfilter.server.archive.copying import copy_log
from dpfilter.server.daemon import Options, running
from dpfilter.server.helper import client, link, store
from dpfilter.server.helper.service import HelperService
from dpfilter.server.helper.store import HelperStore
from dpfilter.server.log import Kind
from dpfilter.server.log.backends.sqlite import SqliteLog
from dpfilter.server.log.rejections import Rejections
from dpfilter.server.rpc.serving import Code, Refusal, free_address
from dpfilter_sdk import Study
from dpfilter_sdk.mechanisms.proved import proof_size
from rigs.masked import FAULTS, SIGMA, Device, Helper, grouped, proof_of, recorded_sums
from rigs.processes import eventually
from rigs.site import START, Site, admin, level, refused

VAT = """
[models.vat]
readings = ["depth", "mass"]
rho = 0.25
bounds = [[-100, 100], [5, 6]]
"""


def tally(site):
    return {each.id: (each.reports, each.last_step) for each in site.daemon.rejections.latest()}


def test_faulty_devices_are_left_out_and_named_and_the_rest_stands(tmp_path, log_url):
    helper, steps = Helper(tmp_path, level(), proofs=True), [START, START + 1, START + 2]
    with helper, Site(tmp_path, helper.study, log_url, helper_token=helper.token) as site:
        other = site.daemon
        if log_url:
            options = Options("ingest", log_url, free_address("127.0.0.1:0"), "", site.clock)
            other = site.servers.start(running(site.folder, options))
        faulty = [Device(site, helper, fault) for fault in FAULTS.values()]
        faulty.append(Device(site, helper, sealed_key=os.urandom(80)))
        for device in faulty:
            device.report(steps[:2], 3.0)
        reformed = Device(site, helper, FAULTS["out of range"])
        reformed.report(steps[:1], 0.0)
        reformed.fault = proof_of
        reformed.report(steps[1:], 0.0)
        with site.participant("honest") as me:
            for step in steps:
                me.report([1.0], at=step)
            assert me.flush(30)
        site.close(steps[-1])
        sums = {step: each["tank"] for step, each in recorded_sums(site).items()}
        both = sorted([me.status.participant, reformed.id])
        assert [sums[step].ids.tolist() for step in steps] == [[me.status.participant], both, both]
        assert [sums[step].total[0] for step in steps] == pytest.approx([1, 1, 1], abs=10 * SIGMA)
        expected = {device.id: (2, START + 1) for device in faulty} | {reformed.id: (1, START)}
        assert tally(site) == expected and site.get("/healthz")[0] == 200
        eventually(lambda: other.rejections.latest() == site.daemon.rejections.latest())
        rows = list(csv.DictReader(io.StringIO(admin(site, "list"))))
        listed = {int(row["participant"]): (row["rejected"], row["last_rejected_step"]) for row in rows}
        assert listed.pop(me.status.participant) == ("0", "")
        assert listed == {who: (str(count), str(step)) for who, (count, step) in expected.items()}
        assert site.export("--recompute", "--details") == site.export("--details")
        site.servers.call(site.daemon.log.trim(Kind.CHECKPOINT, 2**40))
        site.daemon.estimator._at_rest = False  # no checkpoint, so the next start replays every step
        site.restart()
        site.close(START + 3)
        assert tally(site) == expected


def test_a_step_in_many_messages_waits_for_a_helper_that_is_down_or_refuses(tmp_path, monkeypatch):
    def refuse(*_, **__):
        refusals.append(Refusal(Code.FAILED_PRECONDITION, "not now"))
        raise refusals[-1]

    monkeypatch.setattr(link, "PART", 5)
    helper, refusals = Helper(tmp_path, level(), proofs=True), []
    with Site(tmp_path, helper.study, helper_token=helper.token) as site:
        for _ in range(5):
            Device(site, helper).report([START, START + 1], 10.0)
        with helper:
            site.close(START)
        site.close(START + 1, wait=False)
        eventually(lambda: site.get("/healthz") == (503, "the helper does not answer\n"))
        with mock.patch.object(HelperService, "_check", refuse), helper:
            eventually(lambda: len(refusals) > 3)
        with helper:
            site.close(START + 1)
        assert [each["tank"].total[0] for each in recorded_sums(site).values()] == pytest.approx(
            [50, 50], abs=10 * SIGMA
        )


def test_the_tally_outlives_the_sums_and_moves_with_the_log(tmp_path):
    helper = Helper(tmp_path, level(), proofs=True)
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        (device := Device(site, helper, FAULTS["random bytes"])).report(range(START, START + 5), 0.0)
        site.close(START + 4)

        async def moved(log):
            await log.trim(Kind.SUMS, 2**40)
            await copy_log(log, target := SqliteLog(tmp_path / "moved.db"))
            await (rejections := Rejections(target)).refresh()
            await target.aclose()
            return rejections.latest(), len(await log.read(Kind.REJECTIONS, 0))

        assert site.servers.call(moved(site.daemon.log)) == ([(device.id, 5, START + 4)], 1)


def test_a_participant_whose_proof_fails_is_silent(tmp_path):
    def estimates(name, fault):
        helper = Helper(tmp_path / name, grouped("north"), proofs=True)
        with helper, Site(tmp_path / name, helper.study, helper_token=helper.token) as site:
            Device(site, helper, group="north").report([START, START + 1], 3.0)
            if fault:
                Device(site, helper, fault, group="north").report([START, START + 1], 3.0)
            site.close(START + 1)
            return site.export("--details")

    with pytest.MonkeyPatch.context() as patch:
        for module, name in (client, "own_noise"), (store, "server_noise"):
            patch.setattr(module, name, lambda *_: np.zeros((1, 1), int))
        silent = estimates("silent", None)
        assert estimates("faulty", FAULTS["out of range"]) == silent and silent[-1]["trusted"] == "1"


def test_groups_and_models_of_two_widths_and_one_bad_reading_fails_the_whole_report(tmp_path):
    text = grouped("north", "south").text.replace('names = ["level"]', "") + VAT
    helper = Helper(tmp_path, Study.loads(text), proofs=True)
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        for group, depth in ("north", -70.0), ("north", 1e9), ("south", 40.0):
            Device(site, helper, group=group).report([START], depth)
            Device(site, helper, model="vat", group=group).report([START], depth / 2, 5.5)
        bad = Device(site, helper, FAULTS["out of range"], "vat", group="south")
        (proof,) = bad.report([START], 90.0, 5.0)
        site.close(START)
        tank, vat = recorded_sums(site)[START].values()
        assert tally(site) == {bad.id: (1, START)}
        stored = {int(row["participant"]): row["proof"] for row in site.export("--reports")}
    assert stored[bad.id] == proof.hex() and len({len(each) for each in stored.values()}) == 2
    assert (vat.groups, vat.sizes.tolist(), vat.rejected) == (["north", "south"], [2, 1], [bad.id])
    assert tank.total == pytest.approx(np.array([[30], [40]]), abs=10 * SIGMA)
    assert vat.total == pytest.approx(np.array([[65, 11], [20, 5.5]]), abs=10 * SIGMA)


def test_both_servers_add_their_noise_in_the_field(tmp_path):
    groups = [f"g{i}" for i in range(20)]
    helper, steps = Helper(tmp_path, grouped(*groups), proofs=True), range(START, START + 50)
    with helper, Site(tmp_path, helper.study, helper_token=helper.token, grace=50.0) as site:
        for group in groups:
            Device(site, helper, group=group).report(steps, -100.0)  # a measurement of zero, so half wrap
        site.close(steps[-1])
        sums = np.array([each["tank"].total for each in recorded_sums(site).values()])
    assert sums.size == 1000 and sums.mean() == pytest.approx(-100, abs=0.3)
    assert sums.std() == pytest.approx(math.sqrt(2) * SIGMA, rel=0.14)


def test_ingest_stores_a_backlog_in_several_entries_and_erases_it(tmp_path):
    helper = Helper(tmp_path, level(), proofs=True)
    with Site(tmp_path, helper.study, helper_token=helper.token) as site:
        device, size = Device(site, helper), proof_size(helper.study, "tank")
        proofs = [os.urandom(size) for _ in range(2**20 // size - 20)]
        steps = dict.fromkeys(range(1000), 0.0)
        for cause, changes in [
            ("one proof", {}),
            ("one proof", {"proofs": proofs[:1000]}),
            ("one proof", {"values": [], "proofs": proofs[:999]}),
            ("1 to 1351 reports", {"values": [], "steps": [1] * 1352, "proofs": [b""] * 1352}),
        ]:
            with refused("INVALID_ARGUMENT", cause):
                device.client.send(steps, **changes)
        order = [*range(len(proofs) - 1), 10**9]
        site.clock.now = 1400.5
        outcomes = device.client.send({}, steps=order, proofs=proofs)
        assert outcomes[-1] == "future" and outcomes[0] == "late"
        assert len(site.servers.call(site.daemon.log.read(Kind.REPORTS, 0))) == 2
        assert [bytes.fromhex(row["proof"]) for row in site.export("--reports")] == proofs[:-1]
        with helper:
            admin(site, "erase", device.id)
        kept = b"".join(path.read_bytes() for path in site.folder.path.glob("log.db*"))
    assert not any(proof[100:132] in kept for proof in proofs[::20])


def test_a_study_without_proofs_takes_none_and_says_what_it_lacks(tmp_path, caplog, monkeypatch):
    for proofs in (True, False):
        monkeypatch.setattr("dpfilter.server.messages._last_warned", {})
        helper = Helper(tmp_path / str(proofs), level(), proofs)
        with (
            caplog.at_level(logging.WARNING),
            Site(tmp_path / str(proofs), helper.study, helper_token="t") as site,
        ):
            assert ("has no proofs" in caplog.text) != proofs
            assert ("proves" in explain(helper.study).trust[-1]) == proofs
            with refused("INVALID_ARGUMENT", "one proof" if proofs else "no proofs"):
                site.client(sealed_key=bytes(80)).send({START: 1.0}, proofs=[b"x"])


def test_the_aggregator_uses_no_key_but_the_studys(tmp_path, monkeypatch):
    helper, asked = Helper(tmp_path, level(), proofs=True), []
    monkeypatch.setattr(helper.folder, "verification_key", lambda _: os.urandom(32))
    monkeypatch.setattr(HelperStore, "verify", lambda *args: asked.append(args))
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        Device(site, helper).report([START], 1.0)
        site.close(START, wait=False)
        assert "verification key" in eventually(lambda: site.daemon.unmasker.trouble)
    assert not asked


@pytest.mark.parametrize("lie", [{"excluded": []}, {"words": [2**64 - 1]}, {"words": []}, {"excluded": [2]}])
def test_an_answer_that_cannot_be_true_is_discarded(tmp_path, monkeypatch, lie):
    helper, verify = Helper(tmp_path, level(), proofs=True), HelperStore.verify
    monkeypatch.setattr(HelperStore, "verify", lambda *args: replace(verify(*args), **lie))
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        for fault in (proof_of, FAULTS["wrong length"]):
            Device(site, helper, fault).report([START], 1.0)
        site.close(START)
        assert not site.estimate().trusted and not tally(site)
