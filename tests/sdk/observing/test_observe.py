"""`observe`, on a clock that the test sets, and in real time."""

import math
import signal
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from dpfilter_sdk import InputError, StateError
from dpfilter_sdk.mechanisms import noise
from dpfilter_sdk.mechanisms.report import MISSING
from dpfilter_sdk.observing import observer
from dpfilter_sdk.observing.combiners import EventSum
from rigs.frames import sdk_variables
from rigs.processes import eventually
from rigs.site import level
from support import example

QUIET = ("rho = 0.25", "rho = 1e-6")  # so that a report shows the step's value
PAIR = ('["depth"]', '["a", "b"]'), ("[[-100, 100]]", "[[-100, 100], [-100, 100]]")
PAIR += ("C = [[1]]", "C = [[1], [1]]"), ("D = [[0, 0.1]]", "")


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)

    def sleep(seconds):
        clock.now += seconds

    monkeypatch.setattr(observer, "time", SimpleNamespace(time=lambda: clock.now, sleep=sleep))
    return clock


@pytest.fixture
def play(clock):
    """Observes (time, reading) pairs. A reading of `...` only lets the time pass."""

    def play(me, *timeline):
        for clock.now, reading in timeline:
            if reading is not ...:
                me.observe(reading)
            assert me.flush(30)

    return play


def reports(wire):
    scale = 2.0 ** wire.batches[0].exponent
    values = [None if value == MISSING else round(value * scale, 3) for value in wire.values]
    return list(zip(wire.steps, values, strict=True))


@pytest.mark.parametrize(
    ("combine", "expected"),
    [(None, [3, 8]), ("mean", [3, 8]), ("last", [6, 8]), ("sum", [9, 8]), ("increase", [5, 2])],
)
def test_one_report_is_released_when_the_step_ends(wire, join, play, combine, expected):
    me = join(level(QUIET), combine=combine)
    play(me, (10.0, [1]), (10.3, 2.0), (10.999, np.array([6.0])))
    assert me.status.released == 0
    play(me, (11.0, (8,)), (12.0, ...), (20.0, ...))
    assert reports(wire) == list(zip([10, 11], expected, strict=True))


def test_the_value_is_clipped_and_not_each_reading(wire, join, play):
    play(join(level(QUIET)), (1.0, 150), (1.5, 0), (2.0, 1e308), (2.5, 1e308), (3.0, ...))
    assert reports(wire) == [(1, 75), (2, 100)]


def test_components_that_were_not_read_are_left_out_or_missing(wire, join, play):
    me = join(level(QUIET, *PAIR))
    play(me, (1.0, [1, None]), (1.5, [math.inf, 5]), (1.6, [3, math.nan]), (2.0, [None, None]), (3.0, ...))
    assert wire.steps == [1, 2] and wire.values[2:] == [MISSING] * 2
    assert np.ldexp(wire.values[:2], wire.batches[0].exponent) == pytest.approx([2, 5], abs=1e-3)


@pytest.mark.parametrize("combine", ["mean", "last", "sum", "increase"])
@pytest.mark.parametrize("readings", [[0] * 6, [9, 8, 7, 0, 5, 0], [1.7e308, 1.7e308, -1.7e308] * 2])
def test_what_is_sent_has_the_same_shape_whatever_the_values(wire, join, play, combine, readings):
    times = 1.5, 2.1, 2.2, 3.0, 6.5, 6.6
    play(join(combine=combine), *zip(times, readings, strict=True), (9.0, ...))
    assert wire.steps == [1, 2, 3, 6]
    assert [value == MISSING for value in wire.values] == [combine == "increase", False, False, False]


def test_a_clock_that_jumps_ends_the_step_and_releases_none_twice(wire, join, play):
    me = join(level(QUIET))
    play(me, (10.5, 1), (11.5, 2), (4e9, 3), (10.6, 4), (11.6, 5), (12.5, 6), (13.0, ...))
    assert reports(wire) == [(10, 1), (11, 2), (4e9, 3), (12, 6)]
    assert me.status.discarded == 2 and "step 11 has already been reported" in me.status.last_error


def test_a_small_correction_of_the_clock_only_lengthens_a_step(wire, join, play):
    me = join(level(QUIET), combine="sum")
    play(me, (10.5, 1), (11.1, 2), (10.9, 3), (11.2, 4), (12.0, ...))
    assert reports(wire) == [(10, 1), (11, 9)] and not me.status.discarded


def test_the_reading_of_a_thread_that_was_held_up_counts_in_the_next_step(wire, join, play, clock):
    me = join(level(QUIET), combine="sum")
    play(me, (10.5, 1), (14.0, ...))
    me._observer._queue.append((10.9, [2.0]))  # it had read the clock before it was held up
    play(me, (14.5, 4), (15.0, ...))
    assert reports(wire) == [(10, 1), (14, 6)]


def test_readings_are_refused_once_the_thread_has_died(join, monkeypatch):
    me, deaths = join(level(QUIET)), []
    monkeypatch.setattr(threading, "excepthook", deaths.append)
    me._observer._post(lambda: 1 / 0)
    eventually(lambda: deaths)
    with pytest.raises(StateError, match="has ended"):
        me.observe([1.0])


@pytest.mark.parametrize("end", ["close", "leave"])
def test_the_end_releases_the_open_step_and_takes_no_more(wire, join, play, end):
    me = join(level(QUIET))
    play(me, (10.2, 1), (10.4, 2))
    getattr(me, end)(30)
    assert reports(wire) == [(10, 1.5)]
    with pytest.raises(StateError, match="closed" if end == "close" else "left"):
        me.observe(1)
    me.close()
    eventually(lambda: not me._observer._thread.is_alive())


def test_a_step_that_was_released_before_a_restart_or_by_report_stays_as_it_was(wire, join, play):
    with join(level(QUIET)) as me:
        play(me, (10.2, 1))
    me = join(level(QUIET))
    me.report(3, at=11)
    play(me, (10.8, 2), (11.5, 4), (12.5, 5), (13.0, ...))
    assert reports(wire) == [(10, 1), (11, 3), (12, 5)] and me.status.discarded == 2


@pytest.mark.parametrize("events", [{}, {1: 1}, {0: 1, 2: math.nan, 3: 1}])
def test_an_event_source_reports_every_step_whether_or_not_it_observes(wire, join, play, events):
    study = example("events")
    me = join(study, combine="sum")
    play(me, *(((step + 0.5) * study.period, events.get(step, ...)) for step in range(4)))
    me.close(30)
    assert wire.steps == [0, 1, 2, 3] and not any(batch.filled for batch in wire.batches)


@pytest.mark.parametrize("events", [0, 500])
def test_the_moment_of_an_event_sources_release_does_not_show_how_many_it_counted(clock, events):
    class Slow(EventSum):
        def add(self, step, reading):
            clock.now += 1e-4
            super().add(step, reading)

    study, released = example("events"), []
    source = observer.Observer(study, [Slow()], lambda *report: released.append((*report, clock.now)), print)
    step_ends = 0.0, lambda: setattr(clock, "now", study.period)
    source._queue.extend([step_ends, *[(0.0, [1.0])] * events])  # they have yet to be counted then
    eventually(lambda: source.catch_up() or released)
    source.finish()
    assert released[0] == (0, [events], pytest.approx(study.period + 0.1))


def test_an_event_source_must_say_so_at_the_start_and_count_whole_events(join):
    study = example("events")
    with pytest.raises(InputError, match="'sum' or 'increase', not 'mean'"):
        join(study, combine="mean")
    with join(study) as me, pytest.raises(StateError, match='combine="sum"'):
        me.observe(1)
    assert me.status.released == 0
    with pytest.raises(InputError, match="whole number"):
        join(study, combine="sum").observe(0.5)


@pytest.mark.timeout(240, method="thread")
def test_threads_and_signal_handlers_lose_no_reading(wire, join, clock):
    me, handled = join(level(QUIET, ("bounds = [[-100, 100]]", "")), combine="sum"), []

    def observe_many(_=None):
        for _ in range(5000):
            clock.now += 1e-3
            me.observe(1.0)

    previous = signal.signal(signal.SIGALRM, lambda *_: handled.append(me.observe(1.0)))
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-4, 1e-3)
        with ThreadPoolExecutor(3) as pool:
            others = pool.map(observe_many, range(3))
            observe_many()
            list(others)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    me.close(30)
    assert handled and sum(value for _, value in reports(wire)) == 20_000 + len(handled)


def test_observing_does_not_wait_for_the_disk(wire, join, clock, monkeypatch):
    me, stalled, resume, draw = join(), threading.Event(), threading.Event(), noise.gaussian
    monkeypatch.setattr(noise, "gaussian", lambda *args: (stalled.set(), resume.wait(), draw(*args))[2])
    for clock.now in (1.0, 2.0):
        me.observe(1.0)
    assert stalled.wait(30)
    for clock.now in (3.0, 4.0):
        me.observe(1.0)
    resume.set()
    me.close(30)
    assert wire.steps == [1, 2, 3, 4]


def test_a_true_reading_is_in_no_file_error_or_status(wire, join, play, tmp_path, monkeypatch):
    me, reading, texts = join(), 73.1234567, []
    play(me, (1.0, reading), (2.0, reading))

    def fail(value, *_):
        raise ValueError(value)

    monkeypatch.setattr(noise, "gaussian", fail)
    play(me, (3.0, reading))
    assert me.status.last_error == "the readings of step 2 were discarded: ValueError"
    for bad in ([reading, reading], str(reading), {"depth": reading}):
        with pytest.raises(InputError) as caught:
            me.observe(bad)
        texts.append(sdk_variables(caught.value).encode())
    files = [path.read_bytes() for path in (tmp_path / "state").iterdir()]
    for data in (*texts, *files, *wire.raw, repr(vars(me._observer)).encode()):
        assert not any(form in data for form in (b"73.12", *(struct.pack(f, reading) for f in ("<d", ">d"))))


def test_in_real_time_steps_are_released_with_no_further_call(wire, join):
    study, steps = level(("period = 1.0", "period = 0.1")), []
    me = join(study)
    for _ in range(3):
        before = study.step_at(time.time())
        me.observe(1.0)
        steps.append(before)
        eventually(lambda: len(wire.steps) == len(steps))
    assert all(np.diff(wire.steps) > 0) and all(np.array(wire.steps) >= steps)


def test_an_app_that_forgets_to_close_releases_its_open_step(app, wire):
    app("me.observe(1.0)")
    assert len(wire.steps) == 1


def test_under_gevent_too(app, wire):
    assert app("me.observe(1.0); me.close(30)", "from gevent import monkey; monkey.patch_all()\n") == []
    assert len(wire.steps) == 1
