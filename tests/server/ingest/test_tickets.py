"""Enrolling by ticket, on both logs."""

import asyncio
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.log import LogError
from dpfilter.server.registry.registry import Registry
from rigs.processes import eventually
from rigs.site import START, Site, admin, refused
from rigs.tickets import client_at, grouped, issue, listed, rows_of, start_ingest


@pytest.fixture
def site(tmp_path, log_url):
    with Site(tmp_path, grouped(), log_url, tickets=True) as running:
        yield running


def meet_before(monkeypatch, kind, count):
    """Let the first writers of a kind of record all pass their checks before any of them writes."""
    record, everybody, arrived = Registry.record, asyncio.Event(), []

    async def waiting(self, what):
        if what.name == kind:
            arrived.append(self)
            if len(arrived) == count:
                everybody.set()
            await everybody.wait()
        await record(self, what)

    monkeypatch.setattr(Registry, "record", waiting)
    return arrived


def test_a_ticket_enrols_one_device_and_fixes_its_group(site, caplog):
    tickets = issue(site, "label,group\na,north\nb,\n")
    for ticket, why in [("", "needs a ticket"), ("T-" + "0" * 25, "no such ticket"), ("x" * 9999, "no such")]:
        with refused("PERMISSION_DENIED", why):
            site.client(ticket=ticket)
    typed = tickets["a"].lower().replace("-", " ").replace("0", "O").replace("1", "l")
    first = site.client(ticket=typed, group="south")
    assert (first.group, first.send({START: 1.0})) == ("north", ["stored"])
    with refused("FAILED_PRECONDITION", "no group 'west'"):
        site.client(ticket=tickets["b"], group="west")

    site.restart()
    for ticket in (tickets["a"], "", tickets["b"]):
        assert site.client(credential=first.credential, ticket=ticket).id == first.id
    with refused("PERMISSION_DENIED", "another device has used this ticket"):
        site.client(ticket=tickets["a"])
    assert site.client(ticket=tickets["b"], group="south").group == "south"

    admin(site, "backup", site.root / "copy")
    kept = b"".join(path.read_bytes() for path in site.root.glob("*/*") if path.is_file())
    kept += caplog.text.encode()
    assert b'"north"' in kept
    assert not any(form.encode() in kept for t in tickets.values() for form in (t, t.replace("-", "")))


def test_a_device_whose_enrolment_was_cut_short_keeps_its_ticket(site, monkeypatch):
    ticket, credential, record = issue(site, "a,north")["a"], os.urandom(32), Registry.record

    async def failing(self, what):
        if what.name == "enrol":
            raise LogError("the disk is gone")
        await record(self, what)

    with monkeypatch.context() as patch, refused("UNAVAILABLE"):
        patch.setattr(Registry, "record", failing)
        site.client(credential=credential, ticket=ticket)
    assert listed(site, "label", "state") == [("a", "enrolling")]
    with refused("PERMISSION_DENIED", "another device"):
        site.client(ticket=ticket)
    assert site.client(credential=credential, ticket=ticket).group == "north"


def test_a_ticket_is_cancelled_or_replaced(site, capsys):
    tickets = issue(site, "label,group\nused,north\nspare,south\n")
    broken = site.client(ticket=tickets["used"])
    for _ in range(2):
        admin(site, "cancel", "spare")
    with refused("PERMISSION_DENIED", "was cancelled"):
        site.client(ticket=tickets["spare"])
    for action, label, why in [
        ("cancel", "used", f"participant {broken.id} has used"),
        ("cancel", "typo", "no ticket has the label 'typo'"),
        ("replace", "typo", "no ticket has the label 'typo'"),
        ("revoke", "spare", "has enrolled nobody"),
    ]:
        admin(site, action, label, status=2)
        assert why in capsys.readouterr().err
    admin(site, "replace", "used", "--group", "west", status=2)
    assert broken.send({START: 1.0}) == ["stored"]

    (lost,), (new,) = (rows_of(admin(site, "replace", "used")) for _ in range(2))
    with refused("PERMISSION_DENIED", "this participant was revoked by the operator"):
        broken.send({START + 1: 1.0})
    for ticket in (tickets["used"], lost["ticket"]):
        with refused("PERMISSION_DENIED"):
            site.client(ticket=ticket)
    assert site.client(ticket=new["ticket"]).group == "north"
    assert listed(site, "label", "state") == [
        ("used", "revoked"),
        ("used", "enrolled"),
        ("spare", "cancelled"),
    ]
    assert site.daemon.enrolment.active == 1


def test_two_devices_that_race_through_two_processes_get_one_place(tmp_path, nats_url, monkeypatch):
    with Site(tmp_path, grouped(), nats_url, tickets=True) as site:
        admin(site, "ingest-folder", tmp_path / "second")
        second = start_ingest(site, Folder(tmp_path / "second"))
        tickets, credentials = issue(site, "a,north\nb,south"), [os.urandom(32), os.urandom(32)]
        claimed = meet_before(monkeypatch, "claim", 2)

        def enrol(view, credential):
            with site.folder.channel(view.listen) as channel:
                try:
                    return client_at(site, channel, credential=credential, ticket=tickets["a"]).group
                except grpc.RpcError as error:
                    return error.code().name

        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(enrol, [site.daemon, second], credentials))
        assert set(claimed) == {site.daemon.registry, second.registry}
        assert sorted(results) == ["PERMISSION_DENIED", "north"]
        assert listed(site, "label", "state") == [("a", "enrolled"), ("b", "unused")]
        loser = credentials[results.index("PERMISSION_DENIED")]
        assert site.client(credential=loser, ticket=tickets["b"]).group == "south"


def test_a_reissue_that_loses_to_the_device_leaves_the_label_one_place(site, monkeypatch):
    ticket, record, passed, enrolled = (
        issue(site, "a")["a"],
        Registry.record,
        *(threading.Event() for _ in "12"),
    )

    async def slow(self, what):
        if what.name == "tickets":
            passed.set()
            await asyncio.to_thread(enrolled.wait, 30)
        await record(self, what)

    def enrol():
        passed.wait(30)
        site.client(ticket=ticket)
        enrolled.set()

    monkeypatch.setattr(Registry, "record", slow)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(enrol)
        assert issue(site, "a", "--reissue") == {}
    assert listed(site, "label", "state") == [("a", "enrolled")]


def test_a_process_whose_settings_are_older_still_asks_for_tickets(tmp_path, nats_url, capsys):
    with Site(tmp_path, log=nats_url) as site:
        earlier = site.client()
        (tmp_path / "labels.csv").write_text("a\n")
        admin(site, "tickets", tmp_path / "labels.csv", status=2)
        assert "set `tickets = true`" in capsys.readouterr().err
        admin(site, "ingest-folder", tmp_path / "second")
        second, file = start_ingest(site, Folder(tmp_path / "second")), site.folder.settings_file
        file.write_text(file.read_text().replace("tickets = false", "tickets = true"))
        start_ingest(site, Folder(site.folder.path))
        with site.folder.channel(second.listen) as channel, refused("PERMISSION_DENIED", "needs a ticket"):
            client_at(site, channel)
        assert earlier.send({START: 1.0}) == ["stored"]


def test_a_suspended_device_keeps_its_place_and_its_reports(tmp_path):
    with Site(tmp_path, grouped(), tickets=True) as site:
        ticket = issue(site, "4711,south")["4711"]
        with site.participant("device", ticket=ticket) as device:
            who = eventually(lambda: device.status.participant)
            admin(site, "suspend", "4711")
            device.report([1.0], at=START + 0.5)
            eventually(lambda: "is suspended" in (device.status.last_error or ""))
            assert (device.status.pending, device.status.revoked) == (1, False)
            assert (listed(site, "state"), site.daemon.enrolment.active) == ([("suspended",)], 1)
        admin(site, "resume", who)
        with site.participant("device", ticket=ticket) as device:
            assert device.flush(30)
        assert listed(site, "group", "state", "last_step") == [("south", "enrolled", str(START))]
