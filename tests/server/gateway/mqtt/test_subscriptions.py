"""A gateway that starts again with another filter."""

import pytest

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.embedded import embedded
from rigs.gateway import packet
from rigs.mosquitto import FILTER, Mosquitto, bridge_to
from rigs.processes import eventually
from rigs.site import START, level

pytestmark = pytest.mark.usefixtures("quick_stops")


@pytest.mark.parametrize("old", [FILTER, f"$share/all/{FILTER}"])
def test_the_old_subscription_is_removed(broker, site, old):
    with embedded() as first:
        first.start(bridge_to(broker, site.folder, old))
    bridge = site.servers.start(bridge_to(broker, site.folder, "groups/+"))
    broker.publish([(topic, packet(site.study, START)) for topic in ("meters/a/report", "groups/b")])
    eventually(lambda: bridge.counts["stored"])
    assert bridge.counts == {"received": 1, "stored": 1}


def test_a_gateway_that_shares_the_folder_keeps_its_own_subscription(broker, site):
    with (broker.folder / "acl").open("a") as acl:
        acl.write("user gateway-2\ntopic read groups/#\n")
    broker.terminate()
    broker.start()
    other = site.servers.start(bridge_to(broker, site.folder, "groups/+", login="gateway-2"))
    for _ in range(2):
        with embedded() as servers:
            servers.start(bridge_to(broker, site.folder))
    broker.publish([("groups/b", packet(site.study, START))])
    eventually(lambda: other.counts["stored"])
    assert "Received UNSUBSCRIBE from gateway\n" in broker.stderr.read_text()


def test_a_damaged_note_of_a_filter_is_named_and_stops_nothing(tmp_path, caplog):
    folder = Folder.create(tmp_path / "aggregator", level(), ["127.0.0.1:0"])
    (folder.path / "subscriptions").mkdir()
    (folder.path / "subscriptions" / "cut.toml").write_text('format = 1\nfilter = "met')
    with Mosquitto(tmp_path / "broker") as broker, embedded() as servers:
        servers.start(bridge_to(broker, folder))
    assert any("cut.toml" in record.fields.get("error", "") for record in caplog.records)
