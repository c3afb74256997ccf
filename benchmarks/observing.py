"""`observe` in real time, against a daemon with the grace that `init` chooses.

First, two loops that do not keep step with a period of 1 s. Then a fleet of real participants, each with
its own state and TLS connection, whose steps all end at the same moment.
"""

import argparse
import csv
import os
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

from common import TRAFFIC, finish, server, target
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.deployment.settings import usual_grace
from dpfilter_sdk import Participant, Status, Study

DEVICES_PER_PROCESS = 250


@contextmanager
def daemon(period: float) -> Iterator[Folder]:
    study = Study.loads(TRAFFIC.replace("period = 1.0", f"period = {period}"))
    with tempfile.TemporaryDirectory() as root:
        folder = Folder.create(Path(root, "aggregator"), study, ["127.0.0.1:0"], grace=usual_grace(period))
        with server("-m", "dpfilter", "serve", folder.path):
            yield folder


def export(folder: Folder, *flags: str) -> list[dict[str, str]]:
    command = [sys.executable, "-m", "dpfilter", "export", str(folder.path), *flags]
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    return list(csv.DictReader(done.stdout.splitlines()))


def join(folder: Folder, name: object) -> Participant:
    return Participant(folder.study_file, folder.invite_file, folder.path.parent / f"state-{name}")


def sleep_until(moment: float) -> None:
    time.sleep(max(0.0, moment - time.time()))


def run_loop(folder: Folder, name: str, times: list[float]) -> tuple[Status, set[int], set[int]]:
    """The final status, the steps that surely had a reading, and those that may have had one."""
    surely, perhaps = set(), set()
    with join(folder, name) as me:
        for moment in times:
            sleep_until(moment)
            before = int(time.time())
            me.observe([412.0])
            during = {before, int(time.time())}
            perhaps |= during
            surely |= during if len(during) == 1 else set()
        time.sleep(1 + folder.settings.grace)  # so that `close` does not hurry the last step
    return me.status, surely, perhaps


def loops(seconds: int) -> None:
    with daemon(1.0) as folder, ThreadPoolExecutor() as pool:
        start = int(time.time()) + 2
        times = {
            "every 0.3 s": [start + 0.3 * i for i in range(int(seconds / 0.3))],
            "every second, with jitter": [start + i + random.uniform(-0.02, 0.02) for i in range(seconds)],
        }
        runs = {name: pool.submit(run_loop, folder, name, each) for name, each in times.items()}
        results = {name: run.result() for name, run in runs.items()}
        reports = export(folder, "--reports")
    for name, (status, surely, perhaps) in results.items():
        stored = {int(row["step"]) for row in reports if int(row["participant"]) == status.participant}
        print(f"{name}: {len(times[name])} readings in {len(stored)} steps; error: {status.last_error}")
        wrong = len(surely - stored) + len(stored - perhaps) + status.late + bool(status.last_error)
        target("steps missing, surplus or late, and errors", wrong, most=0)


def run_devices(path: Path, names: range, end: float, steps: int) -> Counter:
    """The first step ends at `end`."""
    os.nice(10)  # real devices take no time from the daemon's processor
    folder, fleet = Folder(path), []
    period = Study.load(folder.study_file).period
    for name in names:  # devices are installed one by one; it is their reports that coincide
        fleet.append(join(folder, name))
        while not fleet[-1].status.connected and time.time() < end:
            time.sleep(0.02)
    if time.time() > end - 1:
        raise SystemExit("enrolling took too long; give a larger --lead")
    for step in range(steps):
        for before in (1.0, 0.5):
            sleep_until(end + step * period - before)
            for me in fleet:
                me.observe([412.0])
    closing = end + (steps - 1) * period + folder.settings.grace
    counts = Counter()
    for me in fleet:
        while me.status.stored < steps and time.time() < closing:
            time.sleep(0.5)
        counts.update(on_time=me.status.stored - me.status.late, errors=bool(me.status.last_error))
    for me in fleet:
        me.close(0)
    return counts


def fleet(devices: int, period: float, steps: int, lead: float) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    shares = [range(devices)[at : at + DEVICES_PER_PROCESS] for at in range(0, devices, DEVICES_PER_PROCESS)]
    end = time.time() + lead
    period = end / round(end / period)  # a hair's change, so that a step ends then and not minutes later
    with daemon(period) as folder, ProcessPoolExecutor(len(shares), get_context("spawn")) as pool:
        runs = [pool.submit(run_devices, folder.path, share, end, steps) for share in shares]
        counts = sum((run.result() for run in runs), Counter())
        logged, grace = len(export(folder, "--reports")), folder.settings.grace
    print(f"{devices:,} devices, {steps} step(s) of {period:.0f} s, a grace of {grace:g} s:", end=" ")
    print(f"{counts['on_time']:,} reports on time, {logged:,} in the log, {counts['errors']} errors")
    target("reports late or missing", devices * steps - min(counts["on_time"], logged), most=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="of the two loops; 0 leaves them out")
    parser.add_argument("--devices", type=int, default=2000, help="0 leaves the fleet out")
    parser.add_argument("--period", type=float, default=900.0, help="of the fleet; each report connects anew")
    parser.add_argument("--steps", type=int, default=1, help="of the fleet")
    parser.add_argument("--lead", type=float, default=120.0, help="seconds for the fleet to enrol")
    args = parser.parse_args()
    if args.seconds:
        loops(args.seconds)
    if args.devices:
        fleet(args.devices, args.period, args.steps, args.lead)
    finish()
