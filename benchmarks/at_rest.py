"""The bytes that a one-reading report takes at rest: all the files of a running daemon, over its reports.

python benchmarks/at_rest.py [DEVICES [STEPS [CASE ...]]]

A case is a log, "sqlite" or "nats", and how reports arrive: "single", one in an entry, or "large".
"""

import asyncio
import math
import secrets
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from common import HERE, finish, target
from dpfilter.server.daemon import Options, running
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.embedded import ManualClock
from dpfilter.server.estimator.recompute import spooled
from dpfilter.server.log import Kind, control, records
from dpfilter.server.log.retry import persist
from dpfilter.server.registry.enrolment import pseudonym
from dpfilter.server.web.running import Daemon
from dpfilter_sdk import Study
from dpfilter_sdk.study.calibration import grid_exponent

START, LOST, LATE = 1_900_000, 0.03, 0.01
CASES = ("sqlite-large", "sqlite-single", "nats-large")  # "nats-single" takes two million syncs
SETTLE = {"sqlite": 40, "nats": 280}  # seconds: for a checkpoint, and for NATS to compact its files
STUDY = Study.loads("""
format = 2
name = "meters"
period = 900
[privacy]
epsilon = 1.0
delta = 1e-5
[models.home]
readings = ["energy"]
bounds = [[0, 20]]
rho = 1.0
""")


async def report(daemon: Daemon, clock: ManualClock, devices: int, steps: int, entry_size: int) -> int:
    """Homes with habits and a daily cycle. Some reports are lost, some late, and all in a random order."""
    log, rng, sigma = daemon.log, np.random.default_rng(0), STUDY.sigma()
    digests = [secrets.token_hex(32) for _ in range(devices)]
    for digest in digests:
        await log.append(Kind.CONTROL, control.encode(control.Enrol(digest=digest, model="home", sealed="")))
    await daemon.registry.sync()
    rows = np.zeros(devices, records.report_dtype(STUDY))
    rows["id"], rows["sigma"], rows["exponent"] = list(map(pseudonym, digests)), sigma, grid_exponent(sigma)
    at_once = 50 if log.shared else 1000  # NATS syncs each entry, and must answer within a second
    habits, late, count = rng.lognormal(0, 0.7, devices), rows[:0], 0
    for step in range(START, START + steps):
        true = habits * (1.5 + math.sin(step * math.tau / 96)) * rng.gamma(2, 0.5, devices)
        noisy = true.clip(0, 20) + rng.normal(0, sigma, devices)
        rows["step"], rows["values"][:, 0] = step, np.rint(np.ldexp(noisy, -grid_exponent(sigma)))
        luck = rng.random(devices)
        sent = rng.permutation(np.concatenate([late, rows[luck > LOST + LATE]]))
        late, count = rows[luck < LATE], count + len(sent)
        entries = [sent[at : at + entry_size].tobytes() for at in range(0, len(sent), entry_size)]
        for at in range(0, len(entries), at_once):
            some = (partial(log.append, Kind.REPORTS, entry) for entry in entries[at : at + at_once])
            await asyncio.gather(*map(persist, some))
        clock.now = (step + 1.5) * STUDY.period
        while daemon.registry.current.closed < step:
            await asyncio.sleep(0.002)
    return count


def bytes_in(root: Path) -> int:
    return sum(path.stat().st_size for path in root.rglob("*") if path.is_file())


async def measure(root: Path, case: str, url: str | None, devices: int, steps: int) -> None:
    kind, entries = case.split("-")
    clock = ManualClock((START + 0.5) * STUDY.period)
    folder = Folder.create(root / "aggregator", STUDY, ["127.0.0.1:0"], grace=0.0, catch_up=0.0)
    async with running(folder, Options(log=url, http="", clock=clock, leap=math.inf)) as daemon:
        count = await report(daemon, clock, devices, steps, 1 if entries == "single" else 20_000)
        await asyncio.sleep(SETTLE[kind])
        target(f"{case}: bytes for each of {count:,} reports", bytes_in(root) / count, most=5)
        packed = sum([len(entry.data) async for entry in daemon.log.scan(Kind.ARCHIVE)])
        waiting = sum([len(entry.data) async for entry in daemon.log.scan(Kind.REPORTS)])
        print(f"  of which packs {packed / count:.2f}, and reports not packed yet {waiting / count:.2f}")
        files = [path for path in root.rglob("*") if path.is_file() and path.stat().st_size > count / 20]
        print("  files:", ", ".join(f"{path.name} {path.stat().st_size / count:.2f}" for path in files))
        began = time.perf_counter()
        async with spooled(daemon.log, STUDY) as spool:
            assert sum(len(rows) for rows, _ in spool.chunks()) == count
        print(f"  all were read back in {time.perf_counter() - began:.1f} s")


def main(devices: int, steps: int, cases: list[str]) -> None:
    sys.path.append(str(HERE.parent / "tests"))
    from rigs.processes import NatsNode

    for case in cases:
        with tempfile.TemporaryDirectory() as root, ExitStack() as stack:
            url = stack.enter_context(NatsNode(Path(root, "nats"))).url if "nats" in case else None
            asyncio.run(measure(Path(root), case, url, devices, steps))


if __name__ == "__main__":
    sizes = [*map(int, sys.argv[1:3]), *(1000, 2000)[len(sys.argv[1:3]) :]]
    main(sizes[0], sizes[1], sys.argv[3:] or list(CASES))
    finish()
