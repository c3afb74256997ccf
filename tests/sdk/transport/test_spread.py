"""Sending is spread over the first half of the grace."""

import math
import time
from types import SimpleNamespace

import pytest
from scipy import stats

from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.transport import sender, spread
from dpfilter_sdk.transport.spread import Spread
from rigs.processes import eventually
from rigs.site import level


def pause(grace, step=9, now=9000.0):
    made = Spread(900.0)
    made.note_grace(grace)
    return made.pause(step, now)


@pytest.mark.parametrize(("grace", "window"), [(60, 30), (1e9, 900), (math.inf, 900)])
def test_a_fleets_reports_are_spread_evenly(grace, window):
    pauses = [pause(grace) for _ in range(2000)]
    assert max(pauses) < window and stats.kstest(pauses, "uniform", (0, window)).pvalue > 1e-10


def test_an_open_step_a_backlog_and_an_aggregator_without_a_grace_get_no_delay():
    assert pause(60, step=10) == pause(60, step=8) == pause(60, now=9030.0) == 0
    assert pause(0.0) == pause(-1.0) == pause(math.nan) == 0


@pytest.fixture
def holding(wire, join, monkeypatch):
    """A participant that holds the report of step 9 until 9015, on a clock that stands at 9000."""
    clock, wire.grace = SimpleNamespace(now=9000.0), 60.0
    monkeypatch.setattr(sender, "time", SimpleNamespace(time=lambda: clock.now, monotonic=time.monotonic))
    monkeypatch.setattr(spread.random.SystemRandom, "random", lambda _: 0.5)
    me = join(level(("period = 1.0", "period = 900")))
    eventually(lambda: me.status.connected)
    me.report([1.0], at=8999)
    eventually(lambda: me._sender._held_step == 9)
    assert not wire.steps
    return me, clock


def test_a_report_waits_for_its_turn(wire, holding, monkeypatch):
    (me, clock), looks = holding, []
    clock.now = 9014.9
    monkeypatch.setattr(sender.time, "time", lambda: looks.append(clock.now) or clock.now)
    me._sender.note_report()
    eventually(lambda: len(looks) >= 3)  # it has had time to act on what it saw, and has come back
    assert not wire.steps
    clock.now = 9015.0
    assert eventually(lambda: wire.steps) == [9]


def test_flush_does_not_wait(wire, holding):
    assert holding[0].flush(30) and wire.steps == [9]


def test_a_held_report_that_came_late_makes_the_device_ask_for_the_grace_again(wire, holding):
    me, _ = holding
    wire.grace, wire.outcome = 0.0, lambda step: pb.OUTCOME_LATE
    assert me.flush(30)
    eventually(lambda: len(wire.enrolments) == 2)
    me.report([1.0], at=1)  # late too, but not because it was held
    assert me.flush(30) and len(wire.enrolments) == 2 and me._sender._spread.pause(9, 9000.0) == 0
