"""Three NATS nodes, two ingest processes and two estimators under load.

The store is filled, the login is broken, and each process is killed in turn.
"""

import asyncio
import json
import time
from collections import defaultdict
from contextlib import ExitStack, aclosing, suppress
from functools import partial

import numpy as np

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.log import Conflict, Kind, LogError, LogFull, records
from dpfilter.server.log.retry import persist
from faults.witnesses import BALLAST, Devices, Watcher, audit, study_of
from rigs.processes import Server, eventually, nats_account, nats_cluster, with_login
from rigs.site import command

STORE = 6 << 20  # bytes on each node
OLD_REPORTS = 4 << 20  # of them, which are about to expire
LIMITS = {
    "account": f"{{ max_file: {3 * STORE} }}",
    "stream": f"{{ max_bytes_required: true, disk_max_stream_bytes: {STORE} }}",
}


class Cluster:
    """`limit` says whose limit the store meets: the stream's or the account's."""

    def __init__(self, root, limit, retention, stack):
        self.root, self.study, self.retention, self.stack = root, study_of("local"), retention, stack
        self.seconds = defaultdict(list)
        self.nodes, self.account = nats_cluster(root), LIMITS[limit]
        self.set_password("secret")
        settings = {"grace": 0.3, "retention_days": retention / 86_400, "pack_after": 2.0}
        self.folder = Folder.create(root / "aggregator", self.study, ["127.0.0.1:0"] * 2, **settings)
        command("admin", "ingest-folder", self.folder.path, root / "edge")
        held = {path.name for path in (root / "edge").rglob("*") if path.is_file()}
        assert held == {"aggregator.toml", "study.toml", "server.pem"}

        addresses = self.folder.settings.addresses
        self.ingests = [self.server(f"ingest{i}", root / "edge", "--listen", addresses[i]) for i in range(2)]
        self.estimators = [self.server(f"estimate{i}", self.folder.path) for i in range(2)]
        self.daemons = [*self.ingests, *self.estimators]
        for each in (*self.nodes, *self.daemons):
            stack.callback(each.start(wait=False).kill)
        for each in (*self.nodes, *self.daemons):
            each.wait_ready()

    def server(self, name, path, *args):
        url = ",".join(with_login(node.url) for node in self.nodes)
        options = "--log", url, "--role", name[:-1], "--http", "", *args
        return Server(self.root / f"{name}.log", "serve", path, *options)

    def set_password(self, password):
        for node in self.nodes:
            node.configure(nats_account(password, self.account))

    def on_log(self, work):
        async def opened():
            async with aclosing(await self.folder.open_log()) as log:
                await work(log)

        asyncio.run(opened())

    def load(self, expiry):
        """Store reports that pack badly and expire at a given time, and then start the devices."""
        rows, rng = np.zeros(10_000, records.report_dtype(self.study)), np.random.default_rng(0)
        rows["id"], rows["step"] = BALLAST, self.study.step_at(expiry - self.retention) - np.arange(len(rows))

        async def store_once(log, after):
            with suppress(Conflict):  # an attempt that timed out was stored after all, or some were packed
                await log.append(Kind.REPORTS, rows.tobytes(), after)

        async def store(log):
            for _ in range(OLD_REPORTS // rows.nbytes):
                rows["origin"], rows["values"][:, 0], sigma = rng.integers(0, 2**62, (3, len(rows)))
                rows["sigma"], rows["step"] = sigma, rows["step"] - len(rows)
                await persist(partial(store_once, log, await persist(partial(log.end, Kind.REPORTS))))
            async with asyncio.timeout(60):
                while await persist(partial(log.last, Kind.REPORTS)):  # so that no pack has others too
                    await asyncio.sleep(0.1)

        self.on_log(store)
        self.fleet = Devices(self.folder, self.folder.invite_file, self.root, [f"p{i}" for i in range(16)])
        self.fleet.start()
        self.stack.callback(self.fleet.kill)
        self.watcher = Watcher(self.folder)
        self.stack.callback(self.watcher.stop)
        self.resume()

    def resume(self):
        """The seconds until an estimate uses a report made from now on."""
        began = time.time()
        eventually(lambda: self.watcher.reported > self.study.step_at(began), 60)
        assert all(each.process.poll() is None for each in self.daemons if each.process), "one died by itself"
        return round(time.time() - began, 1)

    def fill_store(self, expiry):
        """A storm of repeated reports takes all the room. If there is time, an estimator then restarts."""

        async def storm(log):
            while not (last := await log.last(Kind.REPORTS)):  # all may just have been packed
                await asyncio.sleep(0.01)
            repeated = last.data[: records.report_dtype(self.study).itemsize]
            for copies in (15_000, 2000, 50, 1):
                for _ in range(1000):
                    try:
                        # Nodes learn of each other's usage late, so an account takes writes past its limit
                        # for a moment. More than the expired reports can make up for would stay for good.
                        past_limit = (await log._js.stream_info(log._stream)).state.bytes > STORE
                        await asyncio.sleep(0.02 * past_limit)
                        await log.append(Kind.REPORTS, repeated * (1 if past_limit else copies))
                    except LogFull:
                        break
                    except (LogError, TimeoutError):  # a timeout, on a busy machine
                        await asyncio.sleep(0.02)
                else:
                    raise AssertionError("the store never filled")

        self.on_log(storm)
        if time.time() < expiry:
            self.estimators[0].kill()
            self.estimators[0].start()
        time.sleep(max(0, expiry - time.time()))
        self.seconds["full store"].append(self.resume())

    def break_login(self):
        def refusals():
            return sum(node.count("authentication error") for node in self.nodes)

        self.set_password("changed")
        before = refusals()
        time.sleep(1)
        eventually(lambda: refusals() > before)
        self.set_password("secret")
        self.seconds["broken login"].append(self.resume())

    def kill_each(self):
        groups = {"ingest": self.ingests, "estimator": self.estimators, "node": self.nodes}
        for name, group in groups.items():
            for victim in group:
                assert victim.process.poll() is None, f"the {name} died by itself"
                victim.kill()
                self.seconds[f"kill {name}"].append(self.resume())
                victim.start()
                if victim in self.nodes:
                    eventually(victim.is_current, 60)

    def finish(self):
        self.fleet.finish()
        end = self.study.step_at(time.time())
        eventually(lambda: self.watcher.latest >= end, 60)
        self.watcher.stop()
        assert [each.terminate() for each in self.daemons] == [0] * 4
        counts = audit(self.folder, self.study, [self.fleet], self.watcher)
        lines = [line for each in self.estimators for line in each.stderr.read_text().splitlines()]
        takeovers = [json.loads(line)["event"] for line in lines].count("leading") - 1
        return counts | {"takeovers": takeovers, "seconds": dict(self.seconds)}


def failover(root, rounds, limit, full_for):
    """The audit's counts, and the seconds that estimates took to resume after each fault.

    The store has no expired reports to remove until `full_for` seconds after the start.
    """
    with ExitStack() as stack:
        cluster = Cluster(root, limit, 150 + 250 * rounds, stack)  # so that no device's report expires
        expiry = time.time() + full_for
        cluster.load(expiry)
        cluster.fill_store(expiry)
        for _ in range(rounds):
            cluster.break_login()
            cluster.kill_each()
        counts = cluster.finish()
    assert counts["reports"] > 200 and counts["takeovers"] >= 1 and counts["packs"] > 0, counts
    return counts
