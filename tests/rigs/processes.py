"""Real server processes on loopback: dpfilter's daemons and NATS."""

import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

from dpfilter.server.rpc.serving import free_address
from support import COMMAND


def eventually(condition, timeout=30.0):
    """The condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return value


class Server:
    """A process that prints `ready`. It can be started again after it ends."""

    def __init__(self, stderr, *args, command=COMMAND):
        self.stderr, self.command = Path(stderr), [*command, *map(str, args)]
        self.process = None

    def start(self, wait=True):
        with self.stderr.open("a") as errors:
            self.process = subprocess.Popen(self.command, stdout=subprocess.PIPE, stderr=errors, text=True)
        return self.wait_ready() if wait else self

    def wait_ready(self):
        waited = select.select([self.process.stdout], [], [], 90)[0]
        self.ready = self.process.stdout.readline() if waited else ""
        if "ready" not in self.ready:
            self.kill()
            raise AssertionError(f"it did not start: {self.stderr.read_text()[-2000:]}")
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.communicate()
            self.process = None

    def terminate(self):
        """The exit status after SIGTERM."""
        self.process.terminate()
        status = self.process.wait(30)
        self.kill()
        return status

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


class NatsNode(Server):
    """`extra` goes in its configuration, and `store` in the `jetstream` block of that.

    To try another version of NATS, name its program in the variable DPFILTER_NATS_SERVER.
    """

    def __init__(self, folder, extra="", store=""):
        folder.mkdir(parents=True)
        self.address = free_address("127.0.0.1:0")
        self.monitor = free_address("127.0.0.1:0")
        self.folder, self.url = folder, f"nats://{self.address}"
        storage = f'jetstream {{ store_dir: "{folder}", sync_interval: always\n{store} }}'
        self._fixed = f"listen: {self.address}\nhttp: {self.monitor}\nserver_name: {folder.name}\n{storage}\n"
        self._fixed += extra
        installed = shutil.which("nats-server", path=Path(sys.executable).parent) or "nats-server"
        binary = os.environ.get("DPFILTER_NATS_SERVER", installed)
        super().__init__(folder / "stderr", "-c", folder / "conf", command=[binary])
        self.configure("")

    def configure(self, more):
        """Replace the changeable part of the configuration. A running server reloads it."""
        (self.folder / "conf").write_text(f"{self._fixed}\n{more}\n")
        if self.process:
            reloads = self.count("Reloaded server configuration")
            self.process.send_signal(signal.SIGHUP)
            eventually(lambda: self.count("Reloaded server configuration") > reloads)
        return self

    def count(self, line):
        """How often it has logged something."""
        return self.stderr.read_text().count(line)

    def wait_ready(self):
        def listening():
            with suppress(OSError), socket.create_connection(self.address.split(":"), 1):
                return True

        eventually(listening)
        return self

    def is_current(self):
        """Whether it has caught up with the rest of its cluster."""
        with suppress(OSError), closing(HTTPConnection(self.monitor, timeout=5)) as connection:
            connection.request("GET", "/healthz")
            return connection.getresponse().status == 200


def nats_account(password="secret", jetstream="enabled", more=""):
    """Configuration for one account, whose user is `fleet`."""
    users = f'users: [{{ user: fleet, password: "{password}" }}]'
    return f"accounts {{ FLEET {{ jetstream: {jetstream}\n{users}\n{more} }} }}"


def with_login(url):
    return url.replace("://", "://fleet:secret@")


def nats_cluster(folder):
    """Three nodes that are yet to be started."""
    ports = [free_address("127.0.0.1:0") for _ in range(3)]
    routes = ", ".join(f"nats://{port}" for port in ports)
    return [
        NatsNode(folder / f"node{i}", f"cluster {{ name: test, listen: {port}, routes: [{routes}] }}")
        for i, port in enumerate(ports)
    ]
