"""The gateway's token, and what tickets mean for a gateway."""

import asyncio
import re
import tomllib
from contextlib import closing

import pytest

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.gateway.client import Delivery, GatewayClient, PacketOutcome, Undelivered
from dpfilter.server.gateway.mqtt.deferred import Deferred
from dpfilter_sdk._proto import admin_pb2, aggregator_pb2, estimates_pb2, gateway_pb2
from dpfilter_sdk.transport.channel import bearer, method
from dpfilter_sdk.transport.invite import Invite
from rigs.gateway import deliver, leaving, packet
from rigs.site import START, Site, admin, level, refused
from rigs.tickets import grouped, issue, listed, rows_of, start_ingest

pytestmark = pytest.mark.usefixtures("quick_stops")
FIRST, SECOND = packet(level(), START), packet(level(), START + 1)


def call(channel, token, *ids):
    request = gateway_pb2.DeliverRequest(packets=[FIRST] * len(ids), devices=[each.encode() for each in ids])
    return list(method(channel, "Gateway.Deliver")(request, 30, bearer(token)).outcomes)


def test_the_token_opens_this_service_alone_and_no_other_token_does(site):
    token = site.folder.gateway_token
    for other in ("", site.folder.operator_token, Invite.load(site.folder.invite_file).token):
        with refused("UNAUTHENTICATED", "the gateway's token"):
            call(site.channel, other, "a")
    assert call(site.channel, token, "a") == [PacketOutcome.STORED]
    site.close(START)
    for name, request in {
        "Aggregator.GetEstimate": aggregator_pb2.GetEstimateRequest(),
        "Aggregator.Enrol": aggregator_pb2.EnrolRequest(),
        "Aggregator.Leave": aggregator_pb2.LeaveRequest(),
        "Admin.Revoke": admin_pb2.RevokeRequest(label="a"),
    }.items():
        with refused("UNAUTHENTICATED"):
            method(site.channel, name)(request, 30, bearer(token))
    with refused("UNAUTHENTICATED"):
        list(method(site.channel, "Estimates.GetGroups")(estimates_pb2.GetGroupsRequest(), 30, bearer(token)))
    assert [site.get("/estimates.json", each)[0] for each in (token, site.folder.operator_token)] == [
        401,
        200,
    ]


def test_a_rotation_keeps_pseudonyms_and_shuts_out_the_old_folder(site):
    admin(site, "gateway-folder", away := site.root / "away")
    assert [path.name for path in away.iterdir()] == ["gateway.toml"]
    assert deliver(site, ("a", FIRST), folder=away) == ["stored"]
    before = listed(site, "participant")

    async def across_a_rotation():
        async with GatewayClient(site.folder.path) as daemon:
            await asyncio.to_thread(admin, site, "rotate-gateway-token")
            return await daemon.deliver([Delivery("a", SECOND)])

    assert site.servers.call(across_a_rotation()) == [PacketOutcome.STORED]
    assert listed(site, "participant") == before
    with pytest.raises(Undelivered, match="UNAUTHENTICATED") as caught:
        deliver(site, ("a", SECOND), folder=away)
    assert caught.value.refused


def test_ingest_processes_agree_on_devices_and_honour_a_rotation(tmp_path, nats_url, monkeypatch):
    monkeypatch.setattr("dpfilter.server.deployment.tokens.SPREAD", 0)
    with Site(tmp_path, log=nats_url) as site:
        admin(site, "ingest-folder", tmp_path / "ingest")
        assert not (tmp_path / "ingest" / "gateway.token").exists()
        other, old = start_ingest(site, Folder(tmp_path / "ingest")), site.folder.gateway_token
        with site.folder.channel(other.listen) as channel:
            request = gateway_pb2.DeliverRequest(packets=[FIRST] * 2, devices=[b"a", b"b"])
            racing = [
                method(each, "Gateway.Deliver").future(request, 30, bearer(old))
                for each in (channel, site.channel)
            ]
            assert [list(each.result().outcomes) for each in racing] == [[PacketOutcome.STORED] * 2] * 2
            admin(site, "rotate-gateway-token")
            admin(site, "suspend", "b")
            with refused("UNAUTHENTICATED"):
                call(channel, old, "a")
            assert call(channel, site.folder.gateway_token, "a", "b") == [
                PacketOutcome.STORED,
                PacketOutcome.SUSPENDED,
            ]
        site.close(START)
        assert site.estimate().reports == 2 == other.enrolment.active


def test_a_folder_of_release_1_gets_a_token_on_demand_while_it_is_served(tmp_path):
    site = Site(tmp_path)
    file = site.folder.settings_file
    file.write_text(re.sub("gateway_sha256.*\n", "", file.read_text()).replace("format = 2", "format = 1"))
    site.folder.gateway_token_file.unlink()
    site.folder = Folder(site.folder.path)
    with site:
        with refused("UNAUTHENTICATED"):
            call(site.channel, "", "a")
        assert deliver(site, ("a", FIRST)) == ["stored"]
        token = site.folder.gateway_token
        assert deliver(site, ("a", SECOND)) == ["stored"] and site.folder.gateway_token == token
    assert tomllib.loads(file.read_text())["format"] == 2


def test_with_tickets_only_the_labels_enrol_and_a_new_ticket_is_a_new_participant(tmp_path, log_url):
    with Site(tmp_path, grouped(), log_url, tickets=True) as site:
        tickets = issue(site, "label,group\na,north\nb,\nused,\ngone,\n")
        site.client(ticket=tickets["used"])
        admin(site, "cancel", "gone")
        sent = [(device, FIRST, "south") for device in ("a", "a", "b", "used", "gone", "stranger")]
        assert deliver(site, *sent) == ["stored"] * 3 + ["no_ticket"] * 3
        with refused("PERMISSION_DENIED", "another device has used"):
            site.client(ticket=tickets["a"])
        admin(site, "replace", "a")
        site.restart()
        assert deliver(site, ("a", FIRST), ("b", FIRST)) == ["stored"] * 2
        assert listed(site, "label", "group", "state")[1:4] == [
            ("a", "north", "revoked"),
            ("b", "south", "enrolled"),
            ("a", "north", "enrolled"),
        ]
        site.close(START)
        assert site.estimate().reports == 2
        admin(site, "erase", "a")
        assert deliver(site, ("a", SECOND)) == ["no_ticket"] and len(site.export("--reports")) == 1


def test_a_device_from_before_tickets_goes_on_and_is_erased_by_its_id(site):
    assert deliver(site, ("a", FIRST), ("b", FIRST)) == ["stored"] * 2
    file = site.folder.settings_file
    file.write_text(file.read_text().replace("tickets = false", "tickets = true"))
    site.folder = Folder(site.folder.path)
    site.restart()
    issue(site, "label\na\n")
    assert deliver(site, *((device, SECOND) for device in "abc")) == ["stored", "stored", "no_ticket"]
    assert site.daemon.enrolment.active == 2
    admin(site, "erase", "a")
    assert len(site.export("--reports")) == 2 and deliver(site, ("a", SECOND)) == ["revoked"]


def test_a_restored_copy_bars_an_id_that_enrolled_after_the_backup(site):
    deliver(site, ("a", FIRST))
    admin(site, "backup", site.root / "copy")
    site.folder = Folder(site.root / "copy")
    site.restart()
    admin(site, "revoke", "later")
    assert deliver(site, ("later", SECOND), ("a", SECOND)) == ["revoked", "stored"]
    assert site.daemon.enrolment.active == 1
    (table := site.root / "ids.csv").write_text("label\nlater\na\nnever\n")
    states = [row["state"] for row in rows_of(admin(site, "list", "--devices", table))]
    assert states == ["revoked", "enrolled", "unknown"]


def test_a_ticket_for_a_device_from_before_tickets_is_no_second_way_in(site):
    ids = "revoked", "erased", "left", "replaced"
    assert deliver(site, *((device, FIRST) for device in ids)) == ["stored"] * 4
    file = site.folder.settings_file
    file.write_text(file.read_text().replace("tickets = false", "tickets = true"))
    site.folder = Folder(site.folder.path)
    site.restart()
    issue(site, "\n".join(["label", *ids, ""]))
    admin(site, "revoke", "revoked")
    admin(site, "erase", rows_of(admin(site, "list", "--device", "erased"))[0]["participant"])
    deliver(site, ("left", leaving(level(), START)))
    admin(site, "replace", "replaced")
    assert deliver(site, *((device, SECOND) for device in ids)) == ["revoked", "revoked", "left", "stored"]
    assert listed(site, "label", "state") == [
        ("revoked", "revoked"),
        ("", "erased"),
        ("left", "left"),
        ("replaced", "revoked"),
        ("replaced", "enrolled"),
    ]


def test_a_backup_leaves_out_deferred_packets_and_an_erasure_by_pseudonym_names_them(site, capsys):
    deliver(site, ("meter-17", FIRST))
    with closing(Deferred(site.folder.deferred_file)) as deferred:
        deferred.add([Delivery("meter-17", SECOND)], 0)
    admin(site, "backup", copy := site.root / "copy")
    assert not [path for path in copy.rglob("*") if path.is_file() and b"meter-17" in path.read_bytes()]
    admin(site, "erase", *listed(site, "participant")[0])
    assert "deferred.db may hold" in capsys.readouterr().err


def test_an_erasure_by_id_leaves_no_deferred_packet_for_a_new_ticket_to_revive(tmp_path):
    with Site(tmp_path, tickets=True) as site, closing(Deferred(site.folder.deferred_file)) as deferred:
        issue(site, "meter-17\n")
        deliver(site, ("meter-17", FIRST))
        deferred.add([Delivery("meter-17", SECOND), other := Delivery("meter-18", SECOND)], 0)
        admin(site, "erase", " meter-17")  # labels are trimmed
        assert deferred.due(1) == [other]
        assert b"meter-17" not in site.folder.deferred_file.read_bytes()
