"""Packets through the gateway service: the same outcomes and estimates as direct reports get."""

import os

import pytest

from dpfilter.server.deployment.settings import Limits
from dpfilter.server.log import Kind
from dpfilter.server.registry import devices
from dpfilter_sdk._proto import gateway_pb2 as pb
from dpfilter_sdk.transport.channel import bearer, method
from rigs.gateway import deliver, leaving, packet
from rigs.site import LEVEL, START, Site, admin, level, refused
from rigs.tickets import grouped, listed, rows_of

pytestmark = pytest.mark.usefixtures("quick_stops")
STUDY = level()


def at(step, value=0.0, **changes):
    return packet(STUDY, START + step, value, **changes)


def test_repeats_and_disorder_give_the_estimates_of_direct_reports(tmp_path, either_site):
    values = {(device, step): 3.0 * i + step for i, device in enumerate("abc") for step in range(3)}
    sent = [(device, at(step, value)) for (device, step), value in values.items()]
    assert deliver(either_site, *sent[::-1], *sent[:4], ("a", at(0, 99.0))) == ["stored"] * 14
    either_site.restart()
    assert deliver(either_site, ("b", at(1, -99.0))) == ["stored"]
    either_site.close(START + 2)
    with Site(tmp_path / "direct") as direct:
        for device in "abc":
            direct.client().send({START + step: values[device, step] for step in range(3)})
        direct.close(START + 2)
        for step in range(START, START + 3):
            found, expected = either_site.estimate(step), direct.estimate(step)
            assert (found.reports, found.participants) == (3, 3)
            assert found.value[0] == pytest.approx(expected.value[0], rel=1e-12)


def test_a_bad_packet_harms_no_other(site):
    site.close(START, wait=False)
    expected = [
        ("stored", "a", at(1)),
        ("late", "a", at(0)),
        ("future", "a", at(100)),
        ("mismatch", "b", packet(level(("rho = 0.25", "rho = 0.5")), START + 1)),
        ("malformed", "b", b""),
        ("malformed", "b", at(1)[:-1]),
        ("malformed", "b", at(1) + b"x"),
        ("malformed", "b", b"\2" + at(1)[1:]),
        ("malformed", "b", os.urandom(2 << 20)),
        ("malformed", "b", at(1, sigma=0.0)),
        ("malformed", "b", at(1, words=(1, 2))),
        ("malformed", "b", at(1, origin=0)),
        ("malformed", "b", at(1, sealed_key=bytes(80))),
        ("malformed", "b", packet(STUDY, -1)),
        *(("malformed", bad, at(1)) for bad in ("", "x" * 201, "x" * 2**21, "a\nb", "\udc80")),
        ("malformed", "b", at(1, group="x")[:-1] + b"\xff"),
        ("unknown_group", "b", at(1, group="north")),
        ("stored", '=1+1,"é" 北/#', at(1)),
    ]
    assert deliver(site, *(each[1:] for each in expected)) == [each[0] for each in expected]
    site.close(START + 1)
    assert site.estimate(START + 1).reports == 2 == len(listed(site, "state"))
    assert (
        'dpfilter_packets_total{outcome="mismatch"} 1.0'
        in site.get("/metrics", site.folder.operator_token)[1]
    )


def test_lists_that_do_not_fit_are_refused_whole(site):
    call, token = method(site.channel, "Gateway.Deliver"), bearer(site.folder.gateway_token)
    assert not call(pb.DeliverRequest(), 30, token).outcomes
    for packets, ids, groups in ((2, 1, 0), (2, 2, 1), (10_001, 10_001, 0)):
        with refused("INVALID_ARGUMENT", "up to 10000 packets"):
            call(
                pb.DeliverRequest(packets=[at(0)] * packets, devices=[b"a"] * ids, groups=[b""] * groups),
                30,
                token,
            )


def test_the_gateways_group_wins_and_the_first_stands(tmp_path):
    with Site(tmp_path, grouped()) as site:
        sent = ("a", at(0, group="north")), ("b", at(0, group="north"), "Zu\u0308rich"), ("c", at(0))
        assert deliver(site, *sent, ("d", at(0), "west")) == ["stored"] * 3 + ["unknown_group"]
        assert deliver(site, ("a", at(1), "south"), ("b", at(1), "west")) == ["stored"] * 2
        assert listed(site, "group") == [("north",), ("Zürich",), ("",)]
        site.close(START + 1)
        groups = site.daemon.feed.latest[1].groups
        assert [groups[name].participants for name in ("north", "south", "Zürich")] == [1, 0, 1]
        assert site.export("--groups", "--recompute") == site.export("--groups")


def test_an_id_gets_the_first_of_two_models_in_one_call(tmp_path):
    study = level(
        ("[models.tank]", LEVEL[LEVEL.index("[models") :].replace("tank", "well") + "[models.tank]")
    )
    tank, well = (packet(study, START, model=model) for model in ("tank", "well"))
    with Site(tmp_path, study) as site:
        assert deliver(site, ("a", tank), ("a", well), ("b", well)) == ["stored", "mismatch", "stored"]
        assert listed(site, "model") == [("tank",), ("well",)]


def test_the_operator_names_a_device_by_its_id(either_site):
    site, ids = either_site, ["meter-a", "17", "meter-c", "meter-d"]
    deliver(site, *((each, at(0, 5.0)) for each in ids))
    for action, device in zip(("suspend", "revoke", "erase"), ids, strict=False):
        admin(site, action, device)
    admin(site, "revoke", "meter-z", status=2)
    site.restart()
    assert deliver(site, *((each, at(1)) for each in ids)) == ["suspended", "revoked", "revoked", "stored"]
    rows = rows_of(admin(site, "list", *(f"--device={each}" for each in [*ids, "meter-z"])))
    assert [(row["label"], row["state"]) for row in rows] == list(
        zip([*ids, "meter-z"], ["suspended", "revoked", "erased", "enrolled", "unknown"], strict=True)
    )
    assert rows[2]["participant"] not in {row["participant"] for row in site.export("--reports")}
    assert deliver(site, ("meter-a", leaving(STUDY, START + 1))) == ["suspended"]
    admin(site, "resume", rows[0]["participant"])
    assert deliver(site, ("meter-a", at(1))) == ["stored"]
    site.close(START + 1)
    assert site.estimate(START + 1).participants == 2


def test_no_id_is_stored_and_each_aggregator_has_its_own_pseudonyms(tmp_path, site):
    with Site(tmp_path / "other") as other:
        for each in (site, other):
            deliver(each, ("meter-0017", at(0)))
        assert listed(site, "participant") != listed(other, "participant")
    assert not any(b"meter-0017" in path.read_bytes() for path in site.folder.path.glob("log.db*"))


def test_a_leaving_is_for_good_but_loses_no_report_that_it_overtook(site):
    assert deliver(site, ("a", leaving(STUDY, START + 1)), ("b", at(0))) == ["stored"] * 2
    site.close(START)
    site.restart()
    sent = ("a", at(1)), ("a", at(2)), ("a", leaving(STUDY, START + 9)), ("a", at(3))
    assert deliver(site, *sent) == ["stored", "left", "stored", "left"]
    site.close(START + 2)
    assert [site.estimate(START + step).participants for step in range(3)] == [1, 2, 1]
    assert listed(site, "state") == [("left",), ("enrolled",)]


def test_one_call_does_not_overfill_the_study(tmp_path):
    with Site(tmp_path, limits=Limits(participants=2)) as site:
        assert deliver(site, *((device, at(0)) for device in "aabca")) == ["stored"] * 3 + ["full", "stored"]


def test_many_devices_are_enrolled_in_few_entries_and_found_again(tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "MAX_ENTRY", 50_000)
    with Site(tmp_path, grouped("even", "odd")) as site:
        for step, report in enumerate([at(0), at(1)]):
            sent = [(f"m{i}", report, "odd" if i % 2 else "even") for i in range(20_001)]
            assert set(deliver(site, *sent)) == {"stored"}
            site.close(START + step)
            assert site.daemon.feed.latest[1].groups["odd"].reports == 10_000
            site.restart()
        assert site.daemon.enrolment.active == 20_001
        assert len(site.servers.call(site.daemon.log.read(Kind.CONTROL, 0))) < 20
