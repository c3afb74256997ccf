"""The estimates as gauges, scraped by a real Prometheus with the configuration that the manual gives."""

import json
import re
import shutil
from contextlib import suppress
from urllib.parse import urlencode

import pytest
from prometheus_client.parser import text_string_to_metric_families

from dpfilter.server.rpc.serving import free_address
from dpfilter.server.web.running import Daemon
from rigs.feeders import FEEDERS, LAST, MEMBERS
from rigs.processes import Server, eventually
from rigs.site import START, http_get
from support import ROOT

MANUAL = (ROOT / "docs" / "guides" / "monitoring.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)


class Prometheus(Server):
    def __init__(self, folder, configuration):
        (folder / "prometheus.yml").write_text(configuration)
        self.address = free_address("127.0.0.1:0")
        flags = f"--config.file={folder / 'prometheus.yml'}", f"--storage.tsdb.path={folder / 'data'}"
        super().__init__(
            folder / "stderr", *flags, f"--web.listen-address={self.address}", command=["prometheus"]
        )

    def wait_ready(self):
        def ready():
            assert self.process.poll() is None, self.stderr.read_text()
            with suppress(OSError):
                return http_get(self.address, "/-/ready")[0] == 200

        eventually(ready, 90)
        return self

    def query(self, expression, label="name"):
        status, text = http_get(self.address, f"/api/v1/query?{urlencode({'query': expression})}")
        assert status == 200, text
        return {
            row["metric"].get(label): float(row["value"][1]) for row in json.loads(text)["data"]["result"]
        }


@pytest.mark.skipif(not shutil.which("prometheus"), reason="Prometheus is not installed")
def test_prometheus_scrapes_every_group(feeders, tmp_path, monkeypatch):
    (configuration,), believed = blocks("yaml"), blocks("promql")[0]
    for old, new in (
        ("127.0.0.1:7471", feeders.daemon.http),
        ("/etc/prometheus/dpfilter.token", str(feeders.folder.path / "reader.token")),
        ("scrape_interval: 15s", "scrape_interval: 1s"),
    ):
        assert old in configuration
        configuration = configuration.replace(old, new)
    served = json.loads(feeders.get("/groups.json", feeders.folder.operator_token)[1])
    with Prometheus(tmp_path, configuration) as prometheus:
        eventually(lambda: list(prometheus.query("up", "job").values()) == [1, 1], 90)
        assert prometheus.query("dpfilter_published_step") == {None: LAST}
        assert prometheus.query("dpfilter_estimate") == {"level": feeders.estimate().value[0]}
        sizes = {group: MEMBERS.get(group, [0])[0] for group in FEEDERS}
        assert prometheus.query("dpfilter_group_participants", "group") == sizes
        assert prometheus.query("dpfilter_group_reports", "group") == sizes
        for suffix, side in ("", 0), ("_lower", -1), ("_upper", 1):
            edges = {
                row["group"]: row["value"][0] + side * 1.959964 * row["std"][0]
                for row in served["groups"]
                if row["participants"]
            }
            assert prometheus.query(f"dpfilter_group_estimate{suffix}", "group") == pytest.approx(edges)
        for expression in blocks("promql"):
            assert prometheus.query(expression, "group").keys() == MEMBERS.keys()
        monkeypatch.setattr(Daemon, "lag", 61.0)
        eventually(lambda: not prometheus.query(believed, "group"), 90)


def gauges(site, path="/metrics/estimates"):
    families = text_string_to_metric_families(site.get(path, site.folder.operator_token)[1])
    return {sample.name.removeprefix("dpfilter_"): sample for each in families for sample in each.samples}


def test_the_open_metrics_hold_no_estimate_and_no_group(feeders):
    found = gauges(feeders, "/metrics")
    assert "participants" in found and found.keys().isdisjoint(gauges(feeders))
    assert not any({"group", "name"} & sample.labels.keys() for sample in found.values())


def test_an_untrusted_estimate_says_so_and_an_unknown_one_is_absent(site):
    assert gauges(site).keys() == {"study_info"}
    site.close(START)
    assert "estimate" not in gauges(site) and gauges(site)["estimate_participants"].value == 0
    clients = [site.client() for _ in range(8)]
    clients[0].send({START + 1: 1.0})
    site.close(START + 1)
    assert [gauges(site)[f"estimate_{name}"].value for name in ("trusted", "time_seconds")] == [1, START + 1]
    for client in clients:
        client.send({step: 4.0 * (-1) ** step for step in range(START + 2, START + 60)})
    site.close(START + 59)
    assert gauges(site)["estimate_trusted"].value == 0
