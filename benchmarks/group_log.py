"""What groups cost a daemon: the log's bytes for a step, one group's history, and a forecast.

python benchmarks/group_log.py [GROUPS [PARTICIPANTS [STEPS]]]
"""

import asyncio
import json
import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from common import finish, target
from dpfilter.server.daemon import Options, running
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.embedded import ManualClock
from dpfilter.server.log import Kind, control, records
from dpfilter.server.web.history import History
from dpfilter.server.web.running import Daemon
from dpfilter_sdk import Study
from fleet import PERIOD, STUDY

START, EXPONENT = 1000, -10


async def measure(daemon: Daemon, clock: ManualClock, size: int, steps: int) -> None:
    log, study, rng = daemon.log, daemon.study, np.random.default_rng(0)
    rows = np.zeros(size, records.report_dtype(study))
    rows["id"], rows["sigma"], rows["exponent"] = np.arange(size), study.sigma(), EXPONENT
    groups = (study.groups[who % len(study.groups)] for who in range(size))
    enrolments = (
        control.encode(control.Enrol(digest=f"{2 * who:016x}", model="home", sealed="", group=group))
        for who, group in enumerate(groups)
    )
    await asyncio.gather(*(log.append(Kind.CONTROL, each) for each in enrolments))

    async def run_step(step: int) -> float:
        """The seconds from its closing time to its publication."""
        rows["step"], rows["values"][:, 0] = step, np.ldexp(rng.normal(5, study.sigma(), size), -EXPONENT)
        for at in range(0, size, 10_000):
            await log.append(Kind.REPORTS, rows[at : at + 10_000].tobytes())
        clock.now, began = (step + 1.5) * PERIOD, time.perf_counter()
        while not daemon.feed.latest or daemon.feed.latest[0] < step:
            await asyncio.sleep(0.002)
        return time.perf_counter() - began

    alone = [await run_step(step) for step in range(START, START + steps)]
    stored = sum([len(entry.data) async for entry in log.scan(Kind.GROUPS)])
    target("bytes of groups' estimates for a step", stored / steps, most=38 * len(study.groups) + 100)
    print(f"bytes of its reports: {rows.nbytes:,}")
    assert daemon.estimator
    assert daemon.estimator.machine
    print(f"bytes of a checkpoint: {len(daemon.estimator.machine.snapshot()):,}")

    began = time.perf_counter()
    history, _ = await History(log, 1, study.groups).read(0, START + steps - 1, 2000, study.groups[0])
    points = len(history)
    print(f"one group's history, {points:,} points of {steps:,} steps: {time.perf_counter() - began:.2f} s")
    began = time.perf_counter()
    await daemon.forecasts.ahead(96)
    print(f"the first forecast of 96 steps: {time.perf_counter() - began:.2f} s")

    async def keep_forecasting() -> None:
        while True:
            await daemon.forecasts.ahead(96)
            await asyncio.sleep(0.001)

    reader = asyncio.create_task(keep_forecasting())
    beside = [await run_step(step) for step in range(START + steps, START + steps + 30)]
    reader.cancel()
    print(f"median delay: {np.median(alone):.3f} s alone, {np.median(beside):.3f} s beside forecasts")


async def main(groups: int = 1000, size: int = 20_000, steps: int = 1000) -> None:
    study = Study.loads(
        STUDY.format(period=PERIOD, groups=json.dumps([f"feeder {i}" for i in range(groups)]))
    )
    clock = ManualClock((START + 0.5) * PERIOD)
    with tempfile.TemporaryDirectory() as root:
        folder = Folder.create(Path(root, "aggregator"), study, ["127.0.0.1:0"], grace=0.0, catch_up=0.0)
        async with running(folder, Options(http="", clock=clock, leap=math.inf)) as daemon:
            await measure(daemon, clock, size, steps)


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))
    finish()
