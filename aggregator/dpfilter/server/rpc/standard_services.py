"""gRPC's own services, for load balancers and generic clients: health and reflection."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from ..log.retry import repeat

POLL = 0.25  # seconds after which a client that watches the health learns of a change
_Status = health_pb2.HealthCheckResponse


class _Health(health.aio.HealthServicer):  # type: ignore[misc]
    def __init__(self, names: Sequence[str], healthy: Callable[[], bool]) -> None:
        super().__init__()
        self._names, self._healthy = ["", *names], healthy

    async def update(self) -> None:
        for name in self._names:
            await self.set(name, _Status.SERVING if self._healthy() else _Status.NOT_SERVING)

    async def Check(self, request: Any, context: Any) -> Any:
        await self.update()
        return await super().Check(request, context)


@asynccontextmanager
async def health_checks(
    server: Any, names: Sequence[str], healthy: Callable[[], bool]
) -> AsyncIterator[None]:
    """The server and its services are SERVING while `healthy` holds, until the block ends."""
    checks = _Health(names, healthy)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    following = asyncio.create_task(repeat(checks.update, POLL))
    try:
        yield
    finally:
        following.cancel()
        await checks.enter_graceful_shutdown()


def add_reflection(server: Any, names: Sequence[str]) -> None:
    """Serve v1alpha and v1. They have the same messages, and the library has only the first."""
    servicer = reflection.aio.ReflectionServicer([*names, health.SERVICE_NAME, reflection.SERVICE_NAME])
    handler = grpc.stream_stream_rpc_method_handler(
        servicer.ServerReflectionInfo,
        reflection_pb2.ServerReflectionRequest.FromString,
        reflection_pb2.ServerReflectionResponse.SerializeToString,
    )
    for service in (reflection.SERVICE_NAME, "grpc.reflection.v1.ServerReflection"):
        generic = grpc.method_handlers_generic_handler(service, {"ServerReflectionInfo": handler})
        server.add_generic_rpc_handlers([generic])
