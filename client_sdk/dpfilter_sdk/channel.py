"""Opening a gRPC channel, and calling a method of the protocol on it."""

import ipaddress
from collections.abc import Sequence
from typing import Any

import grpc
from google.protobuf import descriptor_pool, message_factory

from .invite import split_address

Option = tuple[str, int | str]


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
    return api.secure_channel(target, grpc.ssl_channel_credentials(ca.encode() or None), chosen)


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


def describe(error: Any) -> str:
    """A failed call, in one line."""
    return f"{error.code().name}: {' '.join(str(error.details()).split())[:300]}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
