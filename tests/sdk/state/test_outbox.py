"""The outbox against a plain model of it, through answers, drops, restarts and crashes."""

import os
import shutil
import tempfile
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dpfilter_sdk import AlreadyReportedError, StateError
from dpfilter_sdk.mechanisms.local import LocalNoise
from dpfilter_sdk.state import released
from dpfilter_sdk.state.outbox import MAX_RESENT, Outbox
from rigs.site import level

NOISE, LIMIT, STEPS = LocalNoise(level(), "tank"), 4, 16
ACTIONS = st.one_of(
    st.sampled_from(["next", "next", "answer", "answer one", "late", "take", "restart", "crash"]),
    st.integers(0, STEPS),
)


def after_a_crash(outbox, folder):
    """A folder with the files as they are now, in the middle of their use."""
    copy = shutil.copytree(folder, folder.with_name(folder.name + "x"))
    outbox.close()
    return copy


@settings(max_examples=60 * int(os.environ.get("DPFILTER_FUZZ", "1")))
@given(st.lists(ACTIONS, min_size=15, max_size=40), st.sampled_from([2, 1000]), st.integers(0, 120))
@example([0, 11, 9, "next", "restart"], 2, 99)  # the run that goes on is one of the two that were joined
def test_no_step_is_released_twice_and_the_counters_add_up(actions, most_runs, revoked_at):
    with tempfile.TemporaryDirectory() as root, patch.object(released, "MAX_RUNS", most_runs):
        folder = Path(root, "state")
        outbox, done, pending, step, parcel, stored = Outbox(folder, b"", LIMIT), [], [], -1, None, 0
        for turn, action in enumerate(actions):
            if turn == revoked_at:
                outbox.note_revoked()
                pending, parcel = [], None
            if action == "next" or isinstance(action, int):
                step = step + 1 if action == "next" else action
                try:
                    outbox.release(step, [0.0], NOISE)
                except AlreadyReportedError:
                    assert step in done or most_runs == 2
                else:
                    assert step not in done
                    done.append(step)
                    pending = [*pending, step][-LIMIT:] if turn < revoked_at else []
            elif action in ("restart", "crash"):
                folder = after_a_crash(outbox, folder) if action == "crash" else outbox.close() or folder
                outbox, parcel = Outbox(folder, b"", LIMIT), None
                again = outbox.status().pending - len(pending)
                assert 0 <= again <= MAX_RESENT * (action == "crash")
                pending, stored = done[len(done) - len(pending) - again :], stored - again
            else:
                parcel = parcel or outbox.oldest(1 if action == "answer one" else 9)
                if parcel and action != "take":  # else it is on its way while other things happen
                    outbox.settle(parcel, action == "late", 0)
                    sent = [report.step for report in parcel.reports]
                    pending, stored = [each for each in pending if each not in sent], stored + len(sent)
                    parcel = None
            status, waiting = outbox.status(), outbox.oldest(9)
            assert (status.released, status.pending, status.stored) == (len(done), len(pending), stored)
            assert [report.step for report in (waiting.reports if waiting else [])] == pending
        for step in done:
            with pytest.raises(AlreadyReportedError):
                outbox.release(step, [0.0], NOISE)
        outbox.close()


def steady(outbox, steps):
    for step in steps:
        outbox.release(step, [0.0], NOISE)
        outbox.settle(outbox.oldest(9), 0, 0)


def test_a_report_and_its_answer_write_one_page(tmp_path):
    outbox, log = Outbox(tmp_path, b"", 100), tmp_path / "state.db-wal"
    steady(outbox, [0])
    before = log.stat().st_size
    steady(outbox, range(1, 101))
    assert log.stat().st_size - before == 100 * (24 + 512)  # a frame is a header and a page
    outbox.close()


def test_a_lost_write_ahead_log_is_noticed(tmp_path):
    folder = tmp_path / "state"
    Outbox(folder, b"", 100).close()
    steady(outbox := Outbox(folder, b"", 100), range(5))
    folder = after_a_crash(outbox, folder)
    (folder / "state.db-wal").unlink()
    with pytest.raises(StateError, match="lost track"):
        Outbox(folder, b"", 100)
