"""Setting gRPC up so that it neither freezes the app around it nor writes to that app's stderr."""

import os
import sys
from functools import cache

from ..errors import StateError


def prepare_grpc() -> None:
    """Call this before importing gRPC. What it sets holds for the whole process."""
    # Where threads are greenlets, gRPC's waits would block all of them.
    if (eventlet := sys.modules.get("eventlet.patcher")) and eventlet.is_monkey_patched("thread"):
        raise StateError("gRPC would freeze eventlet's threads; call eventlet.monkey_patch(thread=False)")
    gevent = sys.modules.get("gevent.monkey")
    _start_grpc(bool(gevent and gevent.is_module_patched("threading")))


@cache
def _start_grpc(with_gevent: bool) -> None:
    # By default gRPC prints a line for each failed handshake. It reads this variable once: some versions
    # when they are imported, others at the first channel.
    unset = "GRPC_VERBOSITY" not in os.environ
    try:
        os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
        import grpc
        from grpc.experimental.gevent import init_gevent

        if with_gevent:
            init_gevent()
        grpc.insecure_channel("localhost").close()  # without a call, nothing connects
    finally:
        if unset:
            os.environ.pop("GRPC_VERBOSITY", None)
