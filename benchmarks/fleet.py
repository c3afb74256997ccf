"""A large fleet behind a gateway, and a daemon whose clock the benchmark sets: `fleet.py DIR` is that daemon.

Reports are seeded stand-ins, since exact noise would cost the generator more than the server. Each packet
names its group, as the SDK's do. TLS, the token and durable acknowledgements are on.
"""

import asyncio
import json
import math
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from dpfilter.cli.process import serve_until_signal
from dpfilter.server.daemon import Options, running
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.deployment.settings import Limits
from dpfilter.server.gateway.client import Delivery, GatewayClient, PacketOutcome
from dpfilter_sdk import Packet, Study
from dpfilter_sdk.study.calibration import grid_exponent
from dpfilter_sdk.transport.packet import CHECK_BYTES, HEAD, write_packet

PERIOD, FIRST = 900, 2_000_000  # seconds; the first step
CALL, CALLS = 5000, 3  # packets in a call, and calls at once
STUDY = """
format = 2
name = "feeders"
period = {period}
[privacy]
epsilon = 1.0
delta = 1e-5
[estimate]
groups = {groups}
[models.home]
readings = ["energy"]
bounds = [[0, 20]]
rho = 1.0
"""


def shared_clock(folder: Path, mode: str) -> np.memmap:
    return np.memmap(folder.parent / "clock", float, mode, shape=1)


class Fleet:
    def __init__(self, root: Path, devices: int, groups: int) -> None:
        names = [f"feeder-{i:04}" for i in range(groups)]
        self.study = Study.loads(STUDY.format(period=PERIOD, groups=json.dumps(names)))
        limits = Limits(participants=max(devices, Limits.participants))
        self.folder = Folder.create(root / "aggregator", self.study, ["127.0.0.1:0"], limits=limits)
        self._clock, self._rng = shared_clock(self.folder.path, "w+"), np.random.default_rng(0)
        self._groups = np.arange(devices) % groups
        self._names = np.array(names, bytes).view(np.uint8).reshape(groups, -1)
        self._ids = [f"meter-{i:08}" for i in range(devices)]
        self.means = np.linspace(2, 8, groups)  # what each group's devices truly read
        self.go_to(FIRST)

    def go_to(self, step: int) -> None:
        """The middle of this step, by which time the one before is due to close."""
        self._clock[0] = (step + 0.5) * PERIOD

    def calls(self, step: int) -> list[list[Delivery]]:
        """A packet from each device, in a new random order."""
        sigma, order = self.study.sigma(), self._rng.permutation(len(self._ids))
        check, exponent, groups = (
            self.study.fingerprint()[:CHECK_BYTES],
            grid_exponent(sigma),
            self._groups[order],
        )
        blank = write_packet(Packet(check, step, (0,), sigma, exponent, self.study.groups[0]))
        table = np.tile(np.frombuffer(blank, np.uint8), (len(order), 1))
        words = np.ldexp(self._rng.normal(self.means[groups], sigma), -exponent).round().astype("<i8")
        table[:, HEAD.size : HEAD.size + 8] = words[:, None].view(np.uint8)
        table[:, HEAD.size + 8 :] = self._names[groups]
        packets = table.view(f"V{len(blank)}")[:, 0].tolist()
        sent = list(map(Delivery, map(self._ids.__getitem__, order.tolist()), packets))
        return [sent[at : at + CALL] for at in range(0, len(sent), CALL)]

    async def deliver(self, calls: list[list[Delivery]]) -> None:
        waiting, outcomes = iter(calls), Counter[PacketOutcome]()

        async def work() -> None:
            for call in waiting:
                outcomes.update(await daemon.deliver(call))

        async with GatewayClient(self.folder.path, timeout=600) as daemon:
            await asyncio.gather(*(work() for _ in range(CALLS)))
        if outcomes != {PacketOutcome.STORED: len(self._ids)}:
            raise SystemExit(f"not every packet was stored: {outcomes}")


if __name__ == "__main__":
    clock = shared_clock(path := Path(sys.argv[1]), "r")
    serve_until_signal(
        running(Folder(path), Options(clock=lambda: float(clock[0]), leap=math.inf)), lambda _: ""
    )
