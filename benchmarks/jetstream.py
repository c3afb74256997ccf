"""On JetStream: an ingest process's CPU beside SQLite's, and how fast one estimator reads the log."""

import asyncio
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import aclosing, contextmanager
from pathlib import Path

import numpy as np
import psutil

from common import STUDY, cpu_seconds, finish, load, new_aggregator, server, target
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.log import Kind, control, records
from dpfilter.server.log.published import Feed
from dpfilter.server.rpc.serving import free_address
from dpfilter_sdk.study.calibration import grid_exponent

FLEET, STEPS = 100_000, 20
GROUP = 100  # reports in an entry: about what an ingest process gathers from one-report messages
# On SQLite one process has both roles. Its estimator is put to sleep, so that only ingest is counted.
INGEST_ONLY = """
import asyncio, sys, dpfilter.cli.main
from dpfilter.server.estimator.leader import Estimator
Estimator.run = lambda self: asyncio.Event().wait()
dpfilter.cli.main.main(["serve", sys.argv[1]])
"""


@contextmanager
def nats() -> Iterator[tuple[str, psutil.Process]]:
    address, binary = (
        free_address("127.0.0.1:0"),
        shutil.which("nats-server", path=Path(sys.executable).parent),
    )
    with tempfile.TemporaryDirectory() as root:
        Path(root, "conf").write_text(
            f'listen: {address}\njetstream {{store_dir: "{root}", sync_interval: always}}'
        )
        with subprocess.Popen([str(binary), "-c", f"{root}/conf"], stderr=subprocess.DEVNULL) as process:
            try:
                yield f"nats://{address}", psutil.Process(process.pid)
            finally:
                process.terminate()


def cpu_per_report(url: str | None, broker: psutil.Process) -> tuple[float, float]:
    """The ingest process's, and the NATS server's."""
    with new_aggregator() as folder:
        on_nats = "-m", "dpfilter", "serve", folder.path, "--log", url, "--role", "ingest"
        with server(*on_nats if url else ("-c", INGEST_ONLY, folder.path)) as process:
            before = cpu_seconds(broker)
            found = load(folder, "flood", streams=200, batch=1, seconds=5, server=process.pid)
            return found["cpu"], (cpu_seconds(broker) - before) / (5 * found["rate"])


async def consumption(folder: Folder, url: str) -> float:
    """Reports a second, from the estimator's `ready` to its last estimate."""
    first, rng = int(time.time()) - 100, np.random.default_rng(0)
    rows = np.zeros(FLEET, records.report_dtype(STUDY))
    rows["id"], rows["sigma"] = rng.integers(2**63, size=FLEET), STUDY.sigma()
    rows["exponent"] = exponent = grid_exponent(STUDY.sigma())
    async with aclosing(await folder.open_log(url)) as log:
        await log.append(Kind.CONTROL, control.encode(control.StudyText(text=STUDY.text)))
        await log.append(Kind.CLOSE, records.STEP.pack(first - 1))
        for step in range(first, first + STEPS):
            rng.shuffle(rows)
            rows["step"], rows["values"] = step, rng.normal(0, STUDY.sigma() / 2**exponent, (FLEET, 1))
            for group in np.split(rows, FLEET // GROUP):
                await log.append(Kind.REPORTS, group.tobytes())
            await log.append(Kind.CLOSE, records.STEP.pack(step))
        feed, last = Feed(log, 1), first + STEPS - 1
        with server("-m", "dpfilter", "serve", folder.path, "--role", "estimate"):
            began = time.monotonic()
            while not feed.latest or feed.latest[0] < last:
                await asyncio.sleep(0.02)
                await feed.refresh()
            seconds = time.monotonic() - began
        return sum([estimate.reports async for _, estimate in feed.read(first, last)]) / seconds


with nats() as (url, broker):
    rounds = [(cpu_per_report(None, broker)[0], *cpu_per_report(url, broker)) for _ in range(3)]
    local, remote, brokers = (1e6 * statistics.median(each) for each in zip(*rounds, strict=True))
    print(f"us of CPU a report: {local:.0f} on SQLite, {remote:.0f} on JetStream, {brokers:.1f} in NATS")
    target("JetStream / SQLite", remote / local, most=1.5)
    with new_aggregator() as folder:
        target("reports a second into one estimator", asyncio.run(consumption(folder, url)), least=200_000)
finish()
