"""Damage to a log is named and never served, and a checkpoint is rebuilt."""

import asyncio
import io
import random
import shutil
import sqlite3
from contextlib import ExitStack, closing, redirect_stderr, redirect_stdout

import nats
import pytest

from compatibility.record import LAST, resume
from dpfilter.cli.main import main, make_parser
from dpfilter.server.archive.snapshots import decode_snapshot
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.log import Kind
from dpfilter_sdk import DpfilterError
from rigs.grouped import fleet_at, tuning
from rigs.masked import Helper, proof_of
from rigs.processes import eventually
from rigs.site import START, Site, admin, level, refused
from support import ROOT

pytestmark = pytest.mark.usefixtures("quick_stops")
VIEWS = [["--groups", "--details"], ["--reports", "--details"], ["--recompute", "--details"]]
READ_BY = {Kind.ESTIMATES: 0, Kind.GROUPS: 0, Kind.REPORTS: 1, Kind.ARCHIVE: 1, Kind.CLOSE: 1, Kind.SUMS: 2}


def run(*words):
    """A command's status, output and messages. A traceback fails the test."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        return main(list(map(str, words))), out.getvalue(), err.getvalue()


def names_damage(result):
    lines = [line for line in result[2].splitlines() if not line.startswith("warning: ")]
    return result[0] == 2 and len(lines) == 1 and "is damaged" in lines[0]


def flipped(data, bit):
    return data[: bit // 8] + bytes([data[bit // 8] ^ 1 << bit % 8]) + data[bit // 8 + 1 :]


def query(folder, text, *values):
    with closing(sqlite3.connect(folder.log_file)) as db, db:
        return db.execute(text, values).fetchall()


def flip_last(folder, kind, byte=-3):
    ((position, data),) = query(folder, "SELECT max(position), data FROM entries WHERE kind = ?", kind)
    query(
        folder,
        "UPDATE entries SET data = ? WHERE position = ?",
        flipped(data, byte % len(data) * 8),
        position,
    )
    return position


def fails_to_serve(site):
    """The error with which the daemon refuses to start, or stops."""
    with pytest.raises(DpfilterError) as caught, site:
        site.servers.call(asyncio.sleep(20))
    return str(caught.value)


def old_copy(kind, root):
    return shutil.copytree(ROOT / "tests" / "compatibility" / "format-2" / kind, root / "copy")


@pytest.fixture(scope="module")
def every_kind(tmp_path_factory):
    """A backup with entries of each kind, all written by this release."""
    root = tmp_path_factory.mktemp("kinds")
    with (
        Helper(root, tuning("a", "b"), proofs=True) as helper,
        Site(root, helper.study, helper_token=helper.token, pack_after=0.02) as site,
    ):
        keys = [bytes([i]) * 32 for i in range(3)]
        clients = [site.client(sealed_key=helper.seal(k), group=g) for k, g in zip(keys, "aab", strict=True)]
        for step in range(START, START + 3):
            for client, key in zip(clients, keys, strict=True):
                proof = (
                    b"?" if (client, step) == (clients[0], START) else proof_of(site.study, key, step, [1.0])
                )
                client.send({step: 0.0}, values=[], proofs=[proof])
            if step < START + 2:
                site.close(step)
                eventually(lambda: not site.servers.call(site.daemon.log.last(Kind.REPORTS)))
        admin(site, "backup", root / "backup")
    return Folder(root / "backup")


def test_one_flipped_bit_is_named_or_changes_nothing(every_kind, tmp_path, monkeypatch):
    """The bits are flipped in the file: in the rows' bytes, checksums, kinds, positions and types."""
    parser = make_parser(["admin", "export"])  # once, since it takes longer than the commands
    monkeypatch.setattr("dpfilter.cli.main.make_parser", lambda _: parser)
    folder, rng = Folder(shutil.copytree(every_kind.path, tmp_path / "copy")), random.Random(1)
    rows = query(folder, "SELECT kind, data FROM entries")
    assert {kind for kind, _ in rows} == set(Kind)
    whole, before = folder.log_file.read_bytes(), [run("export", folder.path, *view) for view in VIEWS]
    assert all(status == 0 and len(out.splitlines()) > 2 for status, out, _ in before)
    named = set()
    for turn in range(200):
        kind = turn % len(Kind) + 1
        data = rng.choice([data for each, data in rows if each == kind])
        if turn % 3 and len(data) > 1000:  # its rest is in other pages
            start = rng.randrange(len(data) - 32)
            start, size = whole.find(data[start : start + 32]), 32
        else:
            start, size = whole.find(bytes([kind])[: kind > 1] + data[:64]), min(len(data), 400) + 5
        if not turn % 3 or start < 0:
            start, size = whole.index(bytes([kind])[: kind > 1] + data[:64]) - 8, 9
        for suffix in ("-wal", "-shm"):
            (folder.path / f"log.db{suffix}").unlink(missing_ok=True)
        folder.log_file.write_bytes(flipped(whole, 8 * start + rng.randrange(8 * size)))
        view = READ_BY.get(kind, turn // len(Kind) % 2)
        result, good = run("export", folder.path, *VIEWS[view]), before[view]
        assert result == good or (names_damage(result) and good[1].startswith(result[1]))
        checked = run("admin", "check", folder.path)
        assert names_damage(checked) or checked[0] == result[0] == 0
        named |= {kind} if checked[0] else set()
    assert named == set(Kind)


@pytest.mark.parametrize("kind", Kind)
def test_a_backup_of_a_damaged_log_is_refused(every_kind, tmp_path, kind):
    folder = Folder(shutil.copytree(every_kind.path, tmp_path / "copy"))
    position = flip_last(folder, kind)
    result = run("admin", "backup", folder.path, tmp_path / "backup")
    assert names_damage(result) and f"entry {position} of the log ({kind.name.lower()})" in result[2]
    assert not list(tmp_path.glob("backup/*"))


def test_no_flip_in_the_index_hides_an_entry(every_kind, tmp_path):
    folder = Folder(shutil.copytree(every_kind.path, tmp_path / "copy"))
    ((position,),) = query(folder, "SELECT max(position) FROM entries WHERE kind = ?", Kind.ESTIMATES)
    whole = folder.log_file.read_bytes()
    start = whole.index(bytes([4, 1, 1, 1, Kind.ESTIMATES, position, position])) + 4
    for bit in range(24):
        folder.log_file.write_bytes(flipped(whole, 8 * start + bit))
        assert names_damage(run("export", folder.path))


@pytest.mark.parametrize("kind", [Kind.CONTROL, Kind.CLOSE, Kind.ESTIMATES])
def test_the_daemon_stops_and_says_what_to_restore(tmp_path, kind):
    with Site(tmp_path) as site:
        site.client().send({START: 1.0})
        site.close(START)
    position = flip_last(site.folder, kind)
    said = fails_to_serve(site)
    assert f"entry {position} of the log ({kind.name.lower()}) is damaged; restore" in said


def test_readers_of_a_running_daemon_get_no_damaged_estimate(site):
    site.client().send({START: 1.0, START + 1: 1.0})
    site.close(START)
    site.close(START + 1)
    ((position, data),) = query(site.folder, "SELECT min(position), data FROM entries WHERE kind = 4")
    query(site.folder, "UPDATE entries SET data = ? WHERE position = ?", flipped(data, 8 * 48), position)
    with refused("UNAVAILABLE", "is damaged"):
        site.estimate(START)
    assert site.get("/estimates.json", site.folder.operator_token)[0] == 503


async def republish(folder, subject, change):
    """Put the last message of a subject there again, changed. Returns its position."""
    name, client = folder.settings.nats.stream, await nats.connect(folder.log_url)
    stream = client.jetstream()
    message = await stream.get_msg(name, subject=f"{name}.{subject}")
    headers = {key: value for key, value in (message.headers or {}).items() if not key.startswith("Nats-")}
    subject, data, headers = change(subject, message.data, headers)
    await stream.delete_msg(name, message.seq)
    position = (await stream.publish(f"{name}.{subject}", data, headers=headers or None)).seq
    await client.close()
    return position


CHANGES = {
    "bytes": lambda subject, data, headers: (subject, flipped(data, 8 * 48), headers),
    "kind": lambda subject, data, headers: ("journal.reports", data, headers),
    "name": lambda subject, data, headers: (subject, data, {"B": headers.get("C", "")}),
    "checksum": lambda subject, data, headers: (subject, data, {"C": "p" + headers.get("C", "")[1:]}),
}


@pytest.mark.parametrize("what", CHANGES)
def test_damage_in_a_stream_is_named(tmp_path, nats_url, what):
    with Site(tmp_path, log=nats_url) as site:
        site.client().send({START: 1.0})
        site.close(START)
    position = asyncio.run(republish(site.folder, "derived.estimates", CHANGES[what]))
    path = site.folder.path
    for words in (["export", path, *["--reports"] * (what == "kind")], ["admin", "check", path]):
        assert names_damage(result := run(*words)) and f"entry {position} " in result[2]
    assert names_damage(run("admin", "backup", path, tmp_path / "backup"))


@pytest.mark.parametrize(("masked", "on_nats"), [(False, False), (False, True), (True, False)])
def test_a_damaged_checkpoint_is_rebuilt_as_it_was(tmp_path, masked, on_nats, nats_url):
    def state():
        eventually(lambda: (machine := site.daemon.estimator.machine) and machine.done == START + 5)
        facts, arrays = decode_snapshot(site.daemon.estimator.machine.snapshot())
        return facts, {name: array.tobytes() for name, array in arrays.items()}

    with fleet_at(
        tmp_path, tuning("a", "b"), nats_url if on_nats else None, masked, pack_after=0.02
    ) as fleet:
        site = fleet.site
        fleet.join(*"aabb")
        fleet.run(range(START, START + 3), silent=[3])
        fleet.devices[3].report([1.0], START + 1.5)  # late
        assert fleet.devices.pop(0).leave(30)
        admin(site, "revoke", fleet.devices.pop(0).status.participant)
        fleet.run(range(START + 3, START + 6))
        eventually(lambda: not site.servers.call(site.daemon.log.last(Kind.REPORTS)))
        before, published = state(), site.export("--groups", "--details")
        site.__exit__()
        if on_nats:
            asyncio.run(republish(site.folder, "derived.checkpoint", CHANGES["bytes"]))
        else:
            flip_last(site.folder, Kind.CHECKPOINT, 29)  # in the position that it covers
        assert "`dpfilter serve` rebuilds" in run("admin", "list", site.folder.path)[2]
        site.__enter__()
        assert state() == before
        admin(site, "check")
        fleet.run([START + 6])
        rows = site.export("--groups", "--details")
        assert rows[: len(published)] == published and rows[-1]["participants"] == "2"


def test_entries_of_release_2_are_read_beside_new_ones_and_their_checkpoint_is_rebuilt(tmp_path):
    root = old_copy("shared", tmp_path)
    folder = Folder(root / "aggregator")
    admin_check = "admin", "check", folder.path
    assert run(*admin_check)[0] == 0
    flip_last(folder, Kind.CHECKPOINT, 200)
    assert names_damage(run(*admin_check))
    with ExitStack() as stack:
        site, _ = resume(root, stack)
        assert site.export()[-1]["step"] == str(LAST) and site.export("--recompute") == site.export()
    assert query(folder, "SELECT DISTINCT length(checksum) FROM entries ORDER BY 1") == [(None,), (4,)]
    assert run(*admin_check)[0] == 0


@pytest.mark.parametrize("old", [b'{"type"', b'"digest"'])
def test_a_control_entry_of_release_2_that_cannot_be_read_is_named(tmp_path, old):
    folder = Folder(old_copy("shared", tmp_path) / "aggregator")
    rows = query(folder, "SELECT position, data FROM entries WHERE kind = 1")
    position, data = next(row for row in rows if b'"enrol"' in row[1])
    query(
        folder,
        "UPDATE entries SET data = ? WHERE position = ?",
        data.replace(old, flipped(old, 16)),
        position,
    )
    assert names_damage(run("admin", "backup", folder.path, tmp_path / "backup"))
    assert names_damage(run("admin", "list", folder.path))


def test_a_damaged_head_does_not_make_a_pack_expire(tmp_path):
    with Site(tmp_path, level(), pack_after=0.02, retention_days=500 / 86_400) as site:
        client = site.client()
        for step in (START + 600, START + 601):
            site.close(step - 1)
            client.send({step: 1.0})
            site.close(step)
            eventually(lambda: not site.servers.call(site.daemon.log.last(Kind.REPORTS)))
    ((position, data),) = query(site.folder, "SELECT min(position), data FROM entries WHERE kind = 6")
    query(site.folder, "UPDATE entries SET data = ? WHERE position = ?", flipped(data, 8 * 16 + 10), position)
    assert f"entry {position} of the log (archive) is damaged" in fails_to_serve(site)


@pytest.mark.parametrize("how", ["truncated", "removed", "rows", "stream", "url"])
def test_an_emptied_log_is_refused(tmp_path, how, nats_url):
    async def purge():
        client = await nats.connect(nats_url)
        await client.jetstream().purge_stream(site.folder.settings.nats.stream)
        await client.close()

    with Site(tmp_path, log=nats_url if how in ("stream", "url") else None) as site:
        admin(site, "revoke", site.client().id)
    site.log = None
    {
        "truncated": lambda: site.folder.log_file.write_bytes(b""),
        "removed": site.folder.log_file.unlink,
        "rows": lambda: query(site.folder, "DELETE FROM entries"),
        "stream": lambda: asyncio.run(purge()),
        "url": lambda: site.folder.url_file.write_text(""),
    }[how]()
    for _ in range(2):  # the refusal leaves nothing that lets the next start through
        with pytest.raises(DpfilterError, match=r"was emptied|is empty"), site:
            pass
    assert run("admin", "backup", site.folder.path, tmp_path / "backup")[0] == 2
