"""The ingest path beside a bare grpc.aio echo server, under the same generator."""

import asyncio
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import grpc
import numpy as np

from common import finish, load, new_aggregator, server, target
from dpfilter.server.deployment.folder import Folder

STREAMS, BATCH, SECONDS, ROUNDS = 200, 256, 5, 3


async def echo(folder: Folder) -> None:
    async def report(messages: AsyncIterator[bytes], _: Any) -> AsyncIterator[bytes]:
        async for message in messages:
            yield message

    async def enrol(*_: Any) -> bytes:
        return b""

    handlers = {
        "Report": grpc.stream_stream_rpc_method_handler(report),
        "Enrol": grpc.unary_unary_rpc_method_handler(enrol),
    }
    bare = grpc.aio.server(
        handlers=[grpc.method_handlers_generic_handler("dpfilter.v1.Aggregator", handlers)]
    )
    pem = folder.certificates.server.read_bytes()
    bare.add_secure_port(folder.settings.listen, grpc.ssl_server_credentials([(pem, pem)]))
    await bare.start()
    print("ready", flush=True)
    await bare.wait_for_termination()


def measure(command: list[str], batch: int) -> tuple[float, float]:
    """Reports a second, and the server's CPU for each, which shows what a slow generator would hide."""
    with new_aggregator() as folder, server(*command, folder.path) as process:
        found = load(folder, "flood", streams=STREAMS, batch=batch, seconds=SECONDS, server=process.pid)
        return found["rate"], 1e6 * found["cpu"]


def main() -> None:
    daemon = ["-m", "dpfilter", "serve"]
    rounds = [(measure([__file__], 1), measure(daemon, 1), measure(daemon, BATCH)) for _ in range(ROUNDS)]
    rates, costs = np.median(rounds, axis=0).T
    for name, rate, cost in zip(("echo", "one-report messages", "batches"), rates, costs, strict=True):
        print(f"{name}: {rate:,.0f} a second, {cost:.1f} us of the server's CPU each")
    target("one-report messages / echo", rates[1] / rates[0], least=0.5)
    target(f"reports in batches of {BATCH} / echo", rates[2] / rates[0], least=15)
    finish()


if __name__ == "__main__":
    asyncio.run(echo(Folder(Path(sys.argv[1])))) if sys.argv[1:] else main()
