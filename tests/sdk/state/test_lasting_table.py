"""Lasting noise is drawn once, whatever befalls the process or its state.

Tau is a million times sigma here, so the reports themselves show a second draw.
"""

import math
import random
import shutil
import sqlite3
import sys
import time
from collections import defaultdict
from contextlib import closing, suppress
from itertools import count

import numpy as np
import pytest

from dpfilter_sdk import AlreadyReportedError, StateError
from dpfilter_sdk.mechanisms import mechanism_for, noise
from dpfilter_sdk.mechanisms.lasting import unpack
from dpfilter_sdk.state.outbox import Outbox
from rigs.frames import SDK, sdk_variables
from rigs.processes import eventually
from rigs.tuning import HOME, bare
from support import ROOT


def study_with(cycle, period=1, **keys):
    return bare(period, {"home": HOME | {"lasting": 1e6, "lasting_cycle": cycle} | keys})


def sql(folder, query):
    with closing(sqlite3.connect(folder / "state.db", isolation_level=None)) as db:
        return db.execute(query).fetchall()


def stored_noise(folder):
    return dict(sql(folder, "SELECT first, noise FROM lasting WHERE length(noise)"))


def on_the_wire(wire):
    return [
        (step, value)
        for batch in wire.batches
        for step, value in zip(
            batch.steps, np.ldexp(batch.values, batch.exponent).reshape(len(batch.steps), -1), strict=True
        )
    ]


def in_the_outbox(outbox):
    parcel = outbox.oldest(10**6)
    return [(report.step, math.ldexp(report.values[0], parcel.exponent)) for report in parcel.reports]


def one_draw_each(reports, cycle, rho=1.0):
    """The lasting noise of each place, from reports of steady readings."""
    places = defaultdict(list)
    for step, value in reports:
        places[step % cycle].append(value)
    assert max(np.ptp(each, axis=0).max() for each in places.values()) < 15 * 3.74 * rho
    return np.array([places[place][0] for place in sorted(places)])


def test_it_outlasts_restarts_and_changes_of_rho_and_is_independent_between_places_and_devices(
    wire, join, tmp_path
):
    study, steps = study_with(120, readings=["a", "b"], bounds=[[0, 1]] * 2), list(range(360))
    random.Random(0).shuffle(steps)
    for life, rho in enumerate([None, 30.0, None, 1.0]):
        with join(study, rho=rho) as me:
            for step in steps[life::4]:
                me.report([0.0, 0.0], at=step)
            assert me.flush(30)
    draws = one_draw_each(on_the_wire(wire), 120, rho=30)
    assert draws.shape == (120, 2) and 0.7 < draws.std() / 3.73e6 < 1.3
    with closing(Outbox(tmp_path / "other", study.fingerprint(), 1000)) as other:
        for step in range(120):
            other.release(step, [0.0, 0.0], mechanism_for(study, "home"))
        series = [*draws.T, np.roll(draws[:, 0], 1), one_draw_each(in_the_outbox(other), 120)]
    assert np.abs(np.corrcoef(series) - np.eye(4)).max() < 0.55


def test_observed_steps_share_it_with_reported_ones(wire, join):
    me = join(study_with(1, period=3600))
    me.report(0.0, at=time.time() - 7200)
    me.observe(0.0)
    me.close(30)
    eventually(lambda: len(set(wire.steps)) == 2)
    assert one_draw_each(on_the_wire(wire), 1).shape == (1, 1)


def test_an_interrupt_or_a_kill_at_any_line_keeps_a_draw_together_with_its_report(tmp_path):
    device, folder = mechanism_for(study_with(1000), "home"), tmp_path / "state"
    outbox, outcomes = Outbox(folder, b"", 10**6), set()

    def trace(frame, event, _):
        file = frame.f_code.co_filename
        if not file.startswith(SDK) or file == noise.__file__:
            return None
        if event == "line" and next(lines) == place:
            shutil.copytree(folder, tmp_path / "killed")
            raise KeyboardInterrupt
        return trace

    for place in count():  # a new place for each line
        lines = count()
        sys.settrace(trace)
        try:
            outbox.release(place, [0.0], device)
            break
        except KeyboardInterrupt:
            sys.settrace(None)
        finally:
            sys.settrace(None)
        with closing(Outbox(tmp_path / "killed", b"", 10**6)) as restarted:
            for each in outbox, restarted:
                each.release(place + 1000, [0.0], device)
                outcomes.add(place in dict(reports := in_the_outbox(each)))
                one_draw_each(reports, 1000)
        shutil.rmtree(tmp_path / "killed")
    outbox.close()
    assert place > 50 and outcomes == {False, True}


@pytest.mark.parametrize("fault", ["full disk", "failed commit"])
def test_a_draw_that_cannot_be_stored_is_never_used(fault, tmp_path):
    device, failed = mechanism_for(study_with(100), "home"), 0

    def refuse_commit(action, name, *_):
        return sqlite3.SQLITE_DENY if (action, name) == (sqlite3.SQLITE_TRANSACTION, "COMMIT") else 0

    with closing(Outbox(tmp_path, b"", 1000)) as outbox:
        if fault == "full disk":
            outbox._db.execute("PRAGMA max_page_count = 1")  # no more than it has
        else:
            outbox._db.set_authorizer(refuse_commit)
        for step in range(100):
            try:
                outbox.release(step, [0.0], device)
            except StateError:
                failed += 1
        outbox._db.set_authorizer(None)
        outbox._db.execute("PRAGMA max_page_count = 100000")
        assert failed > 50 and len(stored_noise(tmp_path)) == outbox.status().released == 100 - failed
        for step in range(100):
            with suppress(AlreadyReportedError):
                outbox.release(step, [0.0], device)
    with closing(Outbox(tmp_path, b"", 1000)) as outbox:
        for step in range(100, 200):
            outbox.release(step, [0.0], device)
        assert len(one_draw_each(in_the_outbox(outbox), 100)) == 100


DAMAGE = [
    "DELETE FROM lasting",
    "DELETE FROM lasting WHERE first = 2",
    "DROP TABLE lasting",
    "UPDATE lasting SET noise = x'' WHERE first = 2",
    "UPDATE lasting SET noise = zeroblob(length(noise)) WHERE first = 2",
    "UPDATE lasting SET noise = CAST(x'ff' || noise AS TEXT) WHERE first = 2",
    "UPDATE lasting SET noise = (SELECT noise FROM lasting WHERE first = 4) WHERE first = 2",
    "UPDATE lasting SET first = 77 WHERE first = 2",
    "UPDATE lasting SET last = 'x' WHERE first = 2",
]


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_stops_a_running_participant_and_the_next_and_no_error_shows_the_noise(damage, join, tmp_path):
    me, folder = join(study := study_with(5)), tmp_path / "state"
    for step in 2, 4:
        me.report(0.0, at=step)
    secrets = [text for each in stored_noise(folder).values() for text in (repr(each), str(*unpack(each, 1)))]
    sql(folder, damage)
    with pytest.raises(StateError, match=r"corrupt|no such table") as running:
        me.report(0.0, at=7)
    assert me.status.released == 2
    me.close(0)
    with pytest.raises(StateError, match=r"corrupt|no such table") as starting:
        join(study)
    told = sdk_variables(running.value) + sdk_variables(starting.value)
    assert "decode" not in told and not any(secret in told for secret in secrets)


def test_a_lost_database_is_not_taken_for_a_new_one(join, tmp_path):
    with join(study_with(5)) as me:
        me.report(0.0, at=1)
        me.close(0)
    (tmp_path / "state" / "state.db").unlink()
    with pytest.raises(StateError, match="lost track"):
        join(study_with(5))


def test_only_the_owner_can_read_it_and_leaving_erases_it(wire, join, tmp_path):
    me, folder = join(study := study_with(50)), tmp_path / "state"
    for step in range(50):
        me.report(0.0, at=step)
    secrets = stored_noise(folder).values()
    assert len(secrets) == 50
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir()))
    me.leave(0)  # neither confirmed nor closed
    files = b"".join(path.read_bytes() for path in folder.iterdir())
    assert not any(secret in files for secret in secrets)
    me.close(0)
    with pytest.raises(StateError, match="has left"):
        join(study).report(0.0, at=50)


def test_a_converted_state_has_drawn_nothing(tmp_path):
    (old,) = {path.parent for path in (ROOT / "tests/compatibility/format-1/shared").rglob("state.db")}
    folder = shutil.copytree(old, tmp_path / "state")
    ((fingerprint,),) = sql(folder, "SELECT fingerprint FROM state")
    for life in range(2):
        with closing(Outbox(folder, fingerprint, life + 1)) as outbox:
            outbox.release(10**12 + life, [0.0], mechanism_for(study_with(1), "home"))
            reports = in_the_outbox(outbox)
    assert len(reports) == 2 and len(one_draw_each(reports, 1)) == 1


def test_after_the_first_cycle_a_report_writes_one_page_as_without_it(tmp_path):
    device, log, pages = mechanism_for(study_with(48), "home"), tmp_path / "state.db-wal", []
    with closing(Outbox(tmp_path, b"", 100)) as outbox:
        for step in range(96):
            before = log.stat().st_size
            outbox.release(step, [0.0], device)
            outbox.settle(outbox.oldest(9), 0, 0)
            pages.append((log.stat().st_size - before) / (24 + 512))
    assert np.mean(pages[:48]) < 3 and pages[48:] == [1] * 48
