"""Three NATS nodes, two ingest processes and two estimators, each killed in turn under load."""

import json
import time
from contextlib import ExitStack

from dpfilter.server.folder import Folder
from faults.witnesses import Devices, Watcher, audit, study_of
from rigs.processes import Server, eventually, nats_cluster
from rigs.site import command


def failover(root, rounds=1):
    """The audit's counts, and for each kill the seconds until an estimate used a report made after it."""
    study, nodes, outages = study_of("local"), nats_cluster(root), {}
    folder = Folder.create(root / "aggregator", study, ["127.0.0.1:0"] * 2, grace=0.3)
    url = ",".join(node.url for node in nodes)
    command("admin", "ingest-folder", folder.path, root / "edge")
    held = {path.name for path in (root / "edge").rglob("*") if path.is_file()}
    assert held == {"aggregator.toml", "study.toml", "server.pem"}

    def server(name, path, *args):
        return Server(
            root / f"{name}.log", "serve", path, "--log", url, "--role", name[:-1], "--http", "", *args
        )

    addresses = folder.settings.addresses
    ingests = [server(f"ingest{i}", root / "edge", "--listen", addresses[i]) for i in range(2)]
    estimators = [server(f"estimate{i}", folder.path) for i in range(2)]
    with ExitStack() as stack:
        for each in (*nodes, *ingests, *estimators):
            stack.callback(each.start(wait=False).kill)
        for each in (*nodes, *ingests, *estimators):
            each.wait_ready()
        fleet = Devices(folder, folder.invite_file, root, [f"p{i}" for i in range(16)])
        fleet.start()
        stack.callback(fleet.kill)
        watcher = Watcher(folder)
        stack.callback(watcher.stop)

        def seconds_to_resume():
            began = time.time()
            eventually(lambda: watcher.reported > study.step_at(began), 60)
            return round(time.time() - began, 1)

        seconds_to_resume()
        victims = {
            f"{name} {i}": each
            for name, group in (("ingest", ingests), ("estimator", estimators), ("node", nodes))
            for i, each in enumerate(group)
        }
        for name, victim in list(victims.items()) * rounds:
            assert victim.process.poll() is None, f"{name} died by itself"
            victim.kill()
            outages.setdefault(name, []).append(seconds_to_resume())
            victim.start()
            if victim in nodes:
                eventually(victim.is_current, 60)
        fleet.finish()
        end = study.step_at(time.time())
        eventually(lambda: watcher.latest >= end, 60)
        watcher.stop()
        assert [each.terminate() for each in (*ingests, *estimators)] == [0] * 4
        counts = audit(folder, study, [fleet], watcher)
    events = [
        json.loads(line)["event"] for each in estimators for line in each.stderr.read_text().splitlines()
    ]
    return counts | {"takeovers": events.count("leading") - 1, "seconds": outages}
