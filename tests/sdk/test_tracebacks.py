"""An escaping error carries no reading, and nothing that would reveal one."""

import sqlite3
from contextlib import closing

import pytest

from dpfilter_sdk import AlreadyReportedError, InputError, StateError
from dpfilter_sdk.mechanisms import noise
from rigs.frames import sdk_variables
from rigs.site import level, with_helper
from support import example


def caught(kind, call, *args, **options):
    with pytest.raises(kind) as info:
        call(*args, **options)
    return sdk_variables(info.value)


def failing(error):
    def draw(*_):
        raise error

    return draw


def test_no_frame_of_a_refused_report_holds_the_reading(join):
    me = join()
    me.report(12.75, at=1)
    texts = [
        caught(AlreadyReportedError, me.report, 12.75, at=1),
        caught(InputError, me.report, [12.75, 12.75]),
        caught(InputError, me.report, 1.0, at=-12.75),
    ]
    me.close(0)
    texts.append(caught(StateError, me.report, reading=12.75))
    assert "12.75" not in "".join(texts)


@pytest.mark.parametrize(
    ("raised", "seen"),
    [
        (KeyboardInterrupt, KeyboardInterrupt),
        (MemoryError, MemoryError),
        (sqlite3.OperationalError, StateError),
    ],
)
def test_nor_does_any_other_error_or_its_cause_hold_it_clipped_or_whole(join, monkeypatch, raised, seen):
    me = join(level(("[[-100, 100]]", "[[-100, 61.25]]")))
    monkeypatch.setattr(noise, "gaussian", failing(raised))
    text = caught(seen, me.report, 987.5, at=1)
    assert "987.5" not in text and "61.25" not in text


def test_nor_the_prefilters_memory_of_true_counts(join, tmp_path, monkeypatch):
    me = join(example("events"))
    me.report(1, at=0)
    with closing(sqlite3.connect(tmp_path / "state" / "state.db")) as db:
        (memory,) = db.execute("SELECT memory FROM state").fetchone()
    monkeypatch.setattr(noise, "gaussian", failing(KeyboardInterrupt))
    text = caught(KeyboardInterrupt, me.report, 424242, at=example("events").period)
    assert memory and repr(memory) not in text and "424242" not in text


def test_nor_does_a_failed_start_hold_the_mask_key(join, tmp_path):
    study = with_helper(level(), {"address": "localhost:1", "public_key": "11" * 32})
    text = caught(InputError, join, study, rho=9.0)
    with closing(sqlite3.connect(tmp_path / "state" / "state.db")) as db:
        assert repr(db.execute("SELECT mask_key FROM state").fetchone()[0]) not in text
