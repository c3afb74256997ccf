"""A TCP proxy on loopback whose connections can be dropped or stalled."""

import socket
import threading
from contextlib import suppress


class Proxy:
    def __init__(self, target):
        self._target = target.split(":")
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.flowing, self.answering = threading.Event(), threading.Event()
        self.resume()
        self._sockets = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def resume(self):
        self.flowing.set()
        self.answering.set()

    def drop(self):
        for each in list(self._sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=[self._listener.accept()[0]], daemon=True).start()

    def _carry(self, client):
        with suppress(OSError), client, socket.create_connection(self._target) as server:
            self._sockets |= {client, server}
            back = threading.Thread(target=self._pump, args=[server, client, self.answering], daemon=True)
            back.start()
            self._pump(client, server, self.flowing)
            back.join()
            self._sockets -= {client, server}

    def _pump(self, source, sink, gate):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                gate.wait()
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.drop()
        self.resume()
