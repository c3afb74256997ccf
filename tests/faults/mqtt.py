"""Real meters through Mosquitto while it, the gateway and the daemon are killed: `python -m faults.mqtt`.

The broker saves only when the run tells it to, so the run knows which reports it kept: all that it
acknowledged, except those between its last save and a kill. Those may be stored or not, but never twice.
"""

import argparse
import asyncio
import json
import math
import random
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, aclosing
from pathlib import Path

import numpy as np

from dpfilter.server.daemon import Options, running
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.embedded import ManualClock, embedded
from dpfilter.server.log.published import Feed
from dpfilter.tables import Columns, read_readings
from dpfilter_sdk import Packet
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.transport.packet import CHECK_BYTES, write_packet
from rigs.mosquitto import Mosquitto
from rigs.processes import Server, eventually
from rigs.site import export
from support import example, real_data

VICTIMS = "broker", "gateway", "daemon"


class Meters:
    """The SDK's mechanism and packets, without an outbox on disk for each meter."""

    def __init__(self, study, readings, first):
        self.sent, self._readings, self._first = {}, readings, first
        model = study.model_name(None)
        self._mechanism, self._check = mechanism_for(study, model), study.fingerprint(model)[:CHECK_BYTES]

    def messages(self, row):
        step, terms = self._first + row, self._mechanism
        for meter in np.flatnonzero(np.isfinite(self._readings[row])).tolist():
            (report,), _ = terms.release(step, [float(self._readings[row, meter])], b"", 0)
            packet = Packet(self._check, step, report.values, terms.sigma, terms.exponent)
            self.sent[meter, step] = packet.values[0]
            yield f"meters/meter-{meter}/report", write_packet(packet)


def _with_kills(servers, meters, steps, rounds, chance):
    """Returns the kills, and the rows that the broker had acknowledged but not saved when it was killed.

    The gateway and the daemon stay down for three steps. The broker is also killed in each of the gateway's
    outages, when its file has the only copy of the backlog.
    """
    broker, unsaved, kills = servers["broker"], set(), {}
    victims = [name for _ in range(rounds) for name in chance.sample(VICTIMS, len(VICTIMS))]
    gap = steps // len(victims)
    assert gap >= 6, "too many kills for so few steps"
    for turn, victim in enumerate(victims, 1):
        kills[turn * gap - 5] = victim
        if victim == "gateway":
            kills[turn * gap - 2] = "broker"
    for row in range(steps):
        if kills.get(row - 4) in ("gateway", "daemon"):
            servers[kills[row - 4]].start()
        if (victim := kills.get(row)) == "broker":
            broker.save()
            unsaved.add(row)
        broker.publish(list(meters.messages(row)))
        if victim:
            time.sleep(chance.uniform(0, 0.01))  # the step's messages are on their way
            servers[victim].kill()
        if victim == "broker":  # nothing can be published without it
            broker.start()
    return Counter(kills.values()), unsaved


def _settle(broker, gateway):
    """The gateway keeps the broker's order, so all is stored once it has refused a last, bad packet."""
    broker.publish([("meters/last/report", b"no packet")])
    eventually(lambda: "not stored: malformed" in gateway.stderr.read_text(), 600)


def _close_steps(folder, study, last, count):
    """Each meter's number by its pseudonym, once every step has its estimate."""
    clock = ManualClock((last + 1.5) * study.period + folder.settings.grace)
    with embedded() as servers:
        view = servers.start(running(folder, Options(clock=clock, leap=math.inf)))
        eventually(lambda: view.feed.latest and view.feed.latest[0] >= last, 600)
        found = view.enrolment.pseudonyms_of([f"meter-{meter}".encode() for meter in range(count)])
    return {str(pseudonym): meter for meter, pseudonym in enumerate(found.tolist())}


async def _reports_used(folder):
    async with folder.reading() as (log, study):
        feed = Feed(log, len(study.names), study.groups)
        async with aclosing(feed.read(0)) as estimates:
            return Counter({step: estimate.reports async for step, estimate in estimates})


def run(root, readings, rounds, seed=0):
    """`readings` has a row for each step. They end now, and the grace keeps every step open till the end."""
    study, steps, began = example("feeders"), len(readings), time.monotonic()
    first = int(time.time() // study.period) - steps
    settings = {"grace": (steps + 8) * study.period, "catch_up": 0.0}
    folder = Folder.create(root / "aggregator", study, ["127.0.0.1:0"], **settings)
    meters = Meters(study, readings, first)
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(root / "broker", autosave_interval=0))
        daemon = stack.enter_context(Server(root / "daemon", "serve", folder.path))
        gateway = stack.enter_context(broker.gateway(folder.path))
        servers = dict(zip(VICTIMS, (broker, gateway, daemon), strict=True))
        kills, unsaved = _with_kills(servers, meters, steps, rounds, random.Random(seed))
        _settle(broker, gateway)
        assert (gateway.terminate(), daemon.terminate()) == (0, 0)
    seconds = time.monotonic() - began

    numbers = _close_steps(folder, study, first + steps - 1, readings.shape[1])
    rows = export(folder, "--reports")
    stored = {(numbers[row["participant"]], int(row["step"])): float(row["energy"]) for row in rows}
    kept = {key for key in meters.sent if key[1] - first not in unsaved}
    used, distinct = asyncio.run(_reports_used(folder)), Counter(step for _, step in stored)
    figures = {
        "published": len(meters.sent),
        "kept by the broker": len(kept),
        "stored": len(stored),
        "used in estimates": used.total(),
        "kept but lost": len(kept - stored.keys()),
        "counted twice": len(rows) - len(stored) + (used - distinct).total(),
        "changed": len(stored.items() - meters.sent.items()),
        "lost by the broker before it saved": len(meters.sent.keys() - kept - stored.keys()),
        "kills": kills,
        "seconds": round(seconds, 1),
    }
    assert not (figures["kept but lost"] or figures["counted twice"] or figures["changed"]), figures
    assert +used == distinct, figures
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=672)
    parser.add_argument("--rounds", type=int, default=4, help="each kills all three")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    table = read_readings(real_data("meters-week1.csv"), period=900, names=["energy"], columns=Columns())
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(run(Path(scratch), table.values[: args.steps, :, 0], args.rounds, args.seed)))
