"""The ingest path beside a bare grpc.aio echo server, under the same generator."""

import asyncio
import statistics
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import grpc

from common import finish, load, new_aggregator, server, target
from dpfilter.server.folder import Folder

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


def rate(command: list[str], batch: int) -> float:
    with new_aggregator() as folder, server(*command, folder.path) as process:
        return load(folder, "flood", streams=STREAMS, batch=batch, seconds=SECONDS, server=process.pid)[
            "rate"
        ]


def main() -> None:
    daemon = ["-m", "dpfilter", "serve"]
    rounds = [(rate([__file__], 1), rate(daemon, 1), rate(daemon, BATCH)) for _ in range(ROUNDS)]
    baseline, single, batched = map(statistics.median, zip(*rounds, strict=True))
    print(f"per second: echo {baseline:,.0f}, single reports {single:,.0f}, in batches {batched:,.0f}")
    target("one-report messages / echo", single / baseline, least=0.5)
    target(f"reports in batches of {BATCH} / echo", batched / baseline, least=15)
    finish()


if __name__ == "__main__":
    asyncio.run(echo(Folder(Path(sys.argv[1])))) if sys.argv[1:] else main()
