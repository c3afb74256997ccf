"""Real participants' packets in masked and event studies, also from devices that lose their state."""

import os

import pytest

from dpfilter.server.ingest import identifying
from dpfilter_sdk import Study, read_packet
from events.rig import WEEK
from events.rig import study as event_study
from rigs.gateway import deliver, packet, packets_of
from rigs.masked import SIGMA, Helper, recorded_sums
from rigs.site import START, Site, level
from rigs.tickets import grouped

pytestmark = pytest.mark.usefixtures("quick_stops")
REACH = 7 * 2**0.5 * SIGMA  # of both servers' noise in a sum


@pytest.fixture(params=[False, True], ids=["masks", "proofs"])
def masked(request, tmp_path):
    with (
        Helper(tmp_path, level(), proofs=request.param) as helper,
        Site(tmp_path, helper.study, helper_token=helper.token) as site,
    ):
        yield site


def sums(site, last):
    site.close(last)
    found = recorded_sums(site)
    return [(len(found[step]["tank"].ids), found[step]["tank"].total[0]) for step in sorted(found)]


def test_a_device_that_lost_its_mask_key_is_counted_once_and_spoils_no_sum(masked):
    site, steps = masked, range(START, START + 4)
    other = packets_of(site.study, site.root / "b", dict.fromkeys(steps, 10.0))
    old = packets_of(site.study, site.root / "old", dict.fromkeys(steps[:3], 30.0))
    new = packets_of(site.study, site.root / "new", dict.fromkeys(steps[1:], 80.0))
    # The new state is heard first, and each state is the first at one of the steps that both reported.
    assert set(deliver(site, ("a", new[2]), *(("b", each) for each in other))) == {"stored"}
    assert set(deliver(site, ("a", old[1]), ("a", new[0]), ("a", new[1]), ("a", old[2]))) == {"stored"}
    site.restart()
    assert deliver(site, ("a", old[0])) == ["stored"]
    assert sums(site, steps[-1]) == [(2, pytest.approx(total, abs=REACH)) for total in (40, 40, 90, 90)]
    assert site.estimate().participants == 2 and site.export("--recompute") == site.export()


def test_a_sealed_key_read_from_a_packet_cannot_take_its_devices_place(masked):
    site = masked
    (sent,) = packets_of(site.study, site.root / "a", {START: 50.0})
    assert deliver(site, ("a", sent), *((f"copy{i}", sent) for i in range(4))) == ["stored"] * 5
    found = read_packet(sent)
    for _ in range(8):  # some have a lower pseudonym
        junk = {"values": [], "proofs": [bytes(len(found.proof))]} if found.proof else {}
        assert site.client(sealed_key=found.sealed_key).send({START: 0.0}, **junk) == ["stored"]
    assert sums(site, START) == [(1, pytest.approx(50, abs=REACH))]
    (owner,) = site.daemon.enrolment.devices_named(["a"])
    assert recorded_sums(site)[START]["tank"].ids.tolist() == [owner.id]


def test_an_id_gets_only_so_many_keys(tmp_path):
    with Helper(tmp_path, level()) as helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        sent = [
            ("a", packet(site.study, START, sealed_key=os.urandom(80)))
            for _ in range(identifying.MAX_KEYS + 1)
        ]
        assert deliver(site, *sent[:2]) == ["stored"] * 2
        assert deliver(site, *sent, sent[-2]) == ["stored"] * identifying.MAX_KEYS + [
            "too_many_keys",
            "stored",
        ]
        assert site.daemon.enrolment.active == 1


def test_lasting_noise_travels_in_the_packets(tmp_path):
    study = Study.loads(grouped().text + "lasting = 1.0\nlasting_cycle = 2\n")
    sent = packets_of(study, tmp_path / "state", dict.fromkeys(range(START, START + 3), 1.0))
    with Site(tmp_path, study) as site:
        assert deliver(site, *(("a", each) for each in sent)) == ["stored"] * 3
        assert [float(row["depth"]) for row in site.export("--reports")] == [
            read_packet(each).values[0] for each in sent
        ]


@pytest.mark.parametrize("mechanism", ["zfe", "input", "input-laplace"])
def test_event_runs_give_what_the_same_reports_give_directly(tmp_path, mechanism):
    study = event_study(WEEK, mechanism)
    old = packets_of(study, tmp_path / "old", {START: 3, START + 2: 1, START + 3: 4})
    new = packets_of(study, tmp_path / "new", {START + 3: 2, START + 4: 5})
    with Site(tmp_path / "gateway", study) as site, Site(tmp_path / "direct", study) as direct:
        assert set(deliver(site, *(("door", each) for each in old[::-1] + new))) == {"stored"}
        client = direct.client()
        for each in map(read_packet, old + new):
            client.send({each.step: each.values[0]}, origin=each.origin, filled=[each.filled])
        for each in (site, direct):
            each.close(START + 4)
        assert site.export("--details") == direct.export("--details")
        assert [site.estimate(START + step).participants for step in range(5)] == [1] * 5
    if mechanism == "zfe":
        assert [read_packet(each).filled for each in old] == [False, True, False, False]
        assert [read_packet(each).origin for each in old + new] == [START] * 4 + [START + 3] * 2
