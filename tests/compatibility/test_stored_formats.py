"""What each released format wrote still opens, and goes on where it stopped."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

import nats
import pytest

from compatibility.record import FLEETS, KINDS, LAST, fields_of, resume, serve
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.log import LogError
from dpfilter_sdk import AlreadyReportedError, StateError, read_packet
from dpfilter_sdk.study.values import is_self_tuning
from dpfilter_sdk.transport.packet import write_packet
from rigs.gateway import deliver, packets_of
from rigs.processes import NatsNode
from rigs.site import START, admin, refused
from rigs.tickets import issue, listed, rows_of

HERE = Path(__file__).parent
# The end of each kind of entry's subject in a stream, from kind 1 on.
SUBJECTS = [
    *(f"journal.{name}" for name in ("control", "reports", "close")),
    *(f"derived.{name}" for name in ("estimates", "sums", "archive", "checkpoint")),
    *(f"derived.{name}" for name in ("groups", "rejections", "horizon")),
]


def fixtures(*kinds):
    return [f"{path.parent.name}/{kind}" for kind in kinds for path in sorted(HERE.glob(f"*/{kind}"))]


def opened(fixture, tmp_path):
    """A copy of its folders, and what was recorded of them."""
    root = shutil.copytree(HERE / fixture, tmp_path / "copy")
    return root, json.loads((root / "expected.json").read_text())


def query(database, text):
    with closing(sqlite3.connect(database)) as db:
        return db.execute(text).fetchall()


def leeway(study, row):
    """The self-tuning filter has changed since, if by far less than noise that was drawn again would show."""
    return 0.01 * float(row[f"{study.names[0]}_std"]) if is_self_tuning(study) else 1e-6


def check_estimates(site, expected):
    *published, latest = site.export()
    assert published == expected["published"]
    assert [row for row in site.export("--reports") if row["step"] != str(LAST)] == expected["reports"]
    name, then = site.study.names[0], expected["next"]
    assert (latest["step"], latest["participants"]) == (then["step"], then["participants"])
    assert float(latest[f"{name}_std"]) == pytest.approx(
        float(then[f"{name}_std"]), abs=leeway(site.study, then)
    )
    # In a masked study of release 1 both servers draw the last step's noise anew. Later ones must not.
    redrawn = site.study.helper and "packets" not in expected
    assert float(latest[name]) == pytest.approx(
        float(then[name]), abs=10 if redrawn else leeway(site.study, then)
    )


def check_packets(site, expected):
    packets = [bytes.fromhex(each["bytes"]) for each in expected["packets"]]
    assert list(map(fields_of, packets)) == [each["fields"] for each in expected["packets"]]
    assert [write_packet(read_packet(each)) for each in packets] == packets
    outcomes = deliver(site, *(("stranger", each) for each in packets))
    assert outcomes == ["late"] * (len(packets) - 1) + ["stored"]
    assert next(site.daemon.enrolment.devices_named(["stranger"])).gone


@pytest.mark.parametrize("fixture", fixtures(*KINDS))
def test_a_released_deployment_goes_on(fixture, tmp_path):
    root, expected = opened(fixture, tmp_path)
    with ExitStack() as stack:
        site, me = resume(root, stack)
        check_estimates(site, expected)
        with pytest.raises(AlreadyReportedError):
            me.report([1.0], at=LAST * site.study.period)
        me.report([1.0], at=(LAST + 1) * site.study.period)
        assert me.flush(30) and me.status.stored == 5
        if not fixture.startswith("format-1/"):
            check_packets(site, expected)


@pytest.mark.parametrize("fixture", fixtures(*FLEETS))
def test_a_released_fleet_goes_on_with_its_groups_tickets_gateway_and_noise(fixture, tmp_path):
    root, expected = opened(fixture, tmp_path)
    noise = query(root / "meter" / "state.db", "SELECT * FROM lasting")
    with ExitStack() as stack:
        site, _ = resume(root, stack)
        check_estimates(site, expected)
        *published, north, south = site.export("--groups")
        assert published == expected["groups"]
        for row, then in zip((north, south), expected["next_groups"], strict=True):
            assert (row["group"], row["participants"]) == (then["group"], then["participants"])
            for column in ("level", "level_std"):
                assert float(row[column]) == pytest.approx(float(then[column]), abs=leeway(site.study, then))

        tickets, key = expected["tickets"], {"sealed_key": bytes(80)} if site.study.helper else {}
        for label, reason in ("state", "another device has used"), ("cancelled", "was cancelled"):
            with refused("PERMISSION_DENIED", reason):
                site.client(ticket=tickets[label], **key)
        assert site.client(ticket=tickets["spare"], **key).group == "south"

        (packet,) = packets_of(site.study, root / "meter", {LAST + 1: 2.0})
        assert deliver(site, ("meter", packet), folder=root / "gateway") == ["stored"]
        meter = next(site.daemon.enrolment.devices_named(["meter"]))
        assert read_packet(packet).sealed_key == meter.sealed_key
        assert query(root / "meter" / "state.db", "SELECT * FROM lasting") == noise
        if not site.study.helper:
            own = {
                int(row["step"]): row for row in expected["reports"] if row["participant"] == str(meter.id)
            }
            a_cycle_ago = float(own[LAST - 1]["depth"])
            assert read_packet(packet).values[0] == pytest.approx(a_cycle_ago, abs=10 * site.study.sigma())
        issue(site, "stranger\n")
        check_packets(site, expected)


@pytest.mark.parametrize("fixture", fixtures(*FLEETS))
def test_a_released_backup_knows_that_it_is_one_and_who_is_enrolled(fixture, tmp_path):
    root, expected = opened(fixture, tmp_path)
    with ExitStack() as stack:
        site = serve(root, stack)
        assert ("spare", "held") in listed(site, "label", "state")
        admin(site, "release-tickets")
        assert rows_of(admin(site, "list")) == expected["listed"]
    states = {row["label"]: row["state"] for row in expected["listed"]}
    assert [states[label] for label in ("state", "gone", "meter")] == ["enrolled", "left", "suspended"]
    failed = [row["last_rejected_step"] for row in expected["listed"] if row.get("rejected") == "1"]
    assert failed == [str(START)] * bool(site.study.helper)


@pytest.fixture(scope="module")
def nats_url(tmp_path_factory):
    with NatsNode(tmp_path_factory.mktemp("nats") / "single") as node:
        yield node.url


async def move_to_stream(folder, url, version):
    """Lay a log's entries out as its release did on NATS, each at its own position, using only nats-py."""
    name, client = folder.settings.nats.stream, await nats.connect(url)
    stream, metadata = client.jetstream(), {"dpfilter_format": version}
    await stream.add_stream(
        name=name, subjects=[f"{name}.>"], allow_direct=True, allow_rollup_hdrs=True, metadata=metadata
    )
    rows = query(folder.log_file, "SELECT position, kind, data FROM entries")
    entries = {position: (SUBJECTS[kind - 1], data) for position, kind, data in rows}
    for position in range(1, max(entries) + 1):
        subject, data = entries.get(position, ("lease", b""))
        await stream.publish(f"{name}.{subject}", data)
    await client.close()
    folder.log_file.unlink()
    folder.url_file.write_text(url)


@pytest.mark.parametrize("fixture", ["format-1/masked", *fixtures("proved")])
def test_a_released_stream_goes_on(fixture, tmp_path, nats_url):
    root, expected = opened(fixture, tmp_path)
    version = fixture.split("/")[0].rpartition("-")[2]
    asyncio.run(move_to_stream(Folder(root / "aggregator"), nats_url, version))
    with ExitStack() as stack:
        site, _ = resume(root, stack)
        assert site.daemon.log.shared
        check_estimates(site, expected)


def test_a_newer_stream_is_refused(tmp_path, nats_url):
    root, _ = opened("format-1/shared", tmp_path)
    asyncio.run(move_to_stream(Folder(root / "aggregator"), nats_url, "99"))
    with ExitStack() as stack, pytest.raises(LogError, match="has format 99"):
        resume(root, stack)


@pytest.mark.parametrize("database", ["aggregator/log.db", "state/state.db", "helper/helper.db"])
def test_a_newer_format_is_refused(database, tmp_path):
    root, _ = opened("format-1/masked", tmp_path)
    query(root / database, "PRAGMA user_version = 99")
    with ExitStack() as stack, pytest.raises(StateError, match="newer dpfilter"):
        resume(root, stack)
