"""One daemon, a million devices and 1,000 groups: `million.py [--devices N] [--groups G]`.

A step is timed from its first packet until a reader has every group's estimate. The clock is moved on as
soon as the last packet is stored. Then the daemon is killed with a whole step's reports stored and not yet
estimated. The restart includes the default `catch_up`, in which no step closes.
"""

import argparse
import asyncio
import re
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from common import HERE, cpu_seconds, finish, server, target
from dpfilter_sdk._proto import estimates_pb2 as pb
from dpfilter_sdk.transport.channel import bearer, method
from fleet import FIRST, Fleet

STEPS = 5


def peak_gigabytes(process: psutil.Process) -> float:
    """Linux knows the peak. Elsewhere this is the present size."""
    status = Path(f"/proc/{process.pid}/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return (1024 * int(found[1]) if found else process.memory_info().rss) / 1e9


def await_groups(fleet: Fleet, step: int, devices: int) -> None:
    """Wait for a step's groups, and check them against the truth."""
    groups = []
    with fleet.folder.channel(fleet.folder.settings.listen) as channel:
        watch, token = method(channel, "Estimates.WatchGroups"), bearer(fleet.folder.operator_token)
        for page in watch(pb.WatchGroupsRequest(from_step=step), 600, token):
            groups += page.groups
            if not page.more:
                break
    errors = np.array([group.value[0] for group in groups]) - fleet.means
    noise = fleet.study.sigma() * np.sqrt(len(groups) / devices)  # in the plain mean of a group's reports
    if sum(group.reports for group in groups) != devices or not np.sqrt(np.mean(errors**2)) < 1.5 * noise:
        raise SystemExit(f"step {step} does not estimate all the devices' groups")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=1_000_000)
    parser.add_argument("--groups", type=int, default=1000)
    args, seconds, last = parser.parse_args(), [], FIRST + STEPS + 1
    with tempfile.TemporaryDirectory() as root:
        fleet = Fleet(Path(root), args.devices, args.groups)
        with server(HERE / "fleet.py", fleet.folder.path) as process:
            for step in range(FIRST, last):
                calls = fleet.calls(step)
                began, cpu = time.monotonic(), cpu_seconds(process)
                asyncio.run(fleet.deliver(calls))
                stored = time.monotonic() - began
                fleet.go_to(step + 1)
                await_groups(fleet, step, args.devices)
                seconds.append(time.monotonic() - began)
                print(
                    f"{'step' if step > FIRST else 'enrolling step'}: stored after {stored:.1f} s, published "
                    f"after {seconds[-1]:.1f} s, with {cpu_seconds(process) - cpu:.1f} s of the daemon's CPU",
                    flush=True,
                )
            asyncio.run(fleet.deliver(fleet.calls(last)))
            memory = peak_gigabytes(process)
        killed = time.monotonic()  # leaving the block sent SIGKILL
        fleet.go_to(last + 1)
        with server(HERE / "fleet.py", fleet.folder.path) as process:
            ready = time.monotonic() - killed
            await_groups(fleet, last, args.devices)
            recovery, memory = time.monotonic() - killed, max(memory, peak_gigabytes(process))
            print(f"restart: serving after {ready:.1f} s, with {cpu_seconds(process):.1f} s of CPU in all")
    target("seconds for the slowest step", max(seconds[1:]), most=30)
    target("peak memory, in GB", memory, most=2)
    target("seconds from kill -9 to the next estimate", recovery, most=30)
    finish()


if __name__ == "__main__":
    main()
