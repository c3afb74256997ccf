"""Packets of distinct devices through the gateway service, beside the bare echo server of `ingest.py`.

`gateway.py [--devices N]`. The daemon estimates each step while it takes the next one's packets.
"""

import argparse
import asyncio
import tempfile
import time
from pathlib import Path

import numpy as np

import ingest
from common import HERE, cpu_seconds, finish, server, target
from fleet import FIRST, Fleet

GROUPS, STEPS = 100, 5


def through_gateway(devices: int) -> list[tuple[float, float]]:
    """For each step, packets a second and the server's CPU for each. The first step enrols."""
    found = []
    with tempfile.TemporaryDirectory() as root:
        fleet = Fleet(Path(root), devices, GROUPS)
        with server(HERE / "fleet.py", fleet.folder.path) as process:
            for step in range(FIRST, FIRST + 1 + STEPS):
                calls = fleet.calls(step)
                began, cpu = time.monotonic(), cpu_seconds(process)
                fleet.go_to(step)
                asyncio.run(fleet.deliver(calls))
                found.append(
                    (devices / (time.monotonic() - began), 1e6 * (cpu_seconds(process) - cpu) / devices)
                )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=200_000)
    enrolling, *later = through_gateway(parser.parse_args().devices)
    echo = np.median([ingest.measure([ingest.__file__], 1) for _ in range(ingest.ROUNDS)], axis=0)
    enrolled = np.median(later, axis=0)
    for name, (rate, cost) in {"echo": echo, "first packets": enrolling, "later packets": enrolled}.items():
        print(f"{name}: {rate:,.0f} a second, {cost:.1f} us of the server's CPU each")
    target("packets of distinct devices / echo", enrolled[0] / echo[0], least=15)
    finish()


if __name__ == "__main__":
    main()
