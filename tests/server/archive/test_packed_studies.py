"""A daemon's commands give the same answers whether or not its reports are packed."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import ExitStack, closing

import pytest

from compatibility.record import LAST, resume
from dpfilter.server.archive.checkpoints import save_checkpoint
from dpfilter.server.archive.packing import Archive
from dpfilter.server.estimator import pacing
from dpfilter.server.estimator.state_machine import StateMachine
from dpfilter.server.log import Kind, base, records
from dpfilter.server.log.backends.sqlite import SqliteLog
from dpfilter_sdk import Study
from rigs.grouped import fleet_at, tuning
from rigs.masked import FAULTS, Helper, proof_of
from rigs.processes import eventually
from rigs.site import LEVEL, START, Site, admin, command
from support import ROOT

pytestmark = pytest.mark.usefixtures("quick_stops")
EVENTS = Study.loads(LEVEL[: LEVEL.index("[models")] + "[events]\nmoving_average = 3\n")
VIEWS = [("export", "--reports", "--details"), ("export", "--recompute", "--details"), ("admin", "list")]
TUNING_VIEWS = [("export", "--lag", 2, "--groups"), ("forecast", "--steps", 3)]


def answers(site, views=VIEWS):
    return [
        admin(site, *rest) if name == "admin" else command(name, site.folder.path, *rest)
        for name, *rest in views
    ]


def pack_all(site, *clients):
    """Restart with a setting under which the daemon soon packs all reports from before the last closing."""
    path = site.folder.settings_file
    lines = [line for line in path.read_text().splitlines() if not line.startswith("pack_after")]
    path.write_text("\n".join(["pack_after = 0.02", *lines]))
    del site.folder.settings
    site.restart(*clients)
    eventually(lambda: not site.servers.call(site.daemon.log.last(Kind.REPORTS)))


@pytest.mark.parametrize(("kind", "on_nats"), [("local", True), ("masked", False), ("events", False)])
def test_packing_changes_no_answer(tmp_path, kind, on_nats, nats_url):
    study, views = (EVENTS, VIEWS) if kind == "events" else (tuning("a", "b"), VIEWS + TUNING_VIEWS)
    with fleet_at(tmp_path, study, nats_url if on_nats else None, masked=kind == "masked") as fleet:
        site = fleet.site
        fleet.join(*[None] * 4 if kind == "events" else "aabb")
        fleet.run(range(START, START + 3), silent=[3])
        fleet.devices[3].report([1.0], START + 1.5)  # late
        fleet.devices[0].report([1.0], START + 4.5)
        assert fleet.devices.pop(0).leave(30)
        fleet.devices[0].report([1.0], START + 3.5)
        assert fleet.devices[0].flush(30)
        admin(site, "revoke", fleet.devices.pop(0).status.participant)
        fleet.run(range(START + 5, START + 7))
        before = answers(site, views)
        assert "1" in {row["late"] for row in site.export("--reports", "--details")}
        pack_all(site)
        assert answers(site, views) == before
        assert kind != "masked" or site.export("--recompute", "--details") == site.export("--details")

        who, reports = str(fleet.devices[0].status.participant), site.export("--reports", "--details")
        admin(site, "erase", who)
        kept = [row for row in reports if row["participant"] != who]
        assert site.export("--reports", "--details") == kept != reports


def test_proofs_are_packed_whole_and_a_step_without_a_sum_stays_marked(tmp_path):
    with (
        Helper(tmp_path, tuning(), proofs=True) as helper,
        Site(tmp_path, helper.study, helper_token=helper.token) as site,
    ):
        key = bytes(32)
        client = site.client(sealed_key=helper.seal(key))
        for step, make in enumerate([proof_of, FAULTS["random bytes"], proof_of], START):
            client.send({step: 0.0}, values=[], proofs=[make(helper.study, key, step, [1.0], "tank")])
        discarded = records.encode_sums(START, {})
        site.servers.call(site.daemon.log.append_large(Kind.SUMS, discarded))
        site.close(START + 3)
        before = answers(site)
        pack_all(site)
        assert answers(site) == before
        recomputed = site.export("--recompute", "--details")
        assert recomputed == site.export("--details") and recomputed[0]["trusted"] == "0"


@pytest.mark.parametrize("kind", ["shared", "events", "masked"])
def test_a_folder_of_release_1_is_packed_and_marked(tmp_path, kind):
    root = shutil.copytree(ROOT / "tests" / "compatibility" / "format-1" / kind, tmp_path / "copy")
    with ExitStack() as stack:
        site, _ = resume(root, stack)
        before = answers(site)
        pack_all(site)
        assert answers(site) == before
        assert site.export("--reports")[:-1] == json.loads((root / "expected.json").read_text())["reports"]
        site.close(LAST + 1)
    with closing(sqlite3.connect(site.folder.log_file)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (base.FORMAT,)


def test_a_stream_of_release_1_is_marked_by_the_first_write_and_keeps_its_settings(tmp_path, nats_url):
    async def work():
        def config():
            return log._js.stream_info(site.folder.settings.nats.stream)

        log = await site.folder.open_log(nats_url)
        await log._js.update_stream(
            (await config()).config, metadata={"dpfilter_format": "1"}, max_bytes=9**9
        )
        await log.aclose()
        log, found = await site.folder.open_log(), []
        for job in (log.last(Kind.CLOSE), log.append(Kind.CLOSE, bytes(8))):
            await job
            found.append((await config()).config)
        await log.aclose()
        return [(each.metadata["dpfilter_format"], each.max_bytes) for each in found]

    site = Site(tmp_path)
    assert asyncio.run(work()) == [("1", 9**9), ("3", 9**9)]


def test_an_estimator_that_a_rival_overtook_starts_again_from_its_checkpoint(tmp_path, nats_url, monkeypatch):
    monkeypatch.setattr(pacing, "EVERY", 1e9)
    with Site(tmp_path, log=nats_url) as site:
        client, log, estimator = site.client(), site.daemon.log, site.daemon.estimator
        client.send({START: 1.0})
        site.close(START)
        stalled, rival = estimator.machine, StateMachine(site.study)
        read, going = log.read, asyncio.Event()

        async def stalling(kind, *args, **options):
            if kind is None and not going.is_set():
                waiting.append(True)
                await going.wait()
            return await read(kind, *args, **options)

        async def overtake():
            rival.follow(await read(None, 0), {}, START)
            await save_checkpoint(log, rival.position, rival.snapshot())
            assert await Archive(log, site.daemon.registry).pack(rival.position, 0)
            going.set()

        waiting, log.read = [], stalling
        eventually(lambda: waiting)
        client.send({START + 1: 5.0})
        site.servers.call(overtake())
        site.close(START + 1)
        assert site.estimate(START + 1).reports == 1 and estimator.machine is not stalled


@pytest.mark.parametrize("view", [("forecast", "--steps", 2), ("admin", "list")])
def test_a_reader_whose_checkpoint_is_overtaken_by_packing_takes_the_next(tmp_path, view, monkeypatch):
    monkeypatch.setattr(pacing, "EVERY", 1e9)
    with Site(tmp_path, tuning()) as site:
        client, log, read = site.client(), site.daemon.log, SqliteLog.read
        client.send({START: 1.0, START + 1: 9.0})
        site.close(START + 1)
        expected, packed = answers(site, [view]), []

        async def pack():
            await site.daemon.estimator._save(machine := site.daemon.estimator.machine)
            packed.append(await Archive(log, site.daemon.registry).pack(machine.position, 0))

        async def overtaken(reader, kind, *args, **options):
            if reader is not log and kind in (None, Kind.REPORTS) and not packed:
                site.servers.call(pack())
            return await read(reader, kind, *args, **options)

        monkeypatch.setattr(SqliteLog, "read", overtaken)
        assert answers(site, [view]) == expected and packed == [True]
