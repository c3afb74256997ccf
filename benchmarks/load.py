"""The load generator: `load.py DIR PATTERN OPTIONS`. TLS, credentials and durable acknowledgements are on.

Its reports are seeded stand-ins, since exact noise would cost the generator more than the server.
"""

import asyncio
import json
import os
import random
import sys
import time
from pathlib import Path
from typing import Any

import grpc
import psutil

from common import STUDY, cpu_seconds
from dpfilter.cli.process import allow_many_files
from dpfilter.server.deployment.folder import Folder
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.study.calibration import grid_exponent
from dpfilter_sdk.transport.channel import bearer, method, open_channel
from dpfilter_sdk.transport.invite import Invite

SIGMA, FINGERPRINT = STUDY.sigma(), STUDY.fingerprint()
EXPONENT = grid_exponent(SIGMA)
_rng = random.Random(0)
NOISE = [round(_rng.gauss(0, SIGMA) / 2**EXPONENT) for _ in range(8192)]


class Generator:
    def __init__(self, folder: Folder) -> None:
        self.folder, self.invite = folder, Invite.load(folder.invite_file)

    def connect(self) -> Any:
        return open_channel(self.invite.addresses[0], self.invite.ca, api=grpc.aio)

    async def stream(self, channel: Any) -> Any:
        """Enrol a new participant, and open its stream. Answers stay undecoded, whoever gives them."""
        request = pb.EnrolRequest(credential=os.urandom(32), model="car", fingerprint=FINGERPRINT)
        await method(channel, "Aggregator.Enrol")(request, metadata=bearer(self.invite.token))
        report = channel.stream_stream("/dpfilter.v1.Aggregator/Report")
        return report(metadata=bearer(request.credential.hex()))

    async def send(self, stream: Any, first: int, size: int = 1) -> None:
        at = _rng.randrange(4096)
        steps, values = range(first, first + size), NOISE[at : at + size]
        await stream.write(
            pb.Batch(steps=steps, values=values, sigma=SIGMA, exponent=EXPONENT).SerializeToString()
        )
        if not await stream.read():
            raise RuntimeError("a batch was not acknowledged")

    async def flood(self, streams: int, batch: int, seconds: float, server: int) -> dict[str, float]:
        """Each participant, on its own connection, sends its next batch as soon as the last is answered."""
        channels = [self.connect() for _ in range(streams)]
        opened = [await self.stream(channel) for channel in channels]
        process, sent = psutil.Process(server), 0
        began, cpu = time.monotonic(), cpu_seconds(process)

        async def run(stream: Any) -> None:
            nonlocal sent
            while time.monotonic() < began + seconds:
                await self.send(stream, int(time.time()) - batch + 1, batch)
                sent += batch

        await asyncio.gather(*map(run, opened))
        return {"rate": sent / (time.monotonic() - began), "cpu": (cpu_seconds(process) - cpu) / sent}

    async def steady(self, streams: int, seconds: int, server: int) -> dict[str, list[float]]:
        """One report a second from each, on its own connection, while a watcher times the estimates."""
        channels = [self.connect() for _ in range(streams + 1)]
        opened = [await self.stream(channel) for channel in channels[1:]]
        first, process = int(time.time()) + 2, psutil.Process(server)
        found: dict[str, list[float]] = {"delays": [], "reports": [], "memory": []}

        async def run(stream: Any, phase: float) -> None:
            for step in range(first, first + seconds):
                await asyncio.sleep(step + phase - time.time())
                await self.send(stream, step)

        async def watch() -> None:
            request, token = pb.WatchEstimatesRequest(from_step=first), bearer(self.folder.operator_token)
            async for estimate in method(channels[0], "Aggregator.WatchEstimates")(request, metadata=token):
                found["delays"].append(time.time() - (estimate.step + 1 + self.folder.settings.grace))
                found["reports"].append(estimate.reports)
                found["memory"].append(process.memory_info().rss)
                if estimate.step == first + seconds - 1:
                    return

        cpu = cpu_seconds(process)
        await asyncio.gather(watch(), *(run(stream, i / streams) for i, stream in enumerate(opened)))
        return found | {"cores": [(cpu_seconds(process) - cpu) / seconds]}

    async def crowd(self, participants: int) -> dict[str, float]:
        """Each enrols, reports once and hangs up."""
        channel, waiting, began = self.connect(), iter(range(participants)), time.monotonic()

        async def run() -> None:
            for _ in waiting:
                stream = await self.stream(channel)
                await self.send(stream, int(time.time()))
                stream.cancel()

        await asyncio.gather(*(run() for _ in range(100)))
        return {"seconds": time.monotonic() - began}


if __name__ == "__main__":
    allow_many_files()
    pattern = getattr(Generator(Folder(Path(sys.argv[1]))), sys.argv[2])
    print(json.dumps(asyncio.run(pattern(**json.loads(sys.argv[3])))))
