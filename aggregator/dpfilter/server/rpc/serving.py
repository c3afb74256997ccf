"""What both daemons need of gRPC: addresses, tokens, refusals, and a server with health and reflection."""

import hashlib
import hmac
import random
import secrets
import socket
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import grpc
from google.protobuf import message_factory
from google.protobuf.message import DecodeError, Message

from dpfilter_sdk import InputError
from dpfilter_sdk.addresses import split_address
from dpfilter_sdk.transport.channel import call_shape, is_loopback

from ..log import LogError
from .standard_services import add_reflection, health_checks

Code = grpc.StatusCode
DRAIN = 1.0  # seconds for calls in progress when the server stops
LOG_UNAVAILABLE = "the log is unavailable: "
_M = TypeVar("_M", bound=Message)


class Refusal(Exception):
    """Ends a call with a status."""

    def __init__(self, code: Any, reason: str) -> None:
        super().__init__(reason)
        self.code = code


def new_token() -> str:
    return secrets.token_hex(32)


def digest(secret: str) -> str:
    """What a server keeps of a secret. Secrets are long and random, so a plain hash will do."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def matches(secret: str, expected_digest: str) -> bool:
    return hmac.compare_digest(digest(secret).encode(), expected_digest.encode())


def secret_of(context: Any) -> str:
    header = dict(context.invocation_metadata() or ()).get("authorization", "")
    return str(header).removeprefix("Bearer ")


def require(context: Any, expected_digest: str, what: str) -> None:
    if not matches(secret_of(context), expected_digest):
        raise Refusal(Code.UNAUTHENTICATED, f"this call needs {what}")


def parse(kind: type[_M], raw: bytes) -> _M:
    try:
        return kind.FromString(raw)
    except DecodeError:
        raise Refusal(Code.INVALID_ARGUMENT, f"the message is not a {kind.__name__}") from None


# Below those that systems give to outgoing connections, which could take one while its daemon restarts.
STEADY_PORTS = range(10_000, 32_768)


def free_address(address: str) -> str:
    """The address, with port 0 replaced by one that is free now."""
    host, port = split_address(address)
    if port:
        return address
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for candidate in random.SystemRandom().sample(STEADY_PORTS, 20):
        with suppress(OSError), socket.create_server((host, candidate), family=family):
            port = candidate
            break
    with socket.create_server((host, port), family=family) as probe:  # the system's choice, or its error
        return f"{address.rpartition(':')[0]}:{probe.getsockname()[1]}"


def public_and_listen(addresses: Sequence[str], listen: str | None) -> tuple[tuple[str, ...], str]:
    """The addresses that clients dial, and the one to bind: every interface, unless they are loopback."""
    public = [free_address(address) for address in addresses]
    host, port = split_address(public[0])
    bound = free_address(listen) if listen else public[0] if is_loopback(host) else f"[::]:{port}"
    if host in ("0.0.0.0", "::"):
        public[0] = f"{socket.gethostname()}:{port}"
    return tuple(public), bound


def cannot_listen(address: str) -> InputError:
    return InputError(
        f"cannot listen on {address}: it is in use, or is not this machine's; "
        "stop the program that has it, or choose another address"
    )


@asynccontextmanager
async def serving(
    services: Mapping[Any, object],
    listen: str,
    certificate: Path | None,
    max_message: int,
    max_calls: int,
    healthy: Callable[[], bool] = lambda: True,
) -> AsyncIterator[None]:
    """Serve each service's descriptor with the object that has its methods."""
    server = grpc.aio.server(
        maximum_concurrent_rpcs=max_calls,
        options=[
            ("grpc.so_reuseport", 0),  # or a second daemon would silently share the port
            ("grpc.max_receive_message_length", max_message),
            ("grpc.max_allowed_incoming_connections", max_calls),
            ("grpc.max_connection_idle_ms", 60_000),
            ("grpc.keepalive_time_ms", 60_000),
            ("grpc.keepalive_permit_without_calls", 1),
            ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
            # Windows stay at 64 KiB, so what a client sends ahead waits in its memory, not in ours.
            ("grpc.http2.bdp_probe", 0),
        ],
    )
    for service, servicer in services.items():
        handlers = {each.name: _handler(each, getattr(servicer, each.name)) for each in service.methods}
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service.full_name, handlers)])
    names = [service.full_name for service in services]
    add_reflection(server, names)
    try:
        if certificate:
            server.add_secure_port(listen, _credentials(certificate))
        else:
            server.add_insecure_port(listen)
    except RuntimeError:
        raise cannot_listen(listen) from None
    try:
        async with health_checks(server, names, healthy):
            await server.start()
            yield
    finally:
        await server.stop(DRAIN)


def _handler(described: Any, method: Any) -> Any:
    """A method takes (request, context); one that reads a stream takes only the context, and parses."""
    shape = call_shape(described)
    request_kind = message_factory.GetMessageClass(described.input_type)

    async def handle(raw: Any, context: Any) -> Any:
        try:
            if shape.startswith("stream"):
                return await method(context)
            return await method(parse(request_kind, raw), context)
        except Refusal as refusal:
            code, reason = refusal.code, str(refusal)
        except LogError as error:
            code, reason = Code.UNAVAILABLE, f"{LOG_UNAVAILABLE}{error}"
        return await context.abort(code, reason)

    make = getattr(grpc, f"{shape}_rpc_method_handler")
    return make(handle, response_serializer=lambda m: m if isinstance(m, bytes) else m.SerializeToString())


def _credentials(path: Path) -> Any:
    """TLS credentials that follow the file, so that a new certificate needs no restart."""
    current, reads = path.read_bytes(), deque[float](maxlen=20)

    def fetch() -> Any:
        nonlocal current
        # All handshakes pass here one at a time, and reading gives up the GIL, so a rush reads seldom.
        if len(reads) == reads.maxlen and time.monotonic() < reads[0] + 5:
            return None
        reads.append(time.monotonic())
        try:
            pem = path.read_bytes()
        except OSError:
            return None
        if pem == current:
            return None
        current = pem
        return grpc.ssl_server_certificate_configuration([(pem, pem)])

    return grpc.dynamic_ssl_server_credentials(
        grpc.ssl_server_certificate_configuration([(current, current)]), fetch
    )
