"""The bridge between a real Mosquitto and a real daemon. The broker's log witnesses acknowledgements."""

import asyncio
import gc
import json
import math
import os
import subprocess
import sys
from contextlib import ExitStack

import paho.mqtt.client as mqtt
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from dpfilter.server.daemon import Options, running
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.embedded import ManualClock, embedded
from dpfilter.server.gateway.mqtt import bridge as bridge_module
from dpfilter.server.gateway.mqtt.broker import tls_context
from dpfilter_sdk import DpfilterError
from rigs.gateway import packet
from rigs.mosquitto import (
    EXAMPLE,
    PASSWORD,
    Mosquitto,
    acknowledged,
    bridge_to,
    reports,
    sent,
    write_client_certificate,
)
from rigs.processes import eventually
from rigs.site import START, Site, admin, export, level
from support import example


def test_bad_messages_are_counted_and_acknowledged_in_order_and_harm_no_other(broker, site, caplog):
    good = packet(site.study, START, 7)
    bridge = site.servers.start(bridge_to(broker, site.folder))
    odd = "=1-1'\"; <b>ü"
    bad = [b"", b"SECRET" * 9, packet(site.study, START + 10**6), packet(site.study, START, check=bytes(8))]
    broker.publish(
        [
            ("meters/a/report", good),
            *[("meters/SECRET/report", each) for each in bad],
            ("meters//report", good),
            (f"meters/{'SECRET' * 999}/report", good),
            (f"meters/{odd}/report", good),
            ("meters/a/report", good),
        ]
    )
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = "note", "\ufeff"  # which paho cannot read
    broker.publish([("meters/b/report", good)], mqtt.MQTTv5, properties=properties)
    broker.publish([("meters/c/report", good)], qos=0)
    expected = {"stored": 5, "malformed": 2, "future": 1, "mismatch": 1, "bad_topic": 2, "qos_0": 1}
    eventually(lambda: bridge.counts == expected | {"received": 11})
    eventually(lambda: len(acknowledged(broker)) == 10)
    assert acknowledged(broker) == sent(broker)
    assert [float(row["depth"]) for row in site.export("--reports")] == [7] * 4
    assert next(site.daemon.enrolment.devices_named([odd]))
    assert "SECRET" not in str([vars(record) for record in caplog.records])


def test_retained_and_huge_messages_are_left_out(tmp_path):
    lax = Mosquitto(tmp_path / "broker", message_size_limit=0, retain_available="true")
    with lax as broker, Site(tmp_path) as site:
        broker.publish(reports(site.study, 1, START - 1), retain=True)
        bridge = site.servers.start(bridge_to(broker, site.folder))
        broker.publish([("meters/big/report", bytes(3 << 20))])
        broker.publish(reports(site.study, 2), retain=True)  # these reach a subscriber as any others do
        eventually(lambda: bridge.counts == {"received": 4, "retained": 1, "too_large": 1, "stored": 2})
        assert [row["step"] for row in site.export("--reports")] == [str(START)] * 2


async def mark_after_a_try(bridge):
    """Let a whole try at the daemon pass. Then send the broker a mark, behind any acknowledgement."""
    tries, deliver = asyncio.Semaphore(0), bridge._daemon.deliver
    bridge._daemon.deliver = lambda deliveries: tries.release() or deliver(deliveries)
    for _ in range(2):
        await asyncio.wait_for(tries.acquire(), 30)
    bridge._connection._client.publish("mark")


def test_without_the_daemon_little_is_held_and_nothing_is_acknowledged(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(bridge_module, "MAX_HELD", 25)
    monkeypatch.setattr(bridge_module, "LONGEST_PAUSE", 0.1)
    folder = Folder.create(tmp_path / "aggregator", level(), ["127.0.0.1:0"])
    with embedded() as servers:
        bridge = servers.start(bridge_to(broker, folder))
        broker.publish(reports(level(), 300))
        eventually(lambda: len(sent(broker)) == 300 and bridge.counts["received"] >= 25)
        servers.call(mark_after_a_try(bridge))
        eventually(lambda: "PUBLISH from gateway" in broker.stderr.read_text("utf-8"))
        assert (bridge.counts, acknowledged(broker)) == ({"received": 25}, [])
        servers.start(running(folder, Options(clock=ManualClock(START + 0.5), leap=math.inf)))
        eventually(lambda: len(acknowledged(broker)) == 300)
        assert len(export(folder, "--reports")) == 300


def test_a_new_session_gets_no_acknowledgement_of_the_old_ones_messages(tmp_path):
    folder = Folder.create(tmp_path / "aggregator", level(), ["127.0.0.1:0"])
    with Mosquitto(tmp_path / "broker", log_type="all", persistence="false") as broker, embedded() as servers:
        bridge, messages = servers.start(bridge_to(broker, folder)), reports(level(), 8)
        broker.publish(messages[:5])
        eventually(lambda: bridge.counts["received"] == 5)
        broker.kill()
        broker.start()
        eventually(lambda: bridge.counts["sessions_lost"])
        broker.publish(messages[5:])
        servers.start(running(folder, Options(clock=ManualClock(START + 0.5), leap=math.inf)))
        eventually(lambda: bridge.counts["stored"] == 8 and len(acknowledged(broker)) >= 3)
        assert acknowledged(broker) == ["1", "2", "3"]


def test_a_suspended_device_holds_up_nobody_and_loses_nothing(broker, site):
    bridge = site.servers.start(bridge_to(broker, site.folder))
    broker.publish(reports(site.study, 2))
    eventually(lambda: bridge.counts["stored"] == 2)
    pseudonym = next(site.daemon.enrolment.devices_named(["m0"])).id
    admin(site, "suspend", pseudonym)
    broker.publish(reports(site.study, 2, START + 1))
    eventually(lambda: len(acknowledged(broker)) == 4)
    assert (bridge.counts["suspended"], len(site.export("--reports"))) == (1, 3)
    admin(site, "resume", pseudonym)
    eventually(lambda: bridge.counts["stored"] == 4)
    assert len(site.export("--reports")) == 4


def test_a_first_wildcard_is_the_group(tmp_path, broker):
    with Site(tmp_path, example("feeders")) as site:
        bridge = site.servers.start(bridge_to(broker, site.folder, "$share/all/groups/+/+"))
        broker.publish([(f"groups/{name}", packet(site.study, START)) for name in ("south/a", "east/b")])
        eventually(lambda: bridge.counts == {"received": 2, "stored": 1, "unknown_group": 1})
        assert next(site.daemon.enrolment.devices_named(["a"])).group == "south"


@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket")  # paho's, after a failed handshake
def test_a_refusal_at_the_start_names_its_cause(tmp_path, broker):
    folder = Folder.create(tmp_path / "aggregator", level(), ["127.0.0.1:0"])
    cases = {
        "refused the login: not authorized": bridge_to(broker, folder, password="wrong"),
        "certificate is not trusted": bridge_to(broker, folder, tls=tls_context(None, None, None)),
    }
    with Mosquitto(tmp_path / "lossy", max_qos=0) as lossy, embedded() as servers:
        for cause, bridge in (cases | {"only QoS 0": bridge_to(lossy, folder)}).items():
            with pytest.raises(DpfilterError, match=cause):
                servers.call(bridge.__aenter__())
    gc.collect()


def test_the_command_logs_in_with_a_certificate_drains_and_resumes(tmp_path):
    certificate, key = tmp_path / "client.pem", tmp_path / "client.key"
    write_client_certificate(certificate, key)
    with ExitStack() as stack:
        strict = Mosquitto(tmp_path / "broker", cafile=certificate, require_certificate="true")
        broker, site = stack.enter_context(strict), stack.enter_context(Site(tmp_path))
        gateway = stack.enter_context(broker.gateway(site.folder.path, "--cert", certificate, "--key", key))
        broker.publish(reports(site.study, 500))
        assert gateway.terminate() == 0
        broker.publish(reports(site.study, 500, START + 1))
        gateway.start()
        eventually(lambda: len(site.export("--reports")) == 1000)
        assert gateway.terminate() == 0
    text = gateway.stderr.read_text()
    lines = [json.loads(line) for line in text.splitlines()]
    assert [line["session"] for line in lines if "session" in line] == ["new", "resumed"]
    ends = [line for line in lines if line["event"] == "counts"]
    assert [line["held"] for line in ends] == [0, 0]
    assert sum(line["counts"].get("stored", 0) for line in ends) >= 1000
    assert "$HOME" not in text + gateway.ready + str(gateway.command)


def test_the_example_device_reports_once_the_gateway_has_a_session(tmp_path, broker):
    folder = Folder.create(tmp_path / "aggregator", example("feeders"), ["127.0.0.1:0"])
    where = "127.0.0.1", str(broker.port), broker.certificates.ca
    app = [
        sys.executable,
        EXAMPLE / "device.py",
        folder.study_file,
        tmp_path / "state",
        *where,
        "meter-1",
        "2",
    ]
    environment = os.environ | {"MQTT_PASSWORD": PASSWORD}
    with subprocess.Popen(app, env=environment, stdout=subprocess.PIPE, text=True) as device:
        eventually(lambda: "Sending PUBACK to meter-1 (m1, rc16)" in broker.stderr.read_text())
        with embedded() as servers:
            bridge = servers.start(bridge_to(broker, folder))
            servers.start(running(folder, Options()))
            assert device.communicate()[0] == "the broker has every report\n"
            eventually(lambda: bridge.counts["stored"] + bridge.counts["late"])
    assert len(export(folder, "--reports")) == 1


def test_the_example_acl_lets_a_device_write_only_its_own_topic(broker, site):
    bridge = site.servers.start(bridge_to(broker, site.folder))
    names = ["meter-2", "meter-1"]
    broker.publish([(f"meters/{name}/report", packet(site.study, START)) for name in names], login="meter-1")
    eventually(lambda: bridge.counts["stored"])
    assert [bool(each) for each in site.daemon.enrolment.devices_named(names)] == [False, True]
