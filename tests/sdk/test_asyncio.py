"""Waiting without blocking the loop."""

import asyncio
import subprocess
import sys

import pytest

from dpfilter_sdk import InputError, StateError
from dpfilter_sdk._proto import aggregator_pb2 as pb
from support import ROOT


def test_async_with_releases_the_open_step_sends_and_closes(wire, join):
    async def main():
        async with join() as me:
            me.observe(1.0)
            assert await me.aflush(30)
        await me.aclose()
        return me

    assert asyncio.run(main()).status.released == 1
    assert join().flush(30) and len(set(wire.steps)) == 1


@pytest.mark.parametrize("call", ["aflush", "aleave", "aclose"])
def test_the_loop_runs_while_a_call_waits(wire, join, call):
    async def main():
        waiting = asyncio.create_task(getattr(me, call)(60))
        while not wire.raw:
            await asyncio.sleep(0.01)
        assert not waiting.done()
        wire.answering.set()  # which a blocked loop would never do
        return await waiting

    wire.answering.clear()
    me = join()
    me.report([1.0], at=1)
    assert asyncio.run(main()) is (None if call == "aclose" else True)
    assert me.status.stored == 1


def test_a_cancelled_call_leaves_no_thread_waiting_and_a_cancelled_close_still_closes(join):
    async def main():
        assert not await me.aflush(0.01)
        with pytest.raises(InputError, match="timeout"):
            await me.aclose("soon")
        for call in (me.aflush(None), me.aclose(1e9)):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(call, 0.05)
        assert not await me.aflush(None)

    me = join()
    me.report([1.0], at=1)
    asyncio.run(main())  # which waits for the executor's threads
    with pytest.raises(StateError, match="closed"):
        me.report([1.0], at=2)
    assert join().status.pending == 1


def test_a_refused_report_ends_the_wait(wire, join):
    wire.outcome = lambda step: pb.OUTCOME_FUTURE
    me = join()
    me.report([1.0], at=1)
    assert not asyncio.run(me.aflush(None))


def test_the_example_reports(wire, tmp_path):
    app = [sys.executable, ROOT / "examples" / "async_sensor.py", wire.invite, tmp_path / "state", "1"]
    assert "reports stored" in subprocess.check_output(app, text=True) and len(wire.steps) == 1
