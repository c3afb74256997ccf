"""Steps at which the helper rejects most reports."""

import pytest

from rigs.masked import FAULTS, Device, Helper, grouped, proof_of
from rigs.site import START, Site, level


def report(devices, step, failing):
    for place, device in enumerate(devices):
        device.fault = FAULTS["random bytes"] if place < failing else proof_of
        device.report([step], 0.0)


@pytest.mark.parametrize("study", [level(), grouped("north")], ids=["matrices", "self-tuning"])
def test_a_step_at_which_most_proofs_fail_is_neither_trusted_nor_healthy(tmp_path, study):
    helper = Helper(tmp_path, study, proofs=True)
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        devices, seen = [Device(site, helper) for _ in range(4)], []
        for step, failing in enumerate([4, 0, 4, 2], START):
            report(devices, step, failing)
            site.close(step)
            seen.append((site.estimate().trusted, site.get("/healthz")[0]))
        assert seen == [(False, 503), (True, 200), (False, 503), (True, 200)]
        assert site.view.rejections.total == 10
        assert site.export("--recompute", "--details") == site.export("--details")


def test_without_proofs_keys_that_do_not_open_count_as_failures(tmp_path):
    helper = Helper(tmp_path, level())
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        for enrolment in {"sealed_key": b"1" * 80}, {"sealed_key": b"2" * 80}:
            Device(site, helper, **enrolment).report([START], 0.0)
        site.close(START)
        assert (site.estimate().trusted, site.get("/healthz")[0]) == (False, 503)
