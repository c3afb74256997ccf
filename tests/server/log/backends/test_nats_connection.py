"""The connection to NATS: outages, logins, TLS, and what a server must offer."""

import asyncio
import json
from contextlib import ExitStack, aclosing

import nats
import pytest

from dpfilter.server.deployment.certificates import Certificates
from dpfilter.server.log import Kind, LogError
from dpfilter.server.log.backends import nats_connection as connection
from dpfilter.server.log.backends.jetstream import JetStreamLog
from dpfilter.server.log.base import NatsSettings
from rigs.processes import NatsNode, eventually, nats_account, nats_cluster, with_login
from rigs.site import START, Site, refused


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(connection, "PAUSE", 0.02)


def on_log(url, work=lambda log: log.append(Kind.REPORTS, b"x"), **settings):
    async def opened():
        async with aclosing(await JetStreamLog.connect(url, NatsSettings("fleet", **settings))) as log:
            return await work(log)

    return asyncio.run(opened())


def until(condition):
    return asyncio.to_thread(eventually, condition)


def test_the_daemon_says_that_its_login_fails_and_recovers_when_it_works(tmp_path):
    with (
        NatsNode(tmp_path / "nats").configure(nats_account()) as node,
        Site(tmp_path, log=with_login(node.url)) as site,
    ):
        client, log = site.client(), site.daemon.feed._log
        assert client.send({START: 1.0}) == ["stored"] and log.trouble is None
        node.configure(nats_account("changed"))
        eventually(lambda: "authorization violation" in (log.trouble or "").lower())
        assert "secret" not in log.trouble
        with refused("UNAVAILABLE"):
            client.send({START + 1: 1.0})
        node.configure(nats_account())
        eventually(lambda: log.trouble is None)
        assert client.send({START + 1: 1.0}) == ["stored"]
        site.close(START + 1)
        assert [site.estimate(step).reports for step in (START, START + 1)] == [1, 1]


def test_what_failed_during_an_outage_is_not_sent_after_it(tmp_path):
    async def work(log):
        await log.append(Kind.CONTROL, b"before")
        node.kill()  # the first append is made before the client has noticed
        for _ in range(2):
            with pytest.raises(LogError):
                await log.append(Kind.CONTROL, b"failed")
        node.start()
        await until(lambda: node.is_current() and not log._connection.trouble)
        await log.append(Kind.CONTROL, b"after")
        return [entry.data async for entry in log.scan(Kind.CONTROL)]

    with NatsNode(tmp_path / "nats") as node:
        assert on_log(node.url, work) == [b"before", b"after"]


def test_a_cluster_needs_a_size_limit_and_its_other_nodes_are_found(tmp_path, caplog):
    async def work(log):
        assert "the stream has no size limit" in caplog.text
        link, lost = log._connection, log._connection.client
        await until(lambda: lost.discovered_servers)
        nodes[0].kill()  # the only one that the URL names
        await until(lambda: not lost.is_connected and not link.trouble)
        return link.client.connected_url.port

    with ExitStack() as stack:
        nodes = [stack.enter_context(node.configure(nats_account())) for node in nats_cluster(tmp_path)]
        eventually(nodes[0].is_current)
        assert f"127.0.0.1:{on_log(with_login(nodes[0].url), work)}" in (nodes[1].address, nodes[2].address)


@pytest.mark.parametrize(
    ("configuration", "named"),
    [
        (nats_account("other"), "Authorization Violation"),
        (nats_account() + "\nmax_payload: 65536", "`max_payload` of 1 MB in NATS, not 65536"),
        (nats_account(more="limits { max_payload: 65536 }"), "`max_payload` of 1 MB in NATS, not 65536"),
        (nats_account(jetstream="{ max_bytes_required: true }"), "`max_bytes_required`.*`max_file`"),
    ],
    ids=["password", "server's payload", "account's payload", "no size to take"],
)
def test_an_obstacle_is_named_at_the_start(tmp_path, configuration, named):
    with NatsNode(tmp_path / "nats").configure(configuration) as node, pytest.raises(LogError, match=named):
        on_log(with_login(node.url))


@pytest.mark.parametrize("limit", ["max_file", "disk_max_stream_bytes"])
def test_an_account_that_requires_a_size_gets_the_one_it_allows(tmp_path, limit):
    async def work(log):
        await log.append(Kind.REPORTS, b"x")
        return (await log._js.stream_info("fleet")).config.max_bytes

    account = nats_account(jetstream=f"{{ max_bytes_required: true, {limit}: 5000000 }}")
    with NatsNode(tmp_path / "nats").configure(account) as node:
        assert on_log(with_login(node.url), work) == 5_000_000


def test_a_stream_that_takes_only_small_messages_is_named(tmp_path):
    async def shrink():
        async with await nats.connect(node.url) as client:
            config = (await client.jetstream().stream_info("fleet")).config
            await client.jetstream().update_stream(config, max_msg_size=1000)

    with NatsNode(tmp_path / "nats") as node:
        on_log(node.url)
        asyncio.run(shrink())
        with pytest.raises(LogError, match="max_msg_size"):
            on_log(node.url)


def refusal_by_mock(scheme, version, **settings):
    """The error on meeting a server without TLS that claims a version, and all that the server received."""
    received = bytearray()

    async def serve(reader, writer):
        writer.write(f"INFO {json.dumps({'version': version, 'max_payload': 1 << 20})}\r\n".encode())
        try:
            async for line in reader:
                received.extend(line)
                if line.startswith(b"PING"):
                    writer.write(b"PONG\r\n")
        except ConnectionError:
            pass
        finally:
            writer.close()

    async def run():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            url = f"{scheme}://fleet:secret@127.0.0.1:{server.sockets[0].getsockname()[1]}"
            with pytest.raises(LogError) as caught:
                await JetStreamLog.connect(url, NatsSettings("fleet", **settings))
            return str(caught.value)

    return asyncio.run(run()), bytes(received)


@pytest.mark.parametrize("version", ["2.11.11", "2.12.4"])
def test_a_server_that_can_fail_to_erase_is_refused(version):
    error, received = refusal_by_mock("nats", version)
    assert f"NATS 2.12.5 or later, not {version}" in error
    assert b"secret" in received and b"PUB" not in received


def test_asking_for_tls_never_ends_in_plain_text(tmp_path, monkeypatch):
    certificates = Certificates(tmp_path)
    certificates.create([])
    nothing_sent = ("cannot use the NATS log: the server does not offer TLS, so nothing was sent to it", b"")
    assert refusal_by_mock("tls", "2.15.0") == nothing_sent
    assert refusal_by_mock("nats", "2.15.0", ca=str(certificates.ca)) == nothing_sent
    monkeypatch.setattr(connection, "client_version", "2.16.0")
    error, received = refusal_by_mock("tls", "2.15.0")
    assert "nats-py 2.17 or later, not 2.16.0" in error and not received


def test_tls_is_used_and_checked_where_it_is_only_offered(tmp_path):
    async def work(log):
        await log.append(Kind.REPORTS, b"x")
        return log._connection.client._transport._io_writer.get_extra_info("cipher")

    certificates = Certificates(tmp_path)
    certificates.create([])
    tls = f'tls {{ cert_file: "{certificates.server}", key_file: "{certificates.server}" }}'
    with NatsNode(tmp_path / "nats", f"{tls}\nallow_non_tls: true") as node:
        url = node.url.replace("nats://", "tls://")
        assert on_log(url, work, ca=str(certificates.ca))
        with pytest.raises(LogError, match="certificate verify failed"):
            on_log(url)
        with pytest.raises(LogError, match="cannot load `ca`"):
            on_log(url, ca=str(tmp_path / "absent.pem"))
