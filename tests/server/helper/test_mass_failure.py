"""Steps at which the helper rejects most reports."""

import json

import pytest

from dpfilter.server.log import Kind, records
from rigs.masked import FAULTS, Device, Helper, grouped, proof_of
from rigs.site import START, Site, command, level


def report(devices, step, failing):
    for place, device in enumerate(devices):
        device.fault = FAULTS["random bytes"] if place < failing else proof_of
        device.report([step], 0.0)


@pytest.mark.parametrize("study", [level(), grouped("north")], ids=["matrices", "self-tuning"])
def test_a_step_at_which_most_proofs_fail_is_neither_trusted_nor_healthy(tmp_path, study):
    helper = Helper(tmp_path, study, proofs=True)
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        devices, seen = [Device(site, helper) for _ in range(4)], []
        for step, failing in enumerate([4, 0, 4, 3, 2], START):
            report(devices, step, failing)
            site.close(step)
            seen.append((site.estimate().trusted, site.get("/healthz")[0]))
        assert seen == [(False, 503), (True, 200), (False, 503), (False, 503), (True, 200)]
        assert site.daemon.rejections.total == 13
        assert site.export("--recompute", "--details") == site.export("--details")


def doubts(site, *flags):
    return [
        json.loads(row)["doubt"] for row in command("export", site.folder.path, "--json", *flags).splitlines()
    ]


@pytest.mark.parametrize("checkpoint", [True, False])
def test_the_cause_is_shown_and_outlasts_a_restart(tmp_path, log_url, checkpoint):
    helper = Helper(tmp_path, grouped("north"), proofs=True)
    with Site(tmp_path, helper.study, log_url, helper_token=helper.token) as site:
        with helper:
            report([Device(site, helper) for _ in range(3)], START, 2)
            site.close(START)
        if not checkpoint:
            site.servers.call(site.daemon.log.trim(Kind.CHECKPOINT, 2**40))
            site.daemon.estimator._at_rest = False
        site.restart()
        (cause,) = doubts(site)
        assert "failed their proofs" in cause and site.estimate().reports == 1
        assert doubts(site, "--recompute") == [cause]
        assert cause in site.get("/estimates.json", site.folder.operator_token)[1]
        assert site.get("/healthz") == (503, "most reports are being rejected\n")


def test_sums_that_release_2_recorded_give_the_estimates_that_it_published(tmp_path, monkeypatch):
    def as_release_2(step, sums):
        return encode(step, {model: records.NamedSum(*each[:5]) for model, each in sums.items()})

    helper, encode = Helper(tmp_path, level(), proofs=True), records.encode_sums
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        devices = [Device(site, helper) for _ in range(3)]
        monkeypatch.setattr(records, "encode_sums", as_release_2)
        for step, failing in enumerate([2, 3, 3], START):
            if step == START + 2:
                monkeypatch.undo()
            report(devices, step, failing)
            site.close(step)
        rows = site.export("--recompute", "--details")
        assert [row["trusted"] for row in rows] == ["1", "1", "0"] and rows == site.export("--details")


def test_without_proofs_keys_that_do_not_open_count_as_failures(tmp_path):
    helper = Helper(tmp_path, level())
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        for enrolment in {}, {"sealed_key": b"1" * 80}, {"sealed_key": b"2" * 80}:
            Device(site, helper, **enrolment).report([START], 0.0)
        site.close(START)
        assert (site.estimate().trusted, site.get("/healthz")[0]) == (False, 503)
