"""Studies without matrices on the real daemon: groups' estimates are a function of the log."""

import asyncio
import math
from collections import defaultdict

import numpy as np
import pytest

from dpfilter import FleetFilter
from dpfilter.estimation.interface import Reports
from dpfilter.estimation.selftuning.filter import SelfTuningFleet
from dpfilter.results.estimate import with_enrolled
from dpfilter.server.daemon import Options, running
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.estimator.membership import Membership
from dpfilter.server.log import Kind, LogError, control
from dpfilter.server.log.backends.jetstream import JetStreamLog
from rigs.grouped import ODD, as_json, fleet_at, tuning
from rigs.processes import eventually
from rigs.site import START, Site, admin, command, export

pytestmark = pytest.mark.usefixtures("quick_stops")


def levels(rows):
    return [float(row["level"]) for row in rows if row["level"]]


def published(site, **options):
    async def read():
        return [as_json(*item) async for item in site.daemon.feed.read(groups=True, **options)]

    return site.servers.call(read())


@pytest.mark.parametrize("masked", [False, True], ids=["local", "masked"])
def test_a_fitted_study_gains_and_reorders_groups_across_restarts(tmp_path, log_url, masked):
    with fleet_at(tmp_path, log=log_url, masked=masked) as fleet:
        site = fleet.site
        fleet.join(None)
        fleet.run(range(START, START + 3))
        fleet.retune(tuning("north", ODD))
        fleet.join("north", ODD, "north")
        fleet.run(range(START + 3, START + 7))
        site.restart()
        fleet.run(range(START + 7, START + 9), silent=[1])
        fleet.retune(tuning("empty", ODD, "new", "north"))
        fleet.join("new")
        fleet.run(range(START + 9, START + 12), silent=[3])
        site.restart()
        fleet.run(range(START + 12, START + 15))

        assert site.export() == site.export("--recompute")
        rows = site.export("--groups")
        assert rows == site.export("--groups", "--recompute")
        assert list(rows[0]) == ["step", "time", "group", "participants", "level", "level_std"]
        assert [row["group"] for row in rows[:2]] == ["north", f"'{ODD}"]
        assert (int(rows[0]["step"]), len(rows)) == (START + 3, 6 * 2 + 6 * 4)
        last = {row["group"]: row for row in fleet.printed("export", "--groups", "--from", START + 14)}
        assert [(name, row["participants"]) for name, row in last.items()] == [
            ("empty", 0),
            (ODD, 1),
            ("new", 1),
            ("north", 2),
        ]
        assert last["empty"]["value"] == [None]
        assert last["new"]["value"][0] == pytest.approx(40, abs=9)
        assert last["north"]["value"][0] == pytest.approx(20, abs=9)
        assert as_json(*site.daemon.feed.latest) == published(site)[-1]

        before, hindsight = site.export(), site.export("--lag", 3)
        assert [row["step"] for row in hindsight] == [row["step"] for row in before]
        assert all(row["level"] for row in hindsight)
        assert len(site.export("--lag", 3, "--group", "new")) == 15
        assert site.export() == before


def test_the_daemon_publishes_what_the_library_makes_of_the_same_reports(tmp_path):
    study, groups = tuning("a", "b"), ["a", "b", None, "a"]
    with fleet_at(tmp_path, study) as fleet:
        fleet.join(*groups)
        fleet.run(range(START, START + 6))
        fleet.site.restart()
        fleet.run(range(START + 6, START + 9), silent=[0])
        group_of = {each.status.participant: group for each, group in zip(fleet.devices, groups, strict=True)}
        steps, library = defaultdict(dict), FleetFilter(study)
        for row in fleet.printed("export", "--reports"):
            steps[row["step"]][row["participant"]] = row["values"]["depth"]
        made = {
            step: library.step([*noisy.values()], [*noisy], groups=[group_of[who] for who in noisy])
            for step, noisy in steps.items()
        }
        expected = [as_json(step, with_enrolled(each, 4, np.array([2, 1]))) for step, each in made.items()]
        assert published(fleet.site) == expected

        (line,) = fleet.printed("watch", "--count", 1, "--group", "b")
        assert line["groups"] == expected[-1]["groups"][1:]
        text = command("watch", fleet.site.folder.path, "--count", 1, "--groups").splitlines()
        assert [line.split()[:2] for line in text[1:]] == [["a", "2"], ["b", "1"]]
        assert "groups" not in fleet.printed("watch", "--count", 1)[0]


def test_hindsight_is_what_the_filter_knows_so_many_steps_later(tmp_path):
    readings = np.round(np.cumsum(np.random.default_rng(1).normal(0, 1, 40)))  # whole, so the wire keeps them
    with Site(tmp_path, tuning()) as site:
        site.client().send(dict(enumerate(readings, START)))
        site.close(START + 69)  # by when it has been forgotten
        live, later = site.export(), site.export("--lag", 8)
        assert not site.servers.call(site.daemon.log.last(Kind.GROUPS))
    assert [(row["step"], row["participants"]) for row in later] == [
        (row["step"], row["participants"]) for row in live
    ]
    smoother, expected = SelfTuningFleet(site.study), []
    smoother.look_back(8)
    for reading in readings:
        smoother.take(0, Reports([reading]))
        expected += [estimate.value[0] for _, estimate in smoother.revised()]
    assert levels(later)[:32] == expected != levels(live)[:32]


def test_groups_that_a_crash_left_behind_are_never_read(tmp_path, monkeypatch):
    """The second life finds other reports than the first did, as after a full log has dropped some."""
    with Site(tmp_path, tuning("a")) as site:
        log, client = site.daemon.log, site.client(group="a")
        append, refusals = log._append, []

        async def refuse_estimates(kind, data, after):
            if kind == Kind.ESTIMATES:
                refusals.append(data)
                raise LogError("the disk has gone")
            return await append(kind, data, after)

        monkeypatch.setattr(log, "_append", refuse_estimates)
        client.send({START: 50.0})
        client.send({START: -50.0})
        site.close(START, wait=False)
        eventually(lambda: len(refusals) >= 3)
        assert len(site.servers.call(log.read(Kind.GROUPS, 0))) == 1  # retries do not fill the log
        site.servers.call(log.delete([site.servers.call(log.read(Kind.REPORTS, 0))[0].position]))
        site.restart(client)
        site.close(START)
        (row,) = published(site)
        assert row["groups"][0]["value"] == pytest.approx(row["value"])
        assert row["value"] == pytest.approx([-50], abs=3)


def test_two_estimators_that_both_believe_they_lead_publish_the_groups_once(tmp_path, nats_url, monkeypatch):
    monkeypatch.setattr(JetStreamLog, "lead", lambda self: asyncio.sleep(0, True))
    with Site(tmp_path, tuning("a", "b"), nats_url) as site:
        site.servers.start(
            running(site.folder, Options("estimate", site.log, None, "", site.clock, math.inf))
        )
        clients = [site.client(group=group) for group in "ab"]
        for step in range(START, START + 8):
            for value, client in enumerate(clients):
                client.send({step: 5.0 * value})
            site.close(step)
        rows = site.export("--groups")
        assert len(rows) == 16
        assert rows == site.export("--groups", "--recompute")


def test_groups_survive_a_migration_and_a_backup(tmp_path, nats_url):
    with Site(tmp_path, tuning("a", "b")) as site:
        site.client(group="b").send({START + i: float(i) for i in range(5)})
        site.close(START + 4)
        rows = site.export("--groups")
    admin(site, "migrate", nats_url)
    admin(site, "backup", tmp_path / "copy")
    assert len(rows) == 10
    assert rows == site.export("--groups") == export(Folder(tmp_path / "copy"), "--groups")


def test_groups_expire_by_their_own_setting(tmp_path, log_url, capsys):
    with Site(tmp_path, tuning("a"), log_url, group_retention_days=3.5 / 86_400) as site:
        client = site.client(group="a")
        for step in range(START, START + 8):
            client.send({step: 1.0})
            site.close(step)
        site.servers.call(site.daemon.estimator._expire(site.daemon.estimator.machine))
        assert [int(row["step"]) for row in site.export("--groups")] == list(range(START + 4, START + 8))
        assert len(site.export()) == len(site.export("--groups", "--recompute")) == 8
        command("export", site.folder.path, "--groups")
        assert "at 4 steps the groups have expired" in capsys.readouterr().err


def test_retunings_that_raced_do_not_stop_the_estimator(tmp_path):
    with Site(tmp_path, tuning("a")) as site:
        client = site.client(group="a")
        client.send({START: 1.0, START + 1: 1.0})
        site.close(START)
        for study in (tuning("a", "b"), tuning("a", "c")):
            site.servers.call(
                site.daemon.log.append(Kind.CONTROL, control.encode(control.StudyText(text=study.text)))
            )
        site.close(START + 1)
        assert {name: own.participants for name, own in site.daemon.feed.latest[1].groups.items()} == {
            "a": 1,
            "c": 0,
        }


@pytest.mark.parametrize(
    ("study", "flags", "why"),
    [
        (None, ["--groups"], "has no groups"),
        (None, ["--lag", 2], "without matrices"),
        (tuning("a"), ["--group", "b"], "no group 'b'"),
        (tuning("a"), ["--lag", 1001], "at most 1,000"),
        (tuning("a"), ["--reports", "--groups"], "cannot go with --reports"),
    ],
)
def test_export_refuses_with_the_reason(tmp_path, capsys, study, flags, why):
    with Site(tmp_path, study) as site:
        assert command("export", site.folder.path, *flags, status=2) == ""
    assert why in capsys.readouterr().err


def test_the_first_enrolment_stands_whenever_the_membership_is_saved():
    rng, membership, expected = np.random.default_rng(0), Membership(), {}
    for round_ in range(20):
        for who, group in rng.integers(0, [300, 4], (30, 2)).tolist():
            membership.apply(control.Enrol(f"{2 * who:016x}", "tank", "", ["a", "b", "c", ""][group]))
            expected.setdefault(who, [1, -1, 0, -1][group])
        if round_ % 2:
            state, membership = membership.state(), Membership()
            membership.restore(state)
        assert membership.places(np.arange(310), ("c", "a")).tolist() == [
            expected.get(i, -1) for i in range(310)
        ]
