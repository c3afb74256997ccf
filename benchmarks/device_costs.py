"""What a report costs a device, in bytes written to flash and bytes on the wire. Linux only."""

import socket
import struct
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from common import STUDY, finish, new_aggregator, server, target
from dpfilter_sdk import Participant
from dpfilter_sdk.transport import sender

HEADERS = 52  # of IPv4 and TCP with timestamps, in each packet


class CountingProxy:
    """Counts what crosses the devices' side of it. The kernel's count of packets includes bare ACKs."""

    def __init__(self, address: str) -> None:
        self._target, self._listener = address.split(":"), socket.create_server(("127.0.0.1", 0))
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1460)  # as on Ethernet
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._clients: list[socket.socket] = []
        self._pieces: list[int] = []
        self.open: set[socket.socket] = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while True:
            client, aggregator = self._listener.accept()[0], socket.create_connection(self._target)
            self._clients.append(client)
            for ends in ((client, aggregator), (aggregator, client)):
                self.open.add(ends[0])
                threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                self._pieces.append(len(data))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
        self.open.discard(source)

    def totals(self) -> tuple[int, int]:
        """Bytes above TCP, and packets: `tcpi_segs_out` and `tcpi_segs_in`."""
        infos = (each.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 144) for each in self._clients)
        return sum(self._pieces), sum(sum(struct.unpack_from("2I", info, 136)) for info in infos)


@contextmanager
def device() -> Iterator[tuple[Participant, CountingProxy]]:
    with (
        new_aggregator(grace=1e4) as folder,  # so that reports of past steps are on time
        server("-m", "dpfilter", "serve", folder.path),
        tempfile.TemporaryDirectory(dir=".") as root,  # the usual place may be in memory
    ):
        address, invite = folder.settings.addresses[0], Path(root, "invite.toml")
        proxy = CountingProxy(address)
        invite.write_text(folder.invite_file.read_text().replace(address, proxy.address))
        with Participant(STUDY, invite, Path(root, "state")) as me:
            yield me, proxy


def deliver(me: Participant, at: float | None = None) -> None:
    me.report([412.0], at=at)
    if not me.flush(30):
        raise SystemExit(me.status.last_error)


def written() -> int:
    return psutil.Process().io_counters().write_bytes


def print_wire(name: str, before: tuple[int, int], after: tuple[int, int], reports: int) -> None:
    size, packets = ((new - old) / reports for old, new in zip(before, after, strict=True))
    print(f"wire, {name}: {size:,.0f} bytes a report; {size + HEADERS * packets:,.0f} with TCP and IP")


with device() as (me, proxy):
    start = time.time() - 2000
    deliver(me, start)
    before = written()
    for step in range(1, 1001):
        deliver(me, start + step)
    flash = (written() - before) / 1000
    print(f"flash: {flash:,.0f} bytes a report")
    if not flash:
        raise SystemExit("this file system does not count writes; run this from a folder on a disk")
    target("bytes of flash for a report", flash, most=4800)

    before, wire = written(), proxy.totals()
    for _ in range(60):
        time.sleep(1 - time.time() % 1)
        deliver(me)
    print(f"flash, a period of 1 s: {(written() - before) / 60:,.0f} bytes a report")
    print_wire("a period of 1 s", wire, proxy.totals(), 60)

# At 15 minutes each report finds the last connection closed. Closing it sooner changes no byte.
sender.STREAM_LIFE = sender.KEEP_IDLE = 0.3
with device() as (me, proxy):
    totals = []
    for step in range(6):
        deliver(me, start + step)
        while proxy.open:
            time.sleep(0.05)
        totals.append(proxy.totals())
    print_wire("the first report, with enrolment", (0, 0), totals[0], 1)
    print_wire("a period of 15 minutes", totals[0], totals[-1], 5)
finish()
