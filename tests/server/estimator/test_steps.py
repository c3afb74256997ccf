"""From reports to published estimates: closing, lateness, repeats, restarts and retention."""

import json
import math
import time

import numpy as np
import pytest

from dpfilter import FleetFilter
from dpfilter.server.archive import checkpoints
from dpfilter.server.estimator.schedule import LEAP, Schedule
from dpfilter.server.log import Kind
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.transport.channel import bearer, method
from rigs.processes import eventually
from rigs.site import START, Site, command, level
from support import example


def levels(rows, name="level"):
    return np.array([[float(row[column] or "nan") for column in (name, f"{name}_std")] for row in rows])


def filtered(table, study=None):
    fleet = FleetFilter(study or level())
    return np.array([[e.value[0], e.std[0]] for e in (fleet.step(np.array(row)[:, None]) for row in table)])


def test_estimates_are_the_filters_on_the_reports_across_a_restart(either_site):
    site, rng = either_site, np.random.default_rng(1)
    table = np.where(rng.random((12, 4)) < 0.3, np.nan, rng.integers(-24, 24, (12, 4)) / 8)
    clients = [site.client() for _ in range(4)]
    for step, row in enumerate(table, START):
        for client, value in zip(clients, row, strict=True):
            assert np.isnan(value) or client.send({step: value}) == ["stored"]
        if step == START + 6:
            site.restart(*clients)
        site.close(step)
    rows = site.export()
    assert list(rows[0]) == ["step", "time", "participants", "level", "level_std"]
    assert [int(row["step"]) for row in rows] == list(range(START, START + 12))
    assert rows[0]["time"] == "1970-01-01T00:16:40Z"
    np.testing.assert_allclose(levels(rows), filtered(table), rtol=1e-12)
    np.testing.assert_allclose(levels(site.export("--recompute")), filtered(table), rtol=1e-12)


def test_order_and_repeats_do_not_matter_while_a_step_is_open(either_site):
    client = either_site.client()
    for step, value in ((0, 1.0), (2, 3.0), (1, 2.0), (1, 2.0), (1, 50.0)):
        assert client.send({START + step: value}) == ["stored"]
    either_site.close(START + 2)
    np.testing.assert_allclose(levels(either_site.export()), filtered([[1.0], [2.0], [3.0]]))
    assert either_site.export("--reports") == [
        {"participant": str(client.id), "step": str(START + i), "depth": str(i + 1.0)} for i in range(3)
    ]


def test_a_late_report_is_marked_and_changes_only_the_recomputation(either_site):
    site, early, slow = either_site, either_site.client(), either_site.client()
    early.send({START: 1.0, START + 1: 1.0})
    site.close(START)
    before = site.estimate(START)
    assert slow.send({START: 3.0, START + 1: 2.0}) == ["late", "stored"]
    assert early.send({START: 9.0}) == ["late"]  # a repeat: the first stands
    site.close(START + 1)
    assert site.estimate(START).SerializeToString() == before.SerializeToString()
    late = [
        (row["participant"], row["step"])
        for row in site.export("--reports", "--details")
        if row["late"] == "1"
    ]
    assert late == [(str(slow.id), str(START))]
    np.testing.assert_allclose(levels(site.export()), filtered([[1.0, np.nan], [1.0, 2.0]]))
    np.testing.assert_allclose(levels(site.export("--recompute")), filtered([[1.0, 3.0], [1.0, 2.0]]))


def test_a_step_stays_open_for_the_grace_period(tmp_path):
    with Site(tmp_path, grace=5.0) as site:
        client = site.client()
        site.close(START)
        assert site.clock() > START + 6
        assert client.send({START: 1.0, START + 1: 1.0}) == ["late", "stored"]


def test_those_who_leave_or_fall_silent_stop_counting(site):
    leaver, silent = site.client(), site.client()
    leaver.send({START: 1.0, START + 1: 1.0})
    silent.send({START: 1.0})
    leaver.call("Leave", pb.LeaveRequest())
    site.close(START + 30)
    for flags in ([], ["--recompute"]):
        assert [int(row["participants"]) for row in site.export(*flags)] == [2, 2] + [1] * 19 + [0] * 10


def test_a_week_of_downtime_costs_a_few_entries(site):
    client, week = site.client(), 7 * 86_400
    client.send({START: 1.0})
    site.__exit__()
    site.clock.now += week
    site.restart(client)
    client.send({START + week: 2.0})
    site.close(START + week)
    assert site.servers.call(site.daemon.feed._log.end(Kind.ESTIMATES)) < 20
    assert site.estimate(START + week // 2).participants == 0
    assert site.estimate().value[0] == pytest.approx(filtered([[2.0]])[0, 0])


def test_retention_removes_old_reports_and_keeps_estimates_and_recovery(tmp_path, log_url):
    with Site(tmp_path, log=log_url, retention_days=3.5 / 86_400) as site:
        client = site.client()
        for step in range(START, START + 10):
            client.send({step: 1.0})
            site.close(step)
        site.restart(client)  # which leaves a checkpoint
        eventually(lambda: len(site.export("--reports")) < 10)
        assert [int(row["step"]) for row in site.export("--reports")] == list(range(START + 6, START + 10))
        site.restart(client)
        client.send({START + 10: 1.0})
        site.close(START + 10)
        np.testing.assert_allclose(levels(site.export()), filtered([[1.0]] * 11))


def test_a_restart_resumes_from_the_checkpoint(site):
    site.client().send({START: 1.0})
    site.close(START)
    site.restart()
    position, _ = site.servers.call(checkpoints.load_checkpoint(site.daemon.feed._log))
    assert position == site.servers.call(site.daemon.feed._log.end(Kind.CLOSE))


def test_watchers_get_every_step_and_a_stuck_one_holds_nobody_up(either_site):
    site, last = either_site, START + 20_000
    site.client().send({START: 1.0})
    watch, token = method(site.channel, "Aggregator.WatchEstimates"), bearer(site.folder.operator_token)
    stuck = watch(pb.WatchEstimatesRequest(from_step=0), 60, token)
    site.close(last)
    live = watch(pb.WatchEstimatesRequest(from_step=last - 2), 60, token)
    assert [next(live).step for _ in range(3)] == [last - 2, last - 1, last]
    site.close(last + 1)
    assert next(live).step == last + 1
    assert [next(stuck).step for _ in range(2)] == [START, START + 1]
    stuck.cancel()
    live.cancel()
    lines = command("watch", site.folder.path, "--from", START, "--count", 2, "--json").splitlines()
    assert [json.loads(line)["value"] for line in lines] == [site.estimate(START + i).value for i in (0, 1)]
    assert "0 participants" in command("watch", site.folder.path, "--count", 1)


def test_several_models_and_own_sigmas_reach_the_filter(tmp_path):
    second = """[models.buoy]
        states = ["level"]
        readings = ["left", "right"]
        rho = 1
        A = [[1]]
        B = [[1]]
        C = [[1], [2]]
        L = [[1]]
        x0 = [0]
        P0 = [[1]]
    """
    study = level(("P0 = [[4]]", f"P0 = [[4]]\n{second}"))
    with Site(tmp_path, study) as site:
        with site.participant("a", model="tank", rho=2) as a, site.participant("b", model="buoy") as b:
            a.report([1.0], at=START)
            b.report([math.nan, 2.0], at=START)
            assert a.flush(30) and b.flush(30)
        site.close(START)
        rows = {row["model"]: row for row in site.export("--reports", "--details")}
        assert rows["buoy"]["depth"] == rows["buoy"]["left"] == ""
        depth, right = float(rows["tank"]["depth"]), float(rows["buoy"]["right"])
        by_hand = (4 / (4 + 0.01 + a.sigma**2) * depth + 2 / (4 + b.sigma**2) * right) / 2
        assert site.estimate().value[0] == pytest.approx(by_hand)


def test_an_event_estimate_is_incomplete_until_the_backlog_arrives(tmp_path, log_url):
    text = '[events]\nmechanism = "input"\nmoving_average = 4'
    study = example("events")
    study = type(study).loads(study.text[: study.text.index("[events]")] + text)
    with Site(tmp_path, study, log_url) as site:
        prompt, slow = site.client(), site.client()
        prompt.send(dict.fromkeys(range(START, START + 6), 4.0), origin=START)
        slow.send(dict.fromkeys(range(START, START + 4), 8.0), origin=START)
        site.close(START + 4)
        site.restart(slow)
        assert slow.send({START + 4: 8.0, START + 5: 8.0}, origin=START) == ["late", "stored"]
        site.close(START + 5)
        assert [site.estimate(START + i).complete for i in (3, 4, 5)] == [True, False, True]
        assert site.estimate(START + 5).value[0] == pytest.approx(12.0)
        assert float(site.export("--recompute")[4][study.names[0]]) == pytest.approx(12.0)


def test_a_leaping_clock_closes_nothing_until_a_report_agrees():
    now = [1000.5]
    schedule = Schedule(lambda: now[0], 1.0, 0.0, LEAP, None)
    assert schedule.due(-1) == 999
    now[0] = 4e9
    assert schedule.due(1000) < 1010
    assert schedule.due(2 * 10**9) < 1010
    assert schedule.due(4 * 10**9 - 1) == 4 * 10**9 - 1
    assert Schedule(lambda: 4e9, 1.0, 0.0, LEAP, 999).due(999) < 1010
    assert Schedule(time.time, 1.0, 0.0, LEAP, int(time.time()) - 7 * 86_400).due(-1) > time.time() - 5


def test_a_restart_believes_a_gap_once_a_report_agrees_or_the_fleet_is_silent():
    month = 31 * 86_400

    def due(newest):
        return Schedule(lambda: 1000.5 + month, 1.0, 0.0, LEAP, 999).due(newest)

    assert due(1000) < 1010
    assert due(1000 + month) == due(500) == 999 + month


def test_a_short_run_under_a_wrong_clock_deletes_nothing_and_is_noticed(site):
    site.client().send({START: 1.0})
    site.close(START + 1)
    site.close(START + 31 * 86_400)
    site.restart()
    site.servers.call(site.daemon.estimator._expire(eventually(lambda: site.daemon.estimator.machine)))
    assert len(site.export("--reports")) == 1
    site.clock.now = START + 2
    assert site.get("/healthz") == (503, "the clock is behind steps that have already closed\n")


@pytest.mark.parametrize("restart", [True, False])
def test_after_an_outage_backlogs_are_still_on_time(tmp_path, log_url, restart):
    with Site(tmp_path, log=log_url, catch_up=1000.0) as site:
        client = site.client()
        if restart:
            site.restart(client)
        site.clock.now += 5 if restart else 5000
        eventually(lambda: site.daemon.estimator.machine and site.daemon.estimator._closer._paused_until)
        closer, ticks = site.daemon.estimator._closer, []
        close = closer.close
        closer.close = lambda newest: ticks.append(newest) or close(newest)
        eventually(lambda: len(ticks) >= 2)  # so one whole chance to close the step has passed
        assert client.send({START: 1.0}) == ["stored"]
        closer._paused_until = 1.0
        eventually(lambda: site.daemon.feed.latest)
        assert site.estimate(START).reports == 1


def test_recomputing_gives_every_step_from_the_first_late_report(site):
    site.close(START + 1)
    site.client().send({START - 600: 1.0})
    assert [int(row["step"]) for row in site.export("--recompute")] == list(range(START - 600, START + 2))


@pytest.mark.parametrize("period", [900, 86_400])
def test_a_report_dated_1970_does_not_move_the_start_of_a_recomputation(tmp_path, period):
    site, today = Site(tmp_path, level(("period = 1.0", f"period = {period}"))), 1_800_000_000 // period
    site.clock.now = (today + 0.5) * period
    with site:
        assert site.client().send({0: 50.0, today: 1.0}) == ["late", "stored"]
        site.close(today + 1)
    assert site.export("--recompute") == site.export()
    assert [row["step"] for row in site.export("--recompute", "--from", 0, "--to", 1)] == ["0", "1"]
