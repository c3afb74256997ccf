"""After an erasure, a report's bytes are on no disk, or the log says where they may be."""

import asyncio
import json
import sqlite3
import struct
from contextlib import aclosing, closing

import pytest

from dpfilter.server.log import Kind, LogError
from dpfilter.server.log.backends import sqlite
from dpfilter.server.log.backends.jetstream import JetStreamLog
from dpfilter.server.log.base import NatsSettings
from rigs.processes import NatsNode, eventually
from rigs.site import START, Site, command


def send_marked(client, step):
    """Send a report whose value is found nowhere else, and return that as the log stores it."""
    value = 0x1BADC0DE5EED0000 + client.id % 2**48
    assert client.send({step: 0.0}, values=[value]) == ["stored"]
    return struct.pack("<q", value)


def holders(root, mark):
    return [path.name for path in root.rglob("*") if path.is_file() and mark in path.read_bytes()]


def erase(site, client):
    """What the log's record of the erasure says may remain."""
    command("admin", "erase", site.folder.path, client.id)
    eventually(lambda: not site.daemon.registry.erasures.pending)
    record = json.loads(site.servers.call(site.daemon.feed._log.last(Kind.CONTROL)).data)
    assert (record["type"], record["ids"]) == ("erased", [client.id])
    return " ".join(record["remains"])


def test_a_reader_of_sqlite_is_named_and_erasing_again_finishes_the_work(site, monkeypatch):
    monkeypatch.setattr(sqlite, "READER_WAIT", 0.2)
    client = site.client()
    mark = send_marked(client, START)
    with closing(sqlite3.connect(site.folder.log_file)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM entries").fetchall()
        assert "log.db-wal" in erase(site, client)
    assert holders(site.folder.path, mark)
    assert erase(site, client) == ""
    assert not holders(site.folder.path, mark)


def test_a_reader_that_soon_finishes_is_waited_for_while_appends_go_on(tmp_path):
    async def work():
        async with aclosing(sqlite.SqliteLog(tmp_path / "log.db")) as log:
            position = await log.append(Kind.REPORTS, b"a marked report")
            with closing(sqlite3.connect(tmp_path / "log.db")) as reader:
                reader.execute("BEGIN")
                reader.execute("SELECT count(*) FROM entries").fetchall()
                await log.delete([position])
                scrubbing = asyncio.create_task(log.scrub())
                for _ in range(5):
                    await log.append(Kind.REPORTS, b"another")
                assert not scrubbing.done()
            assert await scrubbing == []
            assert not holders(tmp_path, b"a marked report")

    asyncio.run(work())


def test_nats_keeps_no_erased_report_in_an_old_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("dpfilter.server.estimator.leader.ERASE_DELAY", 0)
    with NatsNode(tmp_path / "nats") as node, Site(tmp_path, log=node.url) as site:
        clients = [site.client() for _ in range(4)]
        marks = [send_marked(client, START + 1) for client in clients]
        site.close(START)
        site.restart(*clients)  # which leaves a checkpoint, with the open step's reports in it
        for i in range(3):
            assert "expired" in erase(site, clients[i])
            assert [bool(holders(node.folder, mark)) for mark in marks] == [j > i for j in range(4)]
            assert len(site.export("--reports")) == 3 - i


def test_a_stream_that_forbids_deleting_does_not_seem_to_erase(tmp_path):
    async def work():
        async with aclosing(await JetStreamLog.connect(node.url, NatsSettings("fleet"))) as log:
            position = await log.append(Kind.REPORTS, b"x")
            await log._js.update_stream((await log._js.stream_info("fleet")).config, deny_delete=True)
            with pytest.raises(LogError, match="not permitted"):
                await log.delete([position])

    with NatsNode(tmp_path / "nats") as node:
        asyncio.run(work())
