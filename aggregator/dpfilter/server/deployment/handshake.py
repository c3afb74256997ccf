"""A trial handshake on loopback. gRPC's TLS takes fewer kinds of key than other libraries do."""

from concurrent.futures import ThreadPoolExecutor

import grpc

from dpfilter_sdk.transport.channel import describe, open_channel


def handshake_failure(server_pem: bytes, roots: bytes, host: str) -> str | None:
    """Why a device that dials `host` and trusts `roots` would refuse this chain and key, if it would."""
    with ThreadPoolExecutor(1) as thread:
        server = grpc.server(thread)
        try:
            port = server.add_secure_port(
                "127.0.0.1:0", grpc.ssl_server_credentials([(server_pem, server_pem)])
            )
        except RuntimeError:
            return "no connection: gRPC cannot serve with this key"
        server.start()
        try:
            options = [("grpc.ssl_target_name_override", host)]
            with open_channel(f"127.0.0.1:{port}", roots.decode(), options=options) as channel:
                channel.unary_unary("/dpfilter.Trial/Handshake")(b"", timeout=30)
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNIMPLEMENTED:  # that answer came through the connection
                return describe(error)
        finally:
            server.stop(None).wait()
    return None
