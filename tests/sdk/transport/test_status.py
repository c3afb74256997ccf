"""What `status` tells the app about the aggregator, and what the device does about it."""

import math
import sqlite3
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from dpfilter_sdk import AlreadyReportedError, Status, participant
from dpfilter_sdk.transport import backoff, sender
from rigs.processes import eventually
from rigs.site import START, Site, command


def set_device_clock(monkeypatch, now):
    for module in (participant, sender):
        monkeypatch.setattr(module, "time", SimpleNamespace(time=lambda: now, monotonic=time.monotonic))


def test_a_status_can_be_made_as_in_release_1():
    status = Status(None, 0, 0, 0, 0, 0, 0, False, None)
    assert (status.connected, status.revoked, status.clock_offset) == (False, False, None)


def test_connected_follows_the_latest_call(down, join):
    me = join()
    assert eventually(lambda: me.status.last_error) and not me.status.connected
    with down:
        eventually(lambda: me.status.connected)
    me.report([1.0], at=1)
    eventually(lambda: not me.status.connected)
    with down:
        assert me.flush(30) and me.status.connected


@pytest.mark.parametrize("ahead", [0, 7200])
def test_the_clock_offset_is_the_aggregators_clock_less_the_devices(tmp_path, monkeypatch, ahead):
    with Site(tmp_path) as site, site.participant("state") as me:
        assert me.status.clock_offset is None
        set_device_clock(monkeypatch, site.clock.now - 3600)
        me.report([1.0], at=START + ahead)
        assert me.flush(30) == (not ahead)
        assert me.status.clock_offset == 3600


@pytest.mark.parametrize("told", [None, math.nan, math.inf])
def test_an_aggregator_that_gives_no_time_leaves_the_offset_unknown(wire, join, told):
    wire.time = told
    me = join()
    me.report([1.0], at=1)
    assert me.flush(30) and me.status.clock_offset is None


def test_the_aggregators_clock_chooses_no_step(wire, join, monkeypatch):
    wire.time = 0.0
    set_device_clock(monkeypatch, 500.0)
    me = join()
    me.report([1.0])
    assert me.flush(30) and me.status.clock_offset == -500
    with pytest.raises(AlreadyReportedError):
        me.report([1.0])


def test_a_revoked_device_keeps_no_reports_and_still_releases_no_step_twice(tmp_path):
    with Site(tmp_path) as site:
        with site.participant("state") as me:
            me.report([1.0], at=1)
            assert me.flush(30) and not me.status.revoked
            command("admin", "revoke", site.folder.path, me.status.participant)
            me.report([1.0], at=2)
            assert not me.flush(None)
            assert me.status.revoked and "revoked" in me.status.last_error
        with site.participant("state") as me:
            assert "keep the state folder" in me.status.last_error
            me.report([1.0], at=3)
            with pytest.raises(AlreadyReportedError):
                me.report([1.0], at=2)
            status = me.status
            assert (status.revoked, status.released, status.pending, status.refused) == (True, 3, 0, 2)
            assert not me.flush(None) and me.leave(30)
    with closing(sqlite3.connect(tmp_path / "state" / "state.db")) as db:
        assert not db.execute("SELECT * FROM outbox").fetchall()


@pytest.mark.parametrize(
    "refusal",
    [
        ("PERMISSION_DENIED", "this participant is suspended, not revoked"),
        ("UNAVAILABLE", "this participant was revoked by the operator"),
    ],
)
def test_under_any_other_refusal_reports_are_kept(wire, join, monkeypatch, refusal):
    monkeypatch.setattr(backoff, "FIRST_AFTER_REFUSAL", 0.05)
    wire.refusals["Report"] = refusal
    me = join()
    me.report([1.0], at=1)
    eventually(lambda: me.status.last_error)
    assert (me.status.revoked, me.status.pending) == (False, 1)
    wire.refusals.clear()
    assert me.flush(30) and wire.steps == [1]


def test_an_aggregators_words_cannot_drive_the_apps_terminal(wire, join):
    wire.refusals["Enrol"] = "PERMISSION_DENIED", "no\x1b[2J\x07\nentry"
    me = join()
    assert eventually(lambda: me.status.last_error).endswith("PERMISSION_DENIED: no [2J entry")
