"""What an operator does to a running aggregator."""

import socket
import ssl
import struct

import numpy as np
import pytest

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.log.control import Erased
from dpfilter.server.registry.registry import Registry
from dpfilter_sdk._proto import admin_pb2, gateway_pb2
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.transport.channel import bearer, method
from dpfilter_sdk.transport.invite import Invite
from rigs.site import START, Client, Site, admin, command, level, refused


def test_rotating_the_invite_keeps_the_fleet(either_site):
    site, old = either_site, Invite.load(either_site.folder.invite_file).token
    member = site.client()
    admin(site, "rotate-invite")
    site.restart(member)
    with refused("UNAUTHENTICATED"):
        Client(site.channel, site.study, old)
    assert Client(site.channel, site.study, old, credential=member.credential).id == member.id
    assert member.send({START: 1.0}) == site.client().send({START: 1.0}) == ["stored"]


def accepted(site, *tokens):
    return [site.get("/study.json", token)[0] == 200 for token in tokens]


def test_a_new_operators_token_takes_effect_at_once(either_site):
    site, old = either_site, either_site.folder.operator_token
    site.close(START)
    watching = method(site.channel, "Aggregator.WatchEstimates")(pb.WatchEstimatesRequest(), 60, bearer(old))
    assert next(watching).step == START
    site.folder.token_file.unlink()  # a token that is lost can be replaced too
    admin(site, "rotate-token")
    assert accepted(site, old, site.folder.operator_token) == [False, True]
    admin(site, "rotate-invite")
    with refused("UNAUTHENTICATED"):
        method(site.channel, "Admin.Revoke")(admin_pb2.RevokeRequest(participant=1), 30, bearer(old))
    site.close(START + 1)
    with refused("UNAUTHENTICATED"):
        next(watching)


def test_the_readers_token_reads_estimates_changes_nothing_and_can_be_replaced(either_site):
    site, file = either_site, either_site.folder.token_file_of("reader")
    old, who = file.read_text().strip(), site.client().id
    site.close(START)
    assert (
        method(site.channel, "Aggregator.GetEstimate")(pb.GetEstimateRequest(), 30, bearer(old)).step == START
    )
    for name, request in {
        "Admin.Revoke": admin_pb2.RevokeRequest(participant=who, erase=True),
        "Aggregator.Enrol": pb.EnrolRequest(),
        "Gateway.Deliver": gateway_pb2.DeliverRequest(),
    }.items():
        with refused("UNAUTHENTICATED"):
            method(site.channel, name)(request, 30, bearer(old))
    admin(site, "rotate-reader-token")
    assert accepted(site, old, file.read_text().strip(), site.folder.operator_token) == [False, True, True]


def test_a_new_token_reaches_other_folders_and_outlasts_moves_of_the_log(tmp_path, nats_url):
    with Site(tmp_path, log=nats_url) as site:
        main, tokens = site.folder, [site.folder.operator_token]
        admin(site, "ingest-folder", tmp_path / "edge")
        site.folder = Folder(tmp_path / "edge")
        site.folder.certificates.ca.write_text(main.certificates.trusted())
        site.restart()
        command("admin", "rotate-token", main.path)
        tokens.append(main.operator_token)
        assert accepted(site, *tokens) == [False, True]

        command("admin", "backup", main.path, tmp_path / "copy")
        site.folder, site.log = Folder(tmp_path / "copy"), None
        site.restart()
        site.__exit__()
        admin(site, "rotate-token")
        settings = site.folder.settings_file
        settings.write_text(settings.read_text().replace('stream = "', 'stream = "second_'))
        admin(site, "migrate", nats_url)
        site.folder = Folder(tmp_path / "copy")
        site.restart()
        assert accepted(site, *tokens, site.folder.operator_token) == [False, False, True]


def test_a_missing_token_or_stream_is_named_with_the_next_step(tmp_path, nats_url, capsys):
    site = Site(tmp_path)
    site.folder.token_file.unlink()
    admin(site, "rotate-invite", status=2)
    assert "run `dpfilter admin rotate-token`" in capsys.readouterr().err
    site.folder.url_file.write_text(nats_url)
    admin(site, "list", status=2)
    assert f"no stream {site.folder.settings.nats.stream}; check the URL" in capsys.readouterr().err


def test_a_new_certificate_needs_no_restart_and_no_new_invite(site):
    context = ssl.create_default_context(cadata=Invite.load(site.folder.invite_file).ca)
    context.set_alpn_protocols(["h2"])

    def serial():
        raw = socket.create_connection(site.daemon.listen.split(":"))
        with context.wrap_socket(raw, server_hostname="127.0.0.1") as connection:
            return connection.getpeercert()["serialNumber"]

    before = serial()
    admin(site, "rotate-certificate")
    assert serial() != before


def test_the_operators_own_certificate_is_used(tmp_path):
    theirs = Site(tmp_path / "theirs").folder.certificates
    with Site(tmp_path, own_certificate=(theirs.server, theirs.server, theirs.ca)) as site:
        assert Invite.load(site.folder.invite_file).ca == theirs.trusted()
        theirs.issue(["127.0.0.1:1"])
        admin(site, "rotate-certificate", "--cert", theirs.server, "--key", theirs.ca_key, status=2)
        admin(site, "rotate-certificate", "--cert", theirs.server, "--key", theirs.server)
        assert site.client().send({START: 1.0}) == ["stored"]


def test_revoking_stops_reports_and_keeps_the_stored_ones(either_site):
    site, bad, good = either_site, either_site.client(), either_site.client()
    for client in (bad, good):
        client.send({START: 1.0, START + 1: 1.0})
    site.close(START)
    admin(site, "revoke", bad.id)
    with refused("PERMISSION_DENIED", "revoked"):
        bad.send({START + 2: 1.0})
    site.close(START + 1)
    assert [row["participants"] for row in site.export()] == ["2", "1"]
    assert len(site.export("--reports")) == 4
    admin(site, "revoke", 12345, status=2)


def test_erasing_removes_the_bytes_and_spares_everybody_else(either_site):
    site, clients = either_site, [either_site.client() for _ in range(8)]
    marker = 0x1122334455667788
    # Sent together, so that several participants share an entry of the log.
    batches = [client.batch({START: 1.0}) for client in clients]
    batches[3].values[0] = marker
    for call in [
        client.call("Report", iter([batch])) for client, batch in zip(clients, batches, strict=True)
    ]:
        assert len(list(call)) == 1
    site.close(START)
    published, reports = site.export(), site.export("--reports", "--details")

    def on_disk():
        return any(
            struct.pack("<q", marker) in path.read_bytes() for path in site.folder.path.glob("log.db*")
        )

    assert site.log or on_disk()
    admin(site, "erase", clients[3].id)
    assert not on_disk()
    site.restart()
    assert site.export("--reports", "--details") == [
        r for r in reports if r["participant"] != str(clients[3].id)
    ]
    assert site.export() == published
    assert site.export("--recompute")[0]["participants"] == "7"


def test_erasing_says_what_remains(tmp_path, nats_url, capsys, monkeypatch):
    record = Registry.record

    async def with_remains(registry, what):
        await record(registry, Erased(what.ids, ["A reader holds it."]) if isinstance(what, Erased) else what)

    monkeypatch.setattr(Registry, "record", with_remains)
    with Site(tmp_path) as site:
        client = site.client()
        client.send({START: 1.0})
    admin(site, "migrate", nats_url)
    capsys.readouterr()
    with site:
        admin(site, "erase", client.id)
    said = capsys.readouterr().err
    assert "A reader holds it." in said and "log.db.moved" in said and "Backups" in said


def test_retuning_changes_later_estimates_and_is_recomputed_alike(site, tmp_path, capsys):
    client, path = site.client(), tmp_path / "new.toml"
    client.send({START: 2.0})
    site.close(START + 1)
    path.write_text(level(("rho = 0.25", "rho = 0.1")).text)
    admin(site, "retune", path, status=2)
    assert "use: models.tank.rho;" in capsys.readouterr().err
    path.write_text(level(('names = ["level"]', 'names = ["height"]')).text)
    admin(site, "retune", path, status=2)
    assert "estimate.names: ['level'], not ['height']" in capsys.readouterr().err
    path.write_text(level(("A = [[0.9]]", "A = [[0.5]]")).text)
    admin(site, "retune", path)
    site.restart(client)
    site.close(START + 4)
    values = np.array([float(row["level"]) for row in site.export()])
    assert values[1] / values[0] == pytest.approx(0.9)
    assert values[4] / values[3] == pytest.approx(0.5)
    assert site.export("--recompute") == site.export()
    assert client.send({START + 5: 1.0}) == ["stored"]


def test_a_live_backup_serves_the_same_fleet(either_site, tmp_path):
    site, client = either_site, either_site.client()
    client.send({START: 1.0, START + 1: 2.0})
    site.close(START)
    admin(site, "backup", site.folder.path / "inside", status=2)
    admin(site, "backup", tmp_path / "copy")
    site.close(START + 1)
    expected = site.export()
    site.folder, site.log = Folder(tmp_path / "copy"), None
    site.restart(client)
    site.close(START + 1)
    assert site.export() == expected
    assert client.send({START + 2: 1.0}) == ["stored"]


def test_migration_to_jetstream_changes_no_estimate(tmp_path, nats_url):
    rng = np.random.default_rng(3)
    script = [
        (rng.integers(5), step + rng.integers(-1, 2), rng.normal()) for step in range(12) for _ in range(4)
    ]

    def play(name, log=None, migrate_at=None):
        with Site(tmp_path / name, log=log) as site:
            clients = [site.client(credential=bytes([i]) * 32) for i in range(5)]
            for i, (who, step, value) in enumerate(script):
                clients[who].send({START + int(step): value})
                if i % 4 == 3:
                    site.close(START + i // 4)
                if i == migrate_at:
                    admin(site, "migrate", nats_url, status=2)  # not while the daemon runs
                    site.__exit__()
                    admin(site, "migrate", nats_url)
                    site.restart(*clients)
                    assert site.daemon.feed._log.shared and not site.folder.log_file.exists()
            return site.export(), site.export("--recompute"), site.export("--reports", "--details")

    assert play("sqlite") == play("jetstream", nats_url) == play("moved", migrate_at=25)


def test_admin_says_when_the_daemon_is_down(tmp_path, capsys):
    site = Site(tmp_path)
    invite = site.folder.invite_file.read_text()
    admin(site, "rotate-invite", status=2)
    assert "must be running" in capsys.readouterr().err
    assert site.folder.invite_file.read_text() == invite
