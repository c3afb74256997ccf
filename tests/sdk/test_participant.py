"""One release per step, the outbox, and delivery."""

import copy
import pickle
import socket
import sqlite3
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta, timezone

import pytest

from dpfilter_sdk import AlreadyReportedError, InputError, Participant, StateError
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.state import released
from dpfilter_sdk.transport import backoff, sender
from rigs.capture import write_invite
from rigs.processes import eventually
from rigs.site import level, with_helper
from support import example


def test_a_step_is_released_once_across_restarts_and_clock_changes(wire, join):
    with join() as me:
        for at in (10, 12, 4_100_000_000, 11, 13, 3):  # a leap to 2099 blocks nothing
            me.report([1.0], at=at)
    with join(rho=9.0) as me:
        for at in (3, 10, 11.9, 12, 13, 4_100_000_000):
            with pytest.raises(AlreadyReportedError):
                me.report([2.0], at=at)
        me.report([2.0], at=14)
        assert me.flush(30)
    assert wire.steps == [10, 12, 4_100_000_000, 11, 13, 3, 14]


def test_threads_cannot_release_one_step_twice(join):
    me = join()
    with ThreadPoolExecutor(8) as pool:
        tries = [pool.submit(me.report, [1.0], step // 8) for step in range(400)]
    assert sum(not each.exception() for each in tries) == me.status.released == 50


def test_the_record_of_steps_is_bounded_on_the_safe_side(join, monkeypatch):
    monkeypatch.setattr(released, "MAX_RUNS", 3)
    me = join()
    for step in range(0, 12, 2):
        me.report([1.0], at=step)
    for step in (0, 1, 2, 3, 4, 5, 6, 8, 10):
        with pytest.raises(AlreadyReportedError):
            me.report([1.0], at=step)
    me.report([1.0], at=9)


def test_a_lost_acknowledgement_resends_the_same_bytes(wire, join):
    wire.acks_to_lose = 2
    me = join()
    me.report([1.0], at=5)
    assert me.flush(30)
    assert len(wire.raw) == 3 and len(set(wire.raw)) == 1
    assert (me.status.stored, me.status.participant) == (1, 7)
    assert "DEADLINE_EXCEEDED" in me.status.last_error


def test_an_offline_outbox_is_bounded_and_is_sent_in_order_after_a_restart(down, join):
    with join(outbox_limit=5) as me:
        for step in range(8):
            me.report([1.0], at=step)
        assert not me.flush(0.05)
        assert "UNAVAILABLE" in eventually(lambda: me.status.last_error)
        me.close(0)
    assert (me.status.released, me.status.pending, me.status.dropped, me.status.participant) == (
        8,
        5,
        3,
        None,
    )
    me = join()
    with down:
        assert me.flush(30)
    assert down.steps == [3, 4, 5, 6, 7]


def test_a_large_backlog_goes_in_pieces(down, join):
    me = join()
    for step in range(sender.BATCH + 10):
        me.report([1.0], at=step)
    with down:
        assert me.flush(30)
    assert [len(batch.steps) for batch in down.batches] == [sender.BATCH, 10]
    widest = pb.Batch(steps=[2**53] * sender.BATCH, values=[-(2**63)] * 16 * sender.BATCH)
    assert widest.ByteSize() < 1 << 20


def test_after_a_long_outage_the_next_try_is_seconds_away(join, monkeypatch):
    pauses = []
    monkeypatch.setattr(backoff, "_jitter", lambda low, high: pauses.append((low, high)) or 0)
    join()
    eventually(lambda: len(pauses) > 100)
    assert pauses[0][1] < 0.1 and pauses[100] == (1.5, 3.0)


def test_a_stalled_connection_is_given_up_and_nothing_is_lost(wire, join, monkeypatch):
    monkeypatch.setattr(sender, "STREAM_LIFE", 0.2)
    monkeypatch.setattr(sender, "CALL_TIMEOUT", 0.3)
    wire.answering.clear()
    me = join()
    me.report([1.0], at=1)
    eventually(lambda: len(wire.raw) > 1)
    wire.answering.set()
    assert me.flush(30) and set(wire.raw) == {wire.raw[0]}


def test_refused_and_late_reports_are_counted_and_block_nothing(wire, join):
    wire.outcome = lambda step: {1: pb.OUTCOME_LATE, 99: pb.OUTCOME_FUTURE}.get(step, pb.OUTCOME_STORED)
    me = join()
    me.report([1.0], at=99)
    assert not me.flush(30) and not me.status.pending
    for step in (1, 2):
        me.report([1.0], at=step)
    assert me.flush(30)
    assert (me.status.stored, me.status.late, me.status.refused) == (2, 1, 1)
    assert "clock" in me.status.last_error


def test_the_sdk_fails_over_to_another_address(wire, join):
    with socket.create_server(("127.0.0.1", 0)) as closed:
        dead = f"127.0.0.1:{closed.getsockname()[1]}"
    write_invite(wire.invite, dead, dead.replace("127.0.0.1", "localhost"), wire.address)
    me = join()
    me.report([1.0])
    assert me.flush(30) and len(wire.steps) == 1


def test_leaving_sends_what_is_pending_and_survives_a_restart(down, join):
    me = join()
    me.report([1.0], at=1)
    assert not me.leave(0)
    me.close(0)
    me = join()
    with pytest.raises(StateError, match="left"):
        me.report([1.0], at=2)
    with down:
        eventually(lambda: me.status.left)
    assert (down.steps, down.left) == ([1], 1)


@pytest.mark.parametrize("secret", ["memory", "mask_key"])
def test_leaving_erases_what_would_give_true_readings_away(wire, join, tmp_path, secret):
    masked = with_helper(level(), {"address": "localhost:1", "public_key": "11" * 32})
    study, folder = masked if secret == "mask_key" else example("events"), tmp_path / "state"
    with join(study) as me:
        me.report(3, at=0)
        with closing(sqlite3.connect(folder / "state.db")) as db:
            (held,) = db.execute(f"SELECT {secret} FROM state").fetchone()
        assert len(held) >= 32 and me.leave(30)
    assert wire.steps == [0] and not any(held in path.read_bytes() for path in folder.iterdir())
    assert join(study).status.left


def test_the_mask_key_stays_until_leaving_is_confirmed(down, join):
    study = with_helper(level(), {"address": "localhost:1", "public_key": "11" * 32})
    me = join(study)
    me.report(3, at=0)
    assert not me.leave(0)
    me.close(0)
    assert join(study)._outbox.mask_key == me._outbox.mask_key  # the pending report needs it to enrol


def test_times_are_unix_seconds_or_aware_datetimes(wire, join):
    me = join(level(("period = 1.0", "period = 900")))
    me.report(1.0, at=datetime(1970, 1, 1, 2, 20, tzinfo=timezone(timedelta(hours=2))))
    me.report(1.0, at=1800)
    for at in (datetime(2026, 1, 1), datetime(1969, 1, 1, tzinfo=UTC), float("nan"), float("inf"), "now"):
        with pytest.raises(InputError, match="`at`"):
            me.report(1.0, at=at)
    assert me.flush(30) and wire.steps == [1, 2]


@pytest.mark.parametrize(
    "options",
    [
        {"rho": 0.2},
        {"rho": float("nan")},
        {"model": "boat"},
        {"outbox_limit": 0},
        {"max_backoff": 0},
        {"max_backoff": "1m"},
    ],
)
def test_bad_options_are_refused_and_leave_the_state_usable(join, options):
    with pytest.raises(InputError):
        join(**options)
    join().report([1.0])


@pytest.mark.parametrize("bad", [{}, None, 0, "a\0b", "\ud800"])
@pytest.mark.parametrize("argument", ["study", "invite", "state"])
def test_what_is_not_a_path_is_an_input_error(down, tmp_path, argument, bad):
    arguments = {"study": level(), "invite": down.invite, "state": tmp_path / "state"}
    with pytest.raises(InputError):
        Participant(**arguments | {argument: bad})


@pytest.mark.parametrize("call", ["flush", "leave", "close"])
def test_a_bad_timeout_is_an_input_error_and_changes_nothing(wire, join, call):
    me = join()
    for bad in ("5", float("nan")):
        with pytest.raises(InputError, match="timeout"):
            getattr(me, call)(bad)
    me.report([1.0])
    getattr(me, call)(float("inf"))
    assert me.status.stored == 1


def test_one_state_has_one_owner_and_one_study(join, tmp_path):
    me = join()
    with pytest.raises(StateError, match="in use"):
        join()
    for duplicate in (copy.copy, copy.deepcopy, pickle.dumps):
        with pytest.raises(StateError):
            duplicate(me)
    for path in (tmp_path / "state", *(tmp_path / "state").iterdir()):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0
    me.close()
    with pytest.raises(StateError, match="closed"):
        me.report([1.0])
    with pytest.raises(StateError, match="another study"):
        join(level(("epsilon = 1.0", "epsilon = 2.0")))
    join(level(("A = [[0.9]]", "A = [[0.5]]"))).report([1.0])


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"junk" * 999,
        lambda data: data[: len(data) // 2],
        lambda data: data[:1024].ljust(len(data), b"\7"),
    ],
)
def test_corrupt_state_stops_reporting(join, tmp_path, damage):
    me = join()
    me.report([1.0], at=1)
    me.close(0)
    path = tmp_path / "state" / "state.db"
    path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        with pytest.raises(StateError, match="corrupt"):
            join()


def test_commits_wait_for_the_disk_even_after_an_acknowledgement(wire, join):
    me = join()
    me.report([1.0])
    assert me.flush(30)
    assert me._outbox._db.execute("PRAGMA synchronous").fetchone() == (2,)
