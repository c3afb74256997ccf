"""What devices and a watcher saw during a fault run, and the audit of the log against it."""

import asyncio
import json
import math
import os
import subprocess
import sys
import threading
import time
from collections import Counter, defaultdict
from contextlib import suppress
from typing import NamedTuple

import grpc
import numpy as np

from dpfilter import FleetFilter
from dpfilter.server.archive.packing import archived_reports
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.estimator.state_machine import StateMachine
from dpfilter.server.log import Entry, Kind, records
from dpfilter.server.log.rejections import Rejections
from dpfilter_sdk import Study
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk._proto import helper_pb2
from dpfilter_sdk.transport.channel import bearer, method, open_channel
from faults.actors import is_faulty, reading
from rigs.site import export, level, refused
from rigs.tuning import HOME, bare
from support import ROOT

ACTORS = [sys.executable, str(ROOT / "tests" / "faults" / "actors.py")]
BALLAST = 0  # the pseudonym of reports that only take room
FUTURE = 10**9  # seconds by which a faulty clock leaps


def study_of(kind, cycle=1):
    if kind == "lasting":  # tau is a million times sigma, so that a second draw cannot pass for fresh noise
        return bare(0.1, {"home": HOME | {"lasting": 1e6, "lasting_cycle": cycle}}, forget_after=20)
    study = level(("period = 1.0", "period = 0.1"))
    if kind == "events":
        return Study.loads(study.text[: study.text.index("[models")] + "[events]\nmoving_average = 7\n")
    return study


class Devices:
    """A process of participants, whose every release, message and answer is noted."""

    def __init__(self, folder, invite, root, names):
        self.command = [*ACTORS, "devices", str(folder.study_file), str(invite), str(root), *names]
        self.facts, self.process = [], None

    def start(self):
        self.process = subprocess.Popen(self.command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._listener = threading.Thread(
            target=self.facts.extend, args=[map(json.loads, self.process.stdout)]
        )
        self._listener.start()

    def say(self, line):
        os.write(self.process.stdin.fileno(), f"{line:<15}\n".encode())

    def kill(self):
        if self.process:
            self.process.kill()
            self._listener.join()
            self.process.communicate()
            self.process = None

    def finish(self):
        self.say("stop")
        assert self.process.wait(180) == 0
        self.kill()


class Watcher:
    """Follows WatchEstimates through every outage, going back a little each time."""

    def __init__(self, folder):
        self.seen, self.latest, self._folder = defaultdict(set), 0, folder
        self.reported = 0  # the latest step whose estimate used a report
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def _run(self):
        addresses, turn = self._folder.settings.addresses, 0
        while not self._stop.wait(0.05):
            turn += 1
            with suppress(grpc.RpcError), self._folder.channel(addresses[turn % len(addresses)]) as channel:
                request = pb.WatchEstimatesRequest(from_step=max(0, self.latest - 10))
                watch = method(channel, "Aggregator.WatchEstimates")
                for estimate in watch(request, 3, bearer(self._folder.operator_token)):
                    self.seen[estimate.step].add(repr(estimate.value[0]))
                    self.latest = max(self.latest, estimate.step)
                    self.reported = max(self.reported, estimate.step if estimate.reports else 0)

    def stop(self):
        self._stop.set()
        self._thread.join()


class Verifications:
    """What the helper verified and answered, over all its lives."""

    def __init__(self, path):
        os.mkfifo(path)
        self.path, self._lines = path, []
        self._pipe = open(path, "r+b", buffering=0)  # noqa: SIM115
        self._thread = threading.Thread(target=self._lines.extend, args=[iter(self._pipe.readline, b"\n")])
        self._thread.start()

    def close(self):
        if not self._pipe.closed:
            self._pipe.write(b"\n")
            self._thread.join()
            self._pipe.close()

    def audit(self, study, token):
        """Also ask the helper, which has been through every fault, to verify other inputs for each step."""
        steps, helper = {json.loads(line)[0] for line in self._lines[:]}, study.helper
        about = {"model": study.model_name(), "fingerprint": study.fingerprint(), "sizes": [0]}
        with open_channel(helper.address, helper.ca) as channel:
            for step in steps:
                request = iter([helper_pb2.VerifyRequest(step=step, **about)])
                with refused("ALREADY_EXISTS"):
                    method(channel, "Helper.Verify")(request, 60, bearer(token))
        self.close()
        steps = {json.loads(line)[0] for line in self._lines}
        assert len(set(self._lines)) == len(steps), "a step was verified with two inputs, or has two answers"
        return {"verified steps": len(steps), "asked again": len(self._lines) - len(steps)}


class Abandoned(NamedTuple):
    """A folder whose backup took its place, and the reports that were answered before that was made."""

    folder: Folder
    answered: set


def audit(folder, study, fleets, watcher, abandoned=()):
    """Check every promise, and return counts that show how much was checked."""
    facts = defaultdict(list)
    for kind, *fact in (fact for fleet in fleets for fact in fleet.facts):
        facts[kind].append(tuple(fact))
    assert all(flushed for _, flushed, _ in facts["finished"])
    names = {str(who): name for name, _, who in facts["finished"]}

    sent = defaultdict(set)
    for name, step, value, exponent in facts["sent"]:
        sent[name, step].add(value if study.helper else math.ldexp(value, exponent))
    assert all(len(values) == 1 for values in sent.values()), "a step was noised twice"
    assert max(Counter(facts["released"]).values()) == 1, "a step was released twice"
    assert set(facts["released"]) <= set(facts["answered"]), "a released report was never delivered"
    reused = _check_lasting(study, sent)

    column, number = study.readings()[0], int if study.helper else float
    if records.has_proofs(study):
        column, number = "proof", str
    future = study.step_at(time.time() + FUTURE / 2)

    def reports_in(rows):
        found = {(names[row["participant"]], int(row["step"])): number(row[column]) for row in rows}
        assert len(found) == len(rows), "a report is stored twice"
        return {key: value for key, value in found.items() if key[1] < future}

    rows = [row for row in export(folder, "--reports", "--details") if row["participant"] != str(BALLAST)]
    stored, lost = reports_in(rows), {}
    for old in abandoned:
        held = reports_in(export(old.folder, "--reports", "--details"))
        lost |= {key: value for key, value in held.items() if key not in old.answered and key not in stored}
    due = {key: values.pop() for key, values in sent.items() if key[1] < future}
    assert stored | lost == due, "a report was lost"

    published = export(folder, "--details")
    steps, values = (
        [int(row["step"]) for row in published],
        [row[study.names[0]] or "nan" for row in published],
    )
    assert steps == list(range(steps[0], steps[-1] + 1)), "a step is missing or published twice"
    marked = {int(row["step"]) for row in published if row["trusted"] == row["complete"] == "0"}
    shown = defaultdict(set, {step: set(seen) for step, seen in watcher.seen.items()})
    for row in (row for old in abandoned for row in export(old.folder)):
        shown[int(row["step"])].add(row[study.names[0]] or "nan")
    changed = {step for step, seen in shown.items() if seen != {values[step - steps[0]]}}
    assert changed <= (marked if abandoned else set()), "an estimate changed, and no restore marked it"

    implied, on_time, sums = asyncio.run(_read_journal(folder, study))
    assert values == implied[: len(values)], "recovery differs from an unbroken run over the log"
    rejections = {}
    if records.has_proofs(study):
        rejections = {"rejected": _check_rejections(folder, sums, on_time, names)}
    if study.helper:
        _check_sums(study, sums, on_time, names, marked)
        _check_unmasked_once([folder, *(old.folder for old in abandoned)])
    elif not study.events:
        _check_filter(study, steps, values, on_time)
    late = sum(row["late"] == "1" for row in rows)
    counts = {
        "reports": len(rows),
        "late": late,
        "resent": len(facts["sent"]) - len(sent),
        "steps": len(steps),
        **rejections,
        **reused,
    }
    counts["packs"] = asyncio.run(_count_packs(folder))
    return counts | ({"lost by restores": len(lost), "marked steps": len(marked)} if abandoned else {})


def _check_lasting(study, sent):
    """All that a device sent at one place in the cycle, over all its lives, has the same lasting noise."""
    model = next(iter(study.models.values()), None)
    if not model or not model.lasting:
        return {}
    noises = defaultdict(list)
    for (name, step), (value,) in sent.items():
        noises[name, step % model.lasting_cycle].append(value - reading(name, step))
    assert max(map(np.ptp, noises.values())) < 15 * study.sigma(), "lasting noise was drawn twice"
    assert np.std([each[0] for each in noises.values()]) > 1e5 * study.sigma(), "there is no lasting noise"
    return {"lasting draws": len(noises), "reports that reused one": len(sent) - len(noises)}


async def _count_packs(folder):
    async with folder.reading() as (log, _):
        return len([head async for head in log.heads(Kind.ARCHIVE, 0)])


async def _unpacked_journal(log, study):
    """The journal of a stopped daemon, with packed reports back after the closing that they followed."""
    packed = defaultdict(bytes)
    async for rows, arrivals in archived_reports(log, study):
        for arrival in np.unique(arrivals).tolist():
            packed[arrival] += rows[arrivals == arrival].tobytes()
    async for entry in log.scan(None):
        yield entry
        if entry.kind == Kind.CLOSE and (data := packed.pop(records.decode_step(entry.data), None)):
            yield Entry(entry.position, Kind.REPORTS, data)
    assert not packed, "a packed report follows no closing"


async def _read_journal(folder, study):
    """An unbroken run's estimates, the first report of each participant and step if on time, and the sums."""
    machine, implied, on_time, sums, closed = StateMachine(study), [], defaultdict(dict), {}, -1
    async with folder.reading() as (log, _):
        async for entry in log.scan_large(Kind.SUMS):
            sums.setdefault(*records.decode_sums(entry.data))
        async for entry in _unpacked_journal(log, study):
            if entry.kind == Kind.CLOSE:
                closed = max(closed, records.decode_step(entry.data))
            elif entry.kind == Kind.REPORTS:
                for row in np.frombuffer(entry.data, records.report_dtype(study)):
                    if row["step"] > closed:
                        value = math.ldexp(row["values"][0], int(row["exponent"]))
                        on_time[int(row["step"])].setdefault(int(row["id"]), value)
            machine.apply(entry)
            while machine.behind:
                published = machine.advance(sums.get(machine.done + 1))
                implied += [repr(float(each.value[0])) for _, each in records.each_step(published)]
    return implied, on_time, sums


def _check_filter(study, steps, values, on_time):
    """The library's filter on each report once, with none of the daemon's bookkeeping."""
    fleet, ids = FleetFilter(study), sorted({who for reports in on_time.values() for who in reports})
    expected = [fleet.step([[on_time[step].get(who, np.nan)] for who in ids]).value[0] for step in steps]
    np.testing.assert_allclose(np.array(values, float), expected, rtol=1e-9, atol=1e-12)


def _check_sums(study, sums, on_time, names, marked):
    assert set(sums) >= {step for step in on_time if on_time[step] and step <= max(sums)}
    for step, by_model in sums.items():
        ((ids, total, *_, rejected),) = by_model.values()
        if records.is_given_up(by_model):
            assert step in marked, "a step was given up, and does not say so"
            continue
        assert sorted([*ids, *rejected]) == sorted(on_time[step])
        assert abs(total[0] - sum(reading(names[str(who)], step) for who in ids)) < 10 * study.sigma()


def _check_rejections(folder, sums, on_time, names):
    """Each damaged report, and no other, was rejected and counted once."""
    expected = defaultdict(list)
    for step, by_model in sorted(sums.items()):
        if not records.is_given_up(by_model):
            faulty = sorted(who for who in on_time[step] if is_faulty(names[str(who)], step))
            assert [list(each.rejected) for each in by_model.values()] == [faulty]
            for who in faulty:
                expected[who].append(step)

    async def tally():
        async with folder.reading() as (log, _):
            await (rejections := Rejections(log)).refresh()
        return rejections.latest()

    found = sorted(asyncio.run(tally()))
    assert found == sorted((who, len(steps), steps[-1]) for who, steps in expected.items())
    return sum(map(len, expected.values()))


def _check_unmasked_once(folders):
    """Two sums for one step would let the helper average the aggregator's noise away."""

    async def totals(folder):
        async with folder.reading() as (log, _):
            found = [records.decode_sums(entry.data) async for entry in log.scan_large(Kind.SUMS)]
        return {(step, total[0]) for step, sums in found for ids, total, *_ in sums.values() if len(ids)}

    distinct = set().union(*(asyncio.run(totals(folder)) for folder in folders))
    assert len(distinct) == len(dict(distinct)), "a step has two different sums"
