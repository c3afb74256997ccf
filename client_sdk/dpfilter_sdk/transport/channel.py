"""Opening a gRPC channel, and calling a method of the protocol on it."""

import ipaddress
import os
import re
import ssl
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import grpc
from google.protobuf import descriptor_pool, message_factory
from grpc.experimental.session_cache import ssl_session_cache_lru

from ..addresses import split_address
from ..errors import one_line

Option = tuple[str, object]

# gRPC has no status of its own for these. A connection that merely breaks during a handshake matches none.
_TLS_FAILURE = re.compile(
    "TSI_PROTOCOL_FAILURE|SSL_ERROR_SSL|verification check failed|peer certificate", re.I
)


def open_channel(
    address: str, ca: str, tls: bool = True, options: Sequence[Option] = (), api: Any = grpc
) -> Any:
    """A channel with a connection of its own. `api` is `grpc` or `grpc.aio`."""
    chosen = [
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.min_reconnect_backoff_ms", 5000),  # in fact the time allowed for connecting
        ("grpc.max_reconnect_backoff_ms", 2000),
        ("grpc.enable_http_proxy", int(not is_loopback(split_address(address)[0]))),
        *options,
    ]
    target = f"dns:///{address}"
    if not tls:
        return api.insecure_channel(target, chosen)
    if not ca and not os.environ.get("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"):
        ca = _system_authorities(ssl.get_default_verify_paths())
    return api.secure_channel(target, grpc.ssl_channel_credentials(ca.encode() or None), chosen)


def frugal_options(addresses: Sequence[str]) -> list[Option]:
    """For all of one device's channels, to spare a metered link."""
    return [
        ("grpc.http2.bdp_probe", 0),  # else each report is followed by a ping that measures the bandwidth
        ("grpc.ssl_session_cache", ssl_session_cache_lru(len(addresses))),  # the certificate is sent once
    ]


@cache
def _system_authorities(paths: ssl.DefaultVerifyPaths) -> str:
    """What the system trusts, in PEM. Given nothing, gRPC uses a list of its own instead."""
    context = ssl.create_default_context()
    # OpenSSL reads this folder, whose files are named by a hash, only during a handshake of its own.
    for file in Path(paths.capath).glob("[0-9a-f]" * 8 + ".[0-9]") if paths.capath else ():
        with suppress(OSError):
            context.load_verify_locations(file)
    return "".join(map(ssl.DER_cert_to_PEM_cert, context.get_ca_certs(binary_form=True)))


def method(channel: Any, name: str) -> Any:
    """The callable for a method such as "Aggregator.Enrol", whose generated module is imported."""
    described = descriptor_pool.Default().FindMethodByName(f"dpfilter.v1.{name}")
    return getattr(channel, call_shape(described))(
        f"/dpfilter.v1.{name.replace('.', '/')}",
        request_serializer=message_factory.GetMessageClass(described.input_type).SerializeToString,
        response_deserializer=message_factory.GetMessageClass(described.output_type).FromString,
    )


def call_shape(described: Any) -> str:
    """gRPC's name for a method's shape, from "unary_unary" to "stream_stream"."""
    from google.protobuf.descriptor_pb2 import MethodDescriptorProto

    described.CopyToProto(shape := MethodDescriptorProto())
    return "_".join(
        "stream" if many else "unary" for many in (shape.client_streaming, shape.server_streaming)
    )


def bearer(secret: str) -> tuple[tuple[str, str]]:
    return (("authorization", f"Bearer {secret}"),)


def describe(error: Any, hide: str = "") -> str:
    """A failed call, in one line. `hide` is a secret that the server might have quoted."""
    details = str(error.details()).replace(hide, "...") if hide else str(error.details())
    return f"{error.code().name}: {one_line(details)}"


def is_tls_failure(error: Any) -> bool:
    """Whether a call failed because TLS could not be agreed, as with a wrong clock, name or authority."""
    return error.code() == grpc.StatusCode.UNAVAILABLE and bool(_TLS_FAILURE.search(str(error.details())))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
