"""Several processes on one JetStream log."""

import asyncio
import math

from dpfilter.server.daemon import Options, running
from dpfilter.server.log.backends.jetstream import JetStreamLog
from dpfilter.server.rpc.serving import free_address
from rigs.processes import eventually
from rigs.site import START, Site, command, refused


def another(site, role):
    options = Options(role, site.log, free_address("127.0.0.1:0"), "", site.clock, math.inf)
    return site.servers.start(running(site.folder, options))


def test_any_ingest_serves_anybody_and_a_retry_counts_once(tmp_path, nats_url):
    with Site(tmp_path, log=nats_url) as site, site.folder.channel(another(site, "ingest").listen) as second:
        client = site.client()
        client.send({START: 1.0})
        client.channel = second
        assert client.send({START: 1.0}) == ["stored"]
        site.close(START + 86_400)  # no message carries an id, so no window of JetStream's plays a part
        eventually(lambda: client.send({START: 1.0}) == ["late"])
        assert site.estimate(START).reports == 1
        assert [row["late"] for row in site.export("--reports", "--details")] == ["0"]

        command("admin", "revoke", site.folder.path, client.id)
        with refused("PERMISSION_DENIED"):
            eventually(lambda: not client.send({START: 1.0}))


def test_two_estimators_that_both_believe_they_lead_publish_each_step_once(tmp_path, nats_url, monkeypatch):
    monkeypatch.setattr(JetStreamLog, "lead", lambda self: asyncio.sleep(0, True))
    with Site(tmp_path, log=nats_url) as site:
        rival, client = another(site, "estimate"), site.client()
        for step in range(START, START + 15):
            client.send({step: 1.0})
            site.close(step)
        eventually(lambda: rival.estimator.machine.done == site.daemon.estimator.machine.done == START + 14)
        assert [int(row["step"]) for row in site.export()] == list(range(START, START + 15))
        assert site.export() == site.export("--recompute")
