"""A seeded fault run with real processes on loopback. `make soak` runs the long one."""

import argparse
import io
import json
import os
import random
import re
import resource
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack, closing, redirect_stderr
from multiprocessing import get_context
from pathlib import Path

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.helper.daemon import HelperFolder
from dpfilter.server.log import records
from faults.cluster import failover
from faults.witnesses import ACTORS, FUTURE, Abandoned, Devices, Verifications, Watcher, audit, study_of
from rigs.processes import Server, eventually
from rigs.proxy import Proxy
from rigs.site import command, with_helper

KINDS = ("local", "masked", "proofs", "events", "lasting")
CLUSTERS = {"cluster": {"rounds": 3, "limit": "account"}, "sized-cluster": {"rounds": 1, "limit": "stream"}}
PACK_AFTER = 1.0  # seconds


class Run:
    def __init__(self, root, kind, seed, stack, cycle):
        self.rng, self.done = random.Random(seed), Counter()
        self.study, self.servers, token = study_of(kind, cycle), {}, ""
        self.verifications, self.said_before = None, 0  # bytes of messages, when the daemon was last killed
        if kind in ("masked", "proofs"):
            helper = HelperFolder(root / "helper")
            self.study = with_helper(self.study, helper.create("127.0.0.1:0", proofs=kind == "proofs"))
            helper.study_file.write_text(self.study.text)
            token = helper.token_file.read_text().strip()
            self.verifications = stack.enter_context(closing(Verifications(root / "verifications")))
            arguments = "helper", helper.path, self.verifications.path
            self.servers["helper"] = Server(root / "helper.log", *arguments, command=ACTORS)
        settings = {"helper_token": token, "grace": 0.2, "catch_up": 0.5, "pack_after": PACK_AFTER}
        self.folder = Folder.create(root / "aggregator", self.study, ["127.0.0.1:0"], **settings)
        self.offset = root / "offset"
        self.offset.write_bytes(bytes(8))
        self.root, self.stack, self.abandoned = root, stack, []
        self.servers["daemon"] = self.daemon()
        for server in self.servers.values():
            stack.enter_context(server)
        self.proxy = stack.enter_context(Proxy(self.folder.settings.listen))
        invite = root / "invite.toml"
        invite.write_text(
            self.folder.invite_file.read_text().replace(self.folder.settings.listen, self.proxy.address)
        )
        self.fleets = [
            Devices(self.folder, invite, root, [f"{group}{i}" for i in range(4)]) for group in "ab"
        ]
        for fleet in self.fleets:
            fleet.start()
            stack.callback(fleet.kill)
        self.watcher = Watcher(self.folder)
        stack.callback(self.watcher.stop)

    def daemon(self):
        return Server(self.root / "daemon.log", "daemon", self.folder.path, self.offset, command=ACTORS)

    def pause(self, longest=0.8):
        time.sleep(self.rng.uniform(0, longest))

    def kill(self, name):
        victim = self.servers.get(name) or self.rng.choice(self.fleets)
        assert victim.process.poll() is None, f"the {name} died by itself"
        victim.kill()
        if name == "daemon":
            self.done["of the kills, during packing"] += self.packing()
            self.said_before = victim.stderr.stat().st_size
        self.pause(0.3)
        victim.start()

    def packing(self):
        """Whether this life of the daemon has said that it is packing, and nothing since of an end."""
        with self.servers["daemon"].stderr.open("rb") as lines:
            lines.seek(max(self.said_before, lines.seek(0, os.SEEK_END) - 4096))
            said = re.findall(rb'"event": "(packing|packed|the log was not compacted)"', lines.read())
        return said[-1:] == [b"packing"]

    def aim(self, _):
        """Kill the daemon within a few milliseconds of its starting to pack."""
        deadline = time.monotonic() + 10
        while not self.packing() and time.monotonic() < deadline:
            time.sleep(0.0005)
        self.pause(0.002)
        self.kill("daemon")
        self.done["kill daemon"] += 1

    def connections(self, how):
        if how != "dropped":
            (self.proxy.answering if how == "unanswered" else self.proxy.flowing).clear()
            self.pause(1.5)
        if how != "stalled":
            self.proxy.drop()
        self.proxy.resume()

    def full_disk(self, name):
        """No write to any file succeeds for a while."""
        victim = self.servers.get(name) or self.rng.choice(self.fleets)
        if name == "devices":  # one that is starting would rightly give up
            count = len(victim.facts)
            eventually(lambda: any(fact[0] == "released" for fact in victim.facts[count:]), 60)
        resource.prlimit(victim.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        self.pause(1.5)
        resource.prlimit(victim.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)

    def clock(self, name):
        jump = self.rng.choice([-3600, -2, 1, FUTURE])
        if name == "devices":
            self.rng.choice(self.fleets).say(jump)
            self.pause(0.2)
            return
        with self.offset.open("r+b", buffering=0) as file:
            file.write((jump if jump < FUTURE else FUTURE // 4).to_bytes(8, signed=True))
            self.pause(1.0)
            file.seek(0)
            file.write(bytes(8))

    def answered(self):
        return {tuple(fact[1:]) for fleet in self.fleets for fact in fleet.facts[:] if fact[0] == "answered"}

    def restore(self, _):
        """Back the daemon up, let it go on for a while, and then serve the backup in its place."""
        copy = Folder(self.root / f"copy{len(self.abandoned)}")
        answered = self.answered()
        with redirect_stderr(io.StringIO()):
            command("admin", "backup", self.folder.path, copy.path)
        backed_up = self.answered()
        eventually(lambda: self.answered() - backed_up, 60)
        self.pause()
        self.servers["daemon"].kill()
        self.abandoned.append(Abandoned(self.folder, answered))
        time.sleep(1)  # a copy cannot know of steps that its original closed early, on a clock a second fast
        self.folder = copy
        self.servers["daemon"] = self.stack.enter_context(self.daemon())

    def go(self, kills):
        """Each round has every kind of fault, in a random order."""
        eventually(lambda: all(fleet.facts for fleet in self.fleets) and self.watcher.seen, 60)
        victims, repeats = [*self.servers, "devices"], 2 if kills < 100 else 6
        faults = [(fault, name) for fault in ("full_disk", *["kill"] * repeats) for name in victims]
        faults += [("connections", how) for how in ("dropped", "stalled", "unanswered")]
        faults += [("clock", "daemon"), ("clock", "devices"), ("restore", "backup"), ("aim", "at packing")]
        while sum(count for name, count in self.done.items() if name.startswith("kill")) < kills:
            for fault, what in self.rng.sample(faults, len(faults)):
                self.pause()
                getattr(self, fault)(what)
                self.done[f"{fault} {what}"] += 1
        for fleet in self.fleets:
            fleet.finish()
        end = self.study.step_at(time.time())
        while (reached := self.watcher.latest) < end:  # a daemon that was often killed has a backlog
            eventually(lambda reached=reached: self.watcher.latest > reached, 120)
        self.watcher.stop()
        assert self.servers["daemon"].terminate() == 0
        counts = audit(self.folder, self.study, self.fleets, self.watcher, self.abandoned)
        if records.has_proofs(self.study):
            counts |= self.verifications.audit(self.study, self.folder.helper_token_file.read_text().strip())
        return dict(sorted(self.done.items())) | counts


def soak(root, kind, kills, seed):
    cycle = 10 * max(kills, 6)  # of lasting noise: faults strike both first draws and their later uses
    with ExitStack() as stack:
        counts = Run(root, kind, seed, stack, cycle).go(kills)
    assert counts["reports"] > 100 and counts["packs"] > 0 and counts["marked steps"] > 0, counts
    assert kind != "proofs" or (counts["rejected"] > 0 and counts["verified steps"] > 0), counts
    return counts


def alone(kind, kills, seed):
    with tempfile.TemporaryDirectory() as root:
        if kind in CLUSTERS:
            counts = failover(Path(root), full_for=20, **CLUSTERS[kind])
        else:
            counts = soak(Path(root), kind, kills, seed)
    print(kind, json.dumps(counts), flush=True)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200, help="at least so many, for each kind of study")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kind", choices=[*KINDS, *CLUSTERS], action="append")
    args, slowest = parser.parse_args(), [0]
    kinds = args.kind or [*KINDS, *CLUSTERS]
    with ProcessPoolExecutor(os.cpu_count(), get_context("spawn")) as pool:
        runs = [pool.submit(alone, kind, args.kills, args.seed) for kind in kinds if kind in KINDS]
        for run in as_completed(runs):
            if error := run.exception():
                traceback.print_exception(error)
    if any(run.exception() for run in runs):
        raise SystemExit("The fault run failed.")
    for kind in kinds:
        if kind in CLUSTERS:  # these are timed, so they run alone; a full store also waits for retention
            seconds = alone(kind, args.kills, args.seed)["seconds"]
            slowest += [max(each) for fault, each in seconds.items() if fault != "full store"]
    print(
        "Nothing was doubled or noised twice. Only restores lost reports or changed estimates, and said so."
    )
    if max(slowest) > 10:
        raise SystemExit("Estimates took more than 10 s to resume.")
