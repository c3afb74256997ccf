"""A log with no room left frees itself once reports expire."""

import asyncio
import os
from contextlib import aclosing, suppress

import grpc
import pytest

from dpfilter.server.deployment.settings import Limits
from dpfilter.server.log import Kind, LogError, LogFull, base
from dpfilter.server.log.backends import jetstream
from dpfilter.server.log.backends.jetstream import JetStreamLog
from dpfilter.server.log.backends.sqlite import SqliteLog
from dpfilter.server.log.base import NatsSettings
from rigs.processes import NatsNode, eventually, nats_account, with_login
from rigs.site import START, Site, level

ROOM = 100_000  # bytes
LIMITS = {
    "server": ("enabled", f"max_file_store: {ROOM}"),
    "account": (f"{{ max_file: {ROOM} }}", ""),
    "stream": (f"{{ max_bytes_required: true, disk_max_stream_bytes: {ROOM} }}", ""),
}


def limited(tmp_path, whose):
    account, store = LIMITS[whose]
    return NatsNode(tmp_path / "nats", nats_account(jetstream=account), store)


@pytest.mark.parametrize("whose", LIMITS)
def test_a_daemon_started_on_a_full_store_recovers_when_reports_expire(tmp_path, whose, monkeypatch):
    monkeypatch.setattr(jetstream, "LEASE", 0.2)  # on a full store it cannot be handed back
    study = level(("period = 1.0", "period = 0.25"))
    settings = {"retention_days": 0.3 / 86_400, "limits": Limits(reports_per_second=1e9)}
    with limited(tmp_path, whose) as node, Site(tmp_path, study, with_login(node.url), **settings) as site:
        client, stored = site.client(), []
        client.send({START: 1.0})
        site.close(START)
        for size in (256, 16, 1):  # old steps, so that all have expired by START + 3
            with suppress(grpc.RpcError):
                while len(stored) < ROOM:
                    stored += client.send(dict.fromkeys(range(START + 2 - size, START + 2), 1.0))
        site.restart(client)
        log = site.daemon.feed._log
        eventually(lambda: "store is full" in (log.trouble or "") and site.daemon.estimator.machine)
        assert len(site.export("--reports")) == 256  # nothing goes before its time
        site.close(START + 4)
        eventually(lambda: log.trouble is None)
        assert client.send({START + 5: 1.0}) == ["stored"]
        site.close(START + 5)
        assert [site.estimate(START + i).reports for i in range(6)] == [1, 1, 0, 0, 0, 1]


@pytest.fixture(params=["sqlite", "jetstream"])
def on_small_log(request, tmp_path):
    async def opened(work, url):
        if url:
            log = await JetStreamLog.connect(url, NatsSettings("fleet"))
        else:
            log = SqliteLog(tmp_path / "log.db")
            log._writer.execute(f"PRAGMA max_page_count = {ROOM // 4096}")
        async with aclosing(log):
            await work(log)

    if request.param == "sqlite":
        yield lambda work: asyncio.run(opened(work, None))
    else:
        with limited(tmp_path, "account") as node:
            yield lambda work: asyncio.run(opened(work, with_login(node.url)))


def test_a_value_that_does_not_fit_leaves_no_parts_and_no_lasting_trouble(on_small_log, monkeypatch):
    monkeypatch.setattr(base, "MAX_ENTRY", ROOM // 4)
    monkeypatch.setattr(base, "REFUSAL_LASTS", 0.5)

    async def work(log):
        with pytest.raises(LogFull):
            await log.append_large(Kind.CHECKPOINT, os.urandom(ROOM))
        assert await log.last(Kind.CHECKPOINT) is None
        with pytest.raises(LogError) as caught:
            await log.append(Kind.REPORTS, bytes(ROOM))
        assert log.full and log.trouble == str(caught.value)
        await asyncio.to_thread(eventually, lambda: not log.full and log.trouble is None)

    on_small_log(work)
