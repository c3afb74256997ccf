"""Setting gRPC up so that it neither freezes the app around it nor writes to that app's stderr."""

import os
import sys
from functools import cache

import grpc

from .errors import StateError


def prepare_grpc() -> None:
    """Call this before making a channel. What it sets holds for the whole process."""
    # Where threads are greenlets, gRPC's waits would block all of them.
    if (eventlet := sys.modules.get("eventlet.patcher")) and eventlet.is_monkey_patched("thread"):
        raise StateError("gRPC would freeze eventlet's threads; call eventlet.monkey_patch(thread=False)")
    if (gevent := sys.modules.get("gevent.monkey")) and gevent.is_module_patched("threading"):
        _init_gevent()
    _log_errors_only()


@cache
def _init_gevent() -> None:
    from grpc.experimental.gevent import init_gevent

    init_gevent()


@cache
def _log_errors_only() -> None:
    """By default gRPC prints a line for each failed handshake. It reads this setting once, as it starts."""
    if "GRPC_VERBOSITY" not in os.environ:
        os.environ["GRPC_VERBOSITY"] = "ERROR"
        try:
            grpc.insecure_channel("localhost").close()  # starts gRPC; without a call, nothing connects
        finally:
            os.environ.pop("GRPC_VERBOSITY", None)
