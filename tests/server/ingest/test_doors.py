"""The contract of admission. Every door must pass it, and a new one needs only a class in `DOORS`."""

import math
import queue
import re
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import grpc
import pytest

from dpfilter.server.deployment.settings import Limits
from dpfilter.server.gateway.client import Undelivered
from dpfilter.server.ingest import admission
from dpfilter.server.log import LogError
from dpfilter_sdk._proto import aggregator_pb2 as pb
from rigs.gateway import deliver, leaving, packet
from rigs.processes import eventually
from rigs.site import LEVEL, START, Site, admin, level
from rigs.tickets import grouped, issue, listed

pytestmark = pytest.mark.usefixtures("quick_stops")


class Streams:
    """A participant with a credential. A refusal must have its released status and words."""

    REFUSALS = (
        (
            "INVALID_ARGUMENT",
            "a step lies|sigma must|the exponent|expected 1 value|for event studies",
            "malformed",
        ),
        ("FAILED_PRECONDITION", "enrolled under another model", "mismatch"),
        ("FAILED_PRECONDITION", "study has no group", "unknown_group"),
        ("PERMISSION_DENIED", "^this participant was revoked by the operator$", "revoked"),
        ("PERMISSION_DENIED", "this participant is suspended", "suspended"),
        ("PERMISSION_DENIED", "this participant has left", "left"),
        ("PERMISSION_DENIED", "ticket", "no_ticket"),
        ("RESOURCE_EXHAUSTED", "the study is full|enrolled and left", "full"),
        ("RESOURCE_EXHAUSTED", "reports a second", "throttled"),
        ("RESOURCE_EXHAUSTED", "overloaded", "overloaded"),
        ("UNAVAILABLE", "the log is unavailable", "unavailable"),
    )

    def __init__(self, site):
        self.site, self.tickets, self._clients = site, {}, {}

    def send(self, name, reports, group="", model=None, words=None, **changes):
        try:
            known = self._clients.get(name)
            self._clients[name] = client = self.site.client(
                credential=known and known.credential, group=group, model=model, ticket=self.tickets.get(name)
            )
            return client.send(reports, **changes, **{"values": words} if words else {})
        except grpc.RpcError as error:
            (outcome,) = (
                outcome
                for code, words, outcome in self.REFUSALS
                if code == error.code().name and re.search(words, error.details())
            )
            return [outcome] * len(reports)

    def leave(self, name):
        self._clients[name].call("Leave", pb.LeaveRequest())

    def known_as(self, name):
        return self._clients[name].id


class Gateway:
    def __init__(self, site):
        self.site = site

    def send(self, name, reports, model=None, **changes):
        sent = [(name, packet(self.site.study, *report, model, **changes)) for report in reports.items()]
        try:
            return deliver(self.site, *sent)
        except Undelivered as error:
            found = re.search(
                "RESOURCE_EXHAUSTED.*(overloaded)|UNAVAILABLE.*the log is (unavailable)", str(error)
            )
            return [found[1] or found[2]] * len(reports)

    def leave(self, name):
        assert deliver(self.site, (name, leaving(self.site.study, START))) == ["stored"]

    def known_as(self, name):
        return name


DOORS = Streams, Gateway


@pytest.fixture(params=DOORS)
def open_door(request, tmp_path):
    with ExitStack() as stack:
        yield lambda *args, **settings: request.param(stack.enter_context(Site(tmp_path, *args, **settings)))


def report(door, name, step=0, **options):
    (outcome,) = door.send(name, {START + step: 1.0}, **options)
    return outcome


def counted(site):
    found = re.findall(r'dpfilter_reports_total\{outcome="(\w+)"\} (\d+)', site.get("/metrics")[1])
    return {outcome: int(count) for outcome, count in found if int(count)}


def test_each_report_has_its_outcome_and_the_first_for_a_step_stands(open_door):
    site = (door := open_door()).site
    site.close(START, wait=False)
    assert door.send("a", {START + 10**6: 7.0, START: 2.0, START + 1: 3.0}) == ["future", "late", "stored"]
    assert door.send("a", {START + 1: 99.0}) == ["stored"]
    assert counted(site) == {"future": 1, "late": 1, "stored": 2}
    site.restart()
    site.close(START + 1)
    assert site.estimate(START + 1).reports == 1
    assert [row["depth"] for row in site.export("--reports")][:2] == ["2.0", "3.0"]


def test_a_malformed_report_is_counted_and_not_stored(open_door):
    sigma = (door := open_door()).site.study.sigma()
    faults = [{"sigma": bad} for bad in (0.0, 0.99 * sigma, 4 * sigma, 1e10 * sigma, math.nan, math.inf)]
    faults += [{"exponent": 500}, {"words": (1, 2)}, {"origin": 5}, {"step": -START - 1}, {"step": 2**53}]
    assert [report(door, "a", **fault) for fault in faults] == ["malformed"] * len(faults)
    assert counted(door.site) == {"malformed": len(faults)} and door.site.export("--reports") == []


def test_a_group_is_normalised_checked_and_fixed(open_door):
    door = open_door(grouped())
    groups = {"a": unicodedata.normalize("NFD", "Zürich"), "b": "", "c": "west"}
    assert [report(door, name, group=group) for name, group in groups.items()] == ["stored"] * 2 + [
        "unknown_group"
    ]
    door.site.restart()
    assert report(door, "a", group="north") == report(door, "b", group="west") == "stored"
    assert listed(door.site, "group") == [("Zürich",), ("",)]


def test_a_participant_keeps_its_model(open_door):
    well = LEVEL[LEVEL.index("[models") :].replace("tank", "well")
    door = open_door(level(("[models.tank]", well + "[models.tank]")))
    sent = ("a", "tank"), ("a", "well"), ("b", "well"), ("b", "tank")
    assert [report(door, name, model=model) for name, model in sent] == ["stored", "mismatch"] * 2
    assert listed(door.site, "model") == [("tank",), ("well",)]


def test_bars_hold_at_once_and_after_a_restart(open_door):
    site, names = (door := open_door()).site, ["suspend", "revoke", "erase", "leave", "stay"]
    assert [report(door, name) for name in names] == ["stored"] * 5
    for action in names[:3]:
        admin(site, action, door.known_as(action))
    door.leave("leave")
    for _ in range(2):
        assert [report(door, name, 1) for name in names] == [
            "suspended",
            "revoked",
            "revoked",
            "left",
            "stored",
        ]
        site.restart()
    admin(site, "resume", door.known_as("suspend"))
    assert report(door, "suspend", 1) == "stored"
    site.close(START + 1)
    assert site.estimate(START + 1).reports == 2


def test_room_is_shared_by_all_doors_and_turnover_is_bounded(open_door):
    door = open_door(limits=Limits(participants=len(DOORS)))
    others = [other(door.site) for other in DOORS]
    assert {report(other, f"first {i}") for i, other in enumerate(others)} == {"stored"}
    assert report(door, "next") == "full"
    others[0].leave("first 0")
    for number in range(9 * len(DOORS)):
        assert report(door, str(number)) == "stored"
        door.leave(str(number))
    assert report(door, "next") == "full" and door.site.daemon.registry.enrolment.active == len(DOORS) - 1


def test_each_participant_has_its_own_rate_limit_and_may_overdraw_it_once(open_door):
    door = open_door(limits=Limits(reports_per_second=0.01))
    assert door.send("a", {START + step: 1.0 for step in range(3)}) == ["stored"] * 3
    assert [report(door, name, 3) for name in "aba"] == ["throttled", "stored", "throttled"]
    assert counted(door.site) == {"stored": 4, "throttled": 2}


def test_a_ticket_admits_one_participant_and_fixes_its_group(open_door):
    site = (door := open_door(grouped(), tickets=True)).site
    door.tickets = issue(site, "label,group\na,north\nb,\nused,\ncancelled,\nheld,\n")
    site.client(ticket=door.tickets["used"])
    admin(site, "cancel", "cancelled")
    assert [report(door, name) for name in ("used", "cancelled", "stranger")] == ["no_ticket"] * 3
    assert report(door, "b", group="west") == "unknown_group"  # which must not use the ticket up
    assert [report(door, name, group="south") for name in "aab"] == ["stored"] * 3
    assert {("a", "north"), ("b", "south")} < set(listed(site, "label", "group"))
    admin(site, "backup", site.root / "copy")
    site.folder = type(site.folder)(site.root / "copy")
    site.restart()
    assert report(door, "held") == "no_ticket"
    admin(site, "release-tickets")
    assert report(door, "held", 1) in ("stored", "late")


def test_nothing_is_acknowledged_that_the_log_did_not_take(open_door, monkeypatch):
    async def failing(*_):
        raise LogError("the disk is gone")

    door = open_door()
    assert report(door, "a") == "stored"
    with monkeypatch.context() as patch:
        patch.setattr(door.site.daemon.log, "_append", failing)
        assert [report(door, name, 1) for name in "ab"] == ["unavailable"] * 2
    assert [report(door, name, 1) for name in "ab"] == ["stored"] * 2
    assert counted(door.site) == {"stored": 3, "unavailable": 1}


def test_a_stalled_log_gives_backpressure(open_door, monkeypatch):
    site, release = (door := open_door()).site, queue.SimpleQueue()
    assert {report(door, name) for name in "abc"} == {"stored"}
    monkeypatch.setattr(admission, "MAX_WAITING", 1)
    stalled = site.daemon.log._writing.submit(release.get)
    with ThreadPoolExecutor(3) as pool:
        try:
            sending = [pool.submit(report, door, "a", 1)]
            eventually(lambda: site.daemon.log._committer and not site.daemon.log._committer.done())
            sending += [pool.submit(report, door, name, 1) for name in "bc"]
            eventually(lambda: any(each.done() for each in sending))
            assert {each.result() for each in sending if each.done()} == {"overloaded"} and not stalled.done()
        finally:
            release.put(None)
    outcomes = [each.result() for each in sending]
    assert outcomes[0] == "stored" and len(site.export("--reports")) == 3 + outcomes.count("stored")
