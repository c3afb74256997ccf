"""Forecasts from any process, and the gRPC service that gives them and the groups."""

import asyncio
import json
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from dpfilter import FleetFilter
from dpfilter.server.daemon import Options, running
from dpfilter.server.estimator.state_machine import StateMachine
from dpfilter.server.log import Kind
from dpfilter.server.rpc.serving import free_address
from dpfilter_sdk import InputError
from dpfilter_sdk._proto import estimates_pb2 as pb
from dpfilter_sdk.transport.channel import bearer, method
from rigs.grouped import as_json, fleet_at, tuning
from rigs.site import START, Site, admin, command, refused

pytestmark = pytest.mark.usefixtures("quick_stops")


def call(site, name, request, token=None):
    return method(site.channel, f"Estimates.{name}")(request, 60, bearer(token or site.folder.operator_token))


def ahead(site, steps, view=None):
    return [as_json(*item) for item in site.servers.call((view or site.daemon).forecasts.ahead(steps))]


@pytest.mark.parametrize("masked", [False, True], ids=["local", "masked"])
def test_an_ingest_process_and_a_stopped_folder_forecast_as_the_estimator_would(tmp_path, nats_url, masked):
    with fleet_at(tmp_path, tuning("a", "b"), nats_url, masked) as fleet:
        site = fleet.site
        fleet.join("a", "b", "b")
        fleet.run(range(START, START + 4))
        site.restart()  # leaves a checkpoint
        options = Options("ingest", nats_url, free_address("127.0.0.1:0"), "", site.clock, math.inf)
        ingest = site.servers.start(running(site.folder, options))
        for first in (START + 4, START + 7):
            fleet.run(range(first, first + 3), silent=[0])
            sums = site.servers.call(site.daemon.log.end(Kind.SUMS))
            own = site.daemon.estimator.machine.forecast(range(1, 71))
            expected = [as_json(step, each) for step, each in enumerate(own, first + 3)]
            assert ahead(site, 2, ingest) == expected[:2]
            assert ahead(site, 70, ingest) == expected
            assert site.servers.call(site.daemon.log.end(Kind.SUMS)) == sums
    assert [row["value"] for row in fleet.printed("forecast", "--steps", 70)] == [
        row["value"] for row in expected
    ]
    by_group = fleet.printed("forecast", "--steps", 2, "--groups")
    assert [row["std"] for row in by_group] == [own["std"] for row in expected[:2] for own in row["groups"]]


def test_a_forecast_is_the_librarys_and_is_made_once_for_a_step(tmp_path, monkeypatch):
    with Site(tmp_path, tuning()) as site:
        assert ahead(site, 3) == []
        with refused("NOT_FOUND"):
            list(call(site, "Forecast", pb.ForecastRequest(steps=3)))
        library, readings = FleetFilter(site.study), {START + i: 0.5 * i for i in range(10)}
        site.client().send(readings)
        site.close(START + 9)
        for reading in readings.values():
            library.step([reading])
        assert ahead(site, 5) == [as_json(*item) for item in enumerate(library.forecast(5), START + 10)]
        monkeypatch.delattr(StateMachine, "forecast")
        pages = list(call(site, "Forecast", pb.ForecastRequest(steps=4)))
        assert [(page.step, page.fleet.value) for page in pages] == [
            (row["step"], row["value"]) for row in ahead(site, 4)
        ]
        for steps in (0, -1, 10_001):
            with refused("INVALID_ARGUMENT", "1 to 10,000 steps"):
                list(call(site, "Forecast", pb.ForecastRequest(steps=steps)))
        with refused("FAILED_PRECONDITION", "no groups"):
            list(call(site, "GetGroups", pb.GetGroupsRequest()))


def test_a_study_with_matrices_forecasts_only_once_it_is_retuned(tmp_path, capsys):
    with fleet_at(tmp_path) as fleet:
        site = fleet.site
        fleet.join(None)
        fleet.run(range(START, START + 2))
        with pytest.raises(InputError, match="without matrices"):
            ahead(site, 1)
        with refused("FAILED_PRECONDITION", "without matrices"):
            list(call(site, "Forecast", pb.ForecastRequest(steps=1)))
        assert command("forecast", site.folder.path, "--steps", 1, status=2) == ""
        assert "without matrices" in capsys.readouterr().err
        fleet.retune(tuning())
        assert [(row["step"], row["participants"]) for row in ahead(site, 1)] == [(START + 2, 1)]
        lines = command("forecast", site.folder.path, "--steps", 2).splitlines()
        assert (lines[0], len(lines)) == ("step,time,participants,level,level_std", 3)


def test_many_groups_come_in_pages(tmp_path):
    names = [f"{i:04}" + "北" * 20 for i in range(1200)]
    with Site(tmp_path, tuning("0", "1", *names)) as site:
        site.client(group=names[-1]).send({START: 7.0, START + 1: 7.0})
        site.close(START + 1)
        pages = list(call(site, "GetGroups", pb.GetGroupsRequest(step=START)))
        assert [page.more for page in pages] == [True, True, False]
        assert [each.group for page in pages for each in page.groups][2:] == names
        last = pages[-1].groups[-1]
        assert (last.participants, last.reports, last.value[0]) == (1, 1, pytest.approx(7, abs=1))
        chosen = [names[-1], "0"]
        (page,) = call(site, "Forecast", pb.ForecastRequest(steps=1, groups=chosen))
        assert (page.step, [each.group for each in page.groups]) == (START + 2, chosen)
        assert len(list(call(site, "Forecast", pb.ForecastRequest(steps=2, all_groups=True)))) == 6
        with refused("INVALID_ARGUMENT", "no group 'x'"):
            list(call(site, "GetGroups", pb.GetGroupsRequest(groups=["x"])))
        with refused("NOT_FOUND"):
            list(call(site, "GetGroups", pb.GetGroupsRequest(step=START + 2)))


def test_groups_and_forecasts_need_the_operators_current_token(tmp_path):
    with Site(tmp_path, tuning("a")) as site:
        client = site.client(group="a")
        client.send({START: 1.0})
        site.close(START)
        requests = {
            "GetGroups": pb.GetGroupsRequest(),
            "WatchGroups": pb.WatchGroupsRequest(),
            "Forecast": pb.ForecastRequest(steps=1),
        }
        for name, request in requests.items():
            with refused("UNAUTHENTICATED"):
                next(call(site, name, request, client.credential.hex()))
        watch = call(site, "WatchGroups", pb.WatchGroupsRequest(from_step=START))
        site.close(START + 1)
        assert [(page.step, page.groups[0].reports) for page in islice(watch, 2)] == [
            (START, 1),
            (START + 1, 0),
        ]
        admin(site, "rotate-token")
        site.close(START + 2)
        with refused("UNAUTHENTICATED"):
            next(watch)
        assert next(call(site, "GetGroups", pb.GetGroupsRequest())).step == START + 2


def test_steps_are_published_while_a_forecast_is_stuck_and_its_caller_may_give_up(tmp_path, monkeypatch):
    with Site(tmp_path, tuning()) as site:
        client = site.client()
        client.send({START: 1.0, START + 1: 2.0})
        site.close(START)
        ahead(site, 1)
        entered, released = threading.Event(), threading.Event()
        with monkeypatch.context() as patch:
            patch.setattr(StateMachine, "forecast", lambda *_: (entered.set(), released.wait(60)))

            async def ask():
                return asyncio.create_task(site.daemon.forecasts.ahead(2))

            stuck = site.servers.call(ask())
            assert entered.wait(60)
            site.close(START + 1)
        stuck.get_loop().call_soon_threadsafe(stuck.cancel)
        assert [row["step"] for row in ahead(site, 2)] == [START + 2, START + 3]
        released.set()


@pytest.mark.parametrize("door", ["grpc", "http"])
def test_a_short_forecast_overtakes_a_long_one_which_still_comes_from_one_step(tmp_path, monkeypatch, door):
    with Site(tmp_path, tuning("a"), public_estimates=True) as site, ThreadPoolExecutor() as threads:
        site.client(group="a").send({START: 1.0, START + 1: 9.0})
        site.close(START)
        expected = [each.value[0] for each in site.daemon.estimator.machine.forecast(range(1, 301))]
        real, begun, overtaken, made = StateMachine.forecast, threading.Event(), threading.Event(), []

        def slow(machine, steps):
            """Until it is overtaken, the long forecast takes half a minute."""
            if steps and machine.done == START:
                begun.set()
                overtaken.wait(0.1 * len(steps) if steps[0] > 1 else 0)
                made.extend(steps)
            return real(machine, steps)

        def ask(steps):
            if door == "http":
                rows = json.loads(site.get(f"/forecast.json?steps={steps}")[1])["estimates"]
                return {row["step"]: row["value"][0] for row in rows}
            return {
                page.step: page.fleet.value[0]
                for page in call(site, "Forecast", pb.ForecastRequest(steps=steps))
            }

        monkeypatch.setattr(StateMachine, "forecast", slow)
        long = threads.submit(ask, 300)
        assert begun.wait(60)
        site.close(START + 1)
        short, waiting = ask(2), 300 not in made
        overtaken.set()
        assert waiting and list(short) == [START + 2, START + 3] and short[START + 2] > expected[1] + 1
        assert long.result() == dict(enumerate(expected, START + 1))
