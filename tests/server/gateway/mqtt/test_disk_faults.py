"""A gateway whose deferred.db cannot be used. `idle` has no ticket, so its packets must be deferred."""

import os
import resource
from contextlib import closing

import pytest

from dpfilter.server.gateway.client import Delivery
from dpfilter.server.gateway.mqtt.deferred import Deferred
from rigs.gateway import packet
from rigs.mosquitto import Mosquitto, acknowledged, bridge_to, reports, sent
from rigs.processes import eventually
from rigs.site import START, Site, level
from rigs.tickets import issue

pytestmark = pytest.mark.usefixtures("quick_stops")
IDLE = "meters/idle/report", packet(level(), START)


@pytest.fixture
def site(tmp_path, broker, monkeypatch):
    monkeypatch.setattr("dpfilter.server.messages._last_warned", {})
    with Site(tmp_path, tickets=True) as started:
        issue(started, "label\n" + "".join(f"m{i}\n" for i in range(50)))
        yield started


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_on_a_full_disk_only_what_must_be_deferred_waits_and_it_outlasts_a_kill(tmp_path, site):
    narrow = Mosquitto(tmp_path / "narrow", log_type="all", max_inflight_messages=5)
    with narrow as broker, broker.gateway(site.folder.path) as gateway:
        resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (4000, 4000))  # less than one page
        broker.publish([IDLE, *reports(site.study, 50)])
        eventually(lambda: len(acknowledged(broker)) == 50 or gateway.process.poll())
        assert acknowledged(broker) == sent(broker)[1:]
        assert len(site.export("--reports")) == 50
        assert "deferred.db cannot be used" in gateway.stderr.read_text()
        gateway.kill()
        issue(site, "idle\n")
        gateway.start()
        eventually(lambda: len(site.export("--reports")) == 51)


@pytest.mark.parametrize("running", [False, True])
def test_a_truncated_file_stops_nobody_and_may_be_deleted(broker, site, caplog, running):
    with closing(Deferred(path := site.folder.deferred_file)) as deferred:
        deferred.add([Delivery("old", bytes([i]) * 500) for i in range(50)], 0)
    if not running:
        os.truncate(path, 5000)
    bridge = site.servers.start(bridge_to(broker, site.folder))
    if running:
        eventually(lambda: bridge.counts["mismatch"] + bridge.counts["malformed"] == 50)
        os.truncate(path, 5000)
    broker.publish([IDLE, *reports(site.study, 3)])
    eventually(lambda: len(acknowledged(broker)) >= 3)
    assert acknowledged(broker) == sent(broker)[1:]
    assert "deferred.db cannot be used" in caplog.text
    path.unlink()
    eventually(lambda: len(acknowledged(broker)) == 4)
    assert IDLE[1] in path.read_bytes()


def test_a_waiting_packet_is_stored_without_the_file_also_after_a_reconnection(broker, site):
    site.folder.deferred_file.write_bytes(b"x" * 5000)
    bridge = site.servers.start(bridge_to(broker, site.folder))
    broker.publish([IDLE])
    eventually(lambda: bridge.counts["no_ticket"] == 1)
    broker.terminate()
    broker.start()
    eventually(lambda: bridge.counts["no_ticket"] == 2)
    issue(site, "idle\n")
    assert eventually(lambda: acknowledged(broker)) == ["1"]
    assert len(site.export("--reports")) == 1
