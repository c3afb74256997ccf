"""Exceptions and signal handlers in the middle of the SDK's calls."""

import gc
import os
import random
import signal
import sqlite3
import sys
from collections import defaultdict
from contextlib import closing, contextmanager, suppress
from itertools import count

import pytest

import dpfilter_sdk
from dpfilter_sdk import AlreadyReportedError, StateError
from dpfilter_sdk.mechanisms import noise
from dpfilter_sdk.state.outbox import MAX_RESENT
from rigs.frames import SDK, sdk_variables
from rigs.site import level

INTERRUPTS = 1000 * int(os.environ.get("DPFILTER_FUZZ", "1"))
READING = 73.1234567


class AtRandomLine:
    """Raises at a random line of the SDK, or of the standard library beneath it."""

    def __init__(self, rng):
        self._rng, self._lines = rng, defaultdict(lambda: 200)

    @contextmanager
    def during(self, name):
        target, seen, inside = self._rng.randrange(self._lines[name]), 0, False

        def trace(frame, event, _):
            nonlocal seen, inside
            if event == "call":
                file = frame.f_code.co_filename
                inside = inside or file.startswith(SDK)
                # The sampler has most of the lines, and no state. Python ignores what a finalizer raises.
                if not inside or file in (__file__, noise.__file__) or _in_finalizer(frame):
                    return None
            elif event == "line" and frame.f_code is not dpfilter_sdk.Participant.report.__code__:
                seen += 1
                if seen > target:
                    raise KeyboardInterrupt
            return trace

        sys.settrace(trace)
        try:
            yield
            self._lines[name] = seen + 10
        finally:
            sys.settrace(None)


class ByTimer:
    """Raises from the handler of a real signal, after a random delay."""

    def __init__(self, rng):
        self._rng, self._longest = rng, defaultdict(lambda: 1e-3)

    @contextmanager
    def during(self, name):
        def handler(_, frame):
            if any(each.f_code.co_filename.startswith(SDK) for each in _stack(frame)) and not _in_finalizer(
                frame
            ):
                self._longest[name] *= 1.03
                raise KeyboardInterrupt

        previous = signal.signal(signal.SIGALRM, handler)
        try:
            signal.setitimer(signal.ITIMER_REAL, 1e-6 + self._rng.uniform(0, self._longest[name]))
            yield
            self._longest[name] *= 0.9
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, previous)


def _stack(frame):
    while frame:
        yield frame
        frame = frame.f_back


def _in_finalizer(frame):
    callbacks = {id(getattr(callback, "__code__", None)) for callback in gc.callbacks}
    codes = (each.f_code for each in _stack(frame))
    return any(
        code.co_name == "__del__" or "weakref" in code.co_filename or id(code) in callbacks for code in codes
    )


def assert_counters_match(me, folder):
    """Against the file itself, at a moment when the sender did nothing."""
    while True:
        status = me.status
        with closing(sqlite3.connect(folder / "state.db")) as db:
            db.execute("BEGIN")
            rows = {step for (step,) in db.execute("SELECT step FROM outbox")}
            runs = db.execute(
                "SELECT first, last FROM released UNION SELECT run, step FROM outbox"
            ).fetchall()
        if status == me.status:
            break
    assert status.pending <= len(rows) <= status.pending + MAX_RESENT
    assert status.released == len({step for first, last in runs for step in range(first, last + 1)})
    assert status.released == status.pending + status.stored + status.refused + status.dropped


@pytest.mark.in_memory
@pytest.mark.timeout(240 * INTERRUPTS // 1000, method="thread")  # the other method needs SIGALRM
@pytest.mark.parametrize("source", [AtRandomLine, ByTimer])
def test_interrupts_leave_the_counters_equal_to_the_outbox_and_release_no_step_twice(
    source, wire, join, tmp_path
):
    rng, study = random.Random(1), level()
    interrupts, hits, me, step = source(rng), defaultdict(int), join(study), 0
    while sum(hits.values()) < INTERRUPTS:
        name = rng.choices(["report", "flush", "close"], [14, 4, 2])[0]
        if name != "report":
            me.report([READING], at=step)
        try:
            with interrupts.during(name):
                me.report([READING], at=step) if name == "report" else getattr(me, name)(30)
        except KeyboardInterrupt as error:
            hits[name] += 1
            assert "73.123456" not in sdk_variables(error, started_only=True)
        if name == "close":
            me.close(0)
            me = join(study)  # which the lock would refuse if the close had not been finished
        with suppress(AlreadyReportedError):
            me.report([READING], at=step)
        assert_counters_match(me, tmp_path / "state")
        step += 1
    assert me.flush(30)
    assert (me.status.released, me.status.stored, me.status.pending) == (step, step, 0)
    assert sorted(each for each, _ in set(zip(wire.steps, wire.values, strict=True))) == list(range(step))
    assert min(hits[name] for name in ("report", "flush", "close")) > INTERRUPTS / 50, hits


@pytest.mark.timeout(240 * INTERRUPTS // 1000, method="thread")
def test_handlers_that_use_the_participant_at_random_moments_lose_nothing(wire, join):
    rng, study, kept, steps, errors, handled = random.Random(2), level(), [], count(), set(), []

    def report():
        try:
            me.report([READING], at=(step := next(steps)))
            kept.append(step)
        except StateError as error:
            errors.add(str(error))

    def handler(*_):
        rng.choice([report, report, lambda: me.status, lambda: me.flush(0), lambda: me.close(0)])()
        handled.append(True)

    previous = signal.signal(signal.SIGALRM, handler)
    try:
        for _ in range(INTERRUPTS // 25):
            me = join(study)
            for _ in range(4):
                handled.clear()
                signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-5, 1e-3))
                while not handled:
                    report()
            me.close(0)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    me = join(study)
    assert me.flush(30) and me.status.stored == len(kept) and set(wire.steps) == set(kept)
    assert errors and all("is closed" in error or "signal handler" in error for error in errors)


@pytest.fixture
def interrupt_with(monkeypatch):
    """Runs a function once, as a handler would, while the next report's transaction is open."""

    def arrange(handler):
        def draw(*args):
            monkeypatch.undo()
            handler()
            return noise.gaussian(*args)

        monkeypatch.setattr(noise, "gaussian", draw)

    return arrange


def test_a_report_within_a_report_is_refused_with_the_reason(wire, join, interrupt_with):
    me, seen = join(), []

    def handler():
        with pytest.raises(StateError, match="signal handler or finalizer"):
            me.report([1.0], at=2)
        seen.extend([me.status.released, me.flush(None)])

    interrupt_with(handler)
    me.report([1.0], at=1)
    me.report([1.0], at=2)
    assert me.flush(30) and wire.steps == [1, 2] and seen == [0, True]


def test_a_close_within_a_report_takes_effect_after_it(wire, join, interrupt_with):
    me = join()
    interrupt_with(lambda: me.close(30))
    me.report([1.0], at=1)
    assert wire.steps == [1]
    with pytest.raises(StateError, match="closed"):
        me.report([1.0], at=2)
    assert join().status.stored == 1


def test_the_apps_own_timeout_passes_through(join, interrupt_with):
    def alarm():
        raise TimeoutError("the app's alarm")

    me = join()
    interrupt_with(alarm)
    with pytest.raises(TimeoutError):
        me.report([1.0], at=1)
    me.report([1.0], at=1)


def test_closing_in_a_sigterm_handler_exits_cleanly(app, wire):
    code = """
        import signal
        from dpfilter_sdk.mechanisms import noise
        signal.signal(signal.SIGTERM, lambda *_: (me.close(30), sys.exit()))
        me.report([1.0], at=1)
        noise.gaussian = lambda *_: signal.raise_signal(signal.SIGTERM)
        me.report([1.0], at=2)
    """
    app(code)
    assert wire.steps == [1]
    assert app("me.report([1.0], at=2); print(me.flush(30), me.status.stored)") == ["True", "2"]
