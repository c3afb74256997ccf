"""Writes the fixtures of a new format: `PYTHONPATH=tests python -m compatibility.record NEW_FOLDER`.

Each has a daemon's folder with a checkpoint and packs, a device's state with a report still to send, some
packets, and what a daemon made of them. They hold no TLS key, and their other secrets guard nothing.
"""

import json
import shutil
import sys
import tempfile
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from pathlib import Path

from dpfilter.server.deployment import restore
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.embedded import embedded
from dpfilter.server.gateway.client import Delivery
from dpfilter.server.gateway.mqtt.deferred import Deferred
from dpfilter.server.helper.daemon import HelperFolder, running
from dpfilter.server.log import Kind
from dpfilter.server.rpc.serving import free_address
from dpfilter.text.study_edits import document
from dpfilter_sdk import Participant, Study, read_packet
from rigs.gateway import deliver, packets_of
from rigs.masked import grouped
from rigs.processes import eventually
from rigs.site import START, Site, admin, level, with_helper
from rigs.tickets import issue, rows_of
from support import example

KINDS = ("shared", "events", "masked")
FLEETS = ("lasting", "proved")  # these also have groups, tickets, and a gateway with a suspended device
LAST = START + 3  # the step whose report waits in the device's outbox


def serve(root, stack, step=LAST):
    """Serve a fixture's folders, on ports that are free now."""
    folder = Folder(root / "aggregator")
    study, address = Study.load(folder.study_file), free_address("127.0.0.1:0")
    for path in (folder.settings_file, folder.invite_file, *root.glob("gateway/gateway.toml")):
        path.write_text(path.read_text().replace(folder.settings.listen, address))
    if study.helper:
        helper, address = HelperFolder(root / "helper"), free_address("127.0.0.1:0")
        helper.settings_file.write_text(
            helper.settings_file.read_text().replace(study.helper.address, address)
        )
        helper.certificates.create([address])
        folder.study_file.write_text(
            with_helper(
                study, document(study)["helper"], address=address, ca=helper.certificates.trusted()
            ).text
        )
        stack.enter_context(embedded()).start(running(helper))
    site = Site(root / "unused", level())
    site.root, site.folder, site.study = root, Folder(folder.path), study
    site.clock.now = (step + 0.5) * study.period
    return stack.enter_context(site)


def resume(root, stack):
    """Serve a fixture, send what waits, and close its step."""
    (root / "aggregator" / "origin.toml").unlink(missing_ok=True)  # or it would start as a restored backup
    site = serve(root, stack)
    me = stack.enter_context(site.participant("state"))
    assert me.flush(30)
    if (gateway := root / "gateway").exists():
        with closing(Deferred(Folder(gateway).deferred_file)) as deferred:
            waiting = deferred.due(1)
        assert deliver(site, *waiting, folder=gateway) == ["suspended"]
        admin(site, "resume", "meter")
        assert deliver(site, *waiting, folder=gateway) == ["stored"]
    site.close(LAST)
    return site, me


def fields_of(packet):
    """What the SDK reads from it, as JSON has that."""
    return json.loads(json.dumps(asdict(read_packet(packet)), default=bytes.hex))


def _study(kind):
    if kind not in FLEETS:
        return level() if kind == "masked" else example({"shared": "highway", "events": "events"}[kind])
    text = grouped("north", "south").text
    if kind == "lasting":  # far above the fresh noise, so that reports show which draw they have
        text = text.replace("cycles = []", "cycles = [2]") + "lasting = 25.0\nlasting_cycle = 2\n"
    return Study.loads(text)


def _start(root, kind, stack):
    study, settings = _study(kind), {"tls": False, "http": "", "pack_after": 0.02, "tickets": kind in FLEETS}
    if kind in ("masked", "proved"):
        helper = HelperFolder(root / "helper")
        study = with_helper(study, helper.create("127.0.0.1:0", proofs=kind == "proved"))
        settings["helper_token"] = helper.token_file.read_text().strip()
        stack.enter_context(embedded()).start(running(helper, study))
    return stack.enter_context(Site(root, study, **settings))


def _fill_fleet(site):
    """Returns the tickets."""
    labels = "state,north\ngone,north\nmeter,south\nfaulty,south\nspare,south\ncancelled,\n"
    tickets = issue(site, f"label,group\n{labels}")
    admin(site, "cancel", "cancelled")
    admin(site, "gateway-folder", gateway := site.root / "gateway")
    *early, last = packets_of(site.study, site.root / "meter", dict.fromkeys(range(START, LAST + 1), 2.0))
    deliver(site, *(("meter", each) for each in early))
    admin(site, "suspend", "meter")
    with closing(Deferred(Folder(gateway).deferred_file)) as deferred:
        deferred.add([Delivery("meter", last)], 0)
    if site.study.helper:
        faulty = site.client(sealed_key=bytes(80), ticket=tickets["faulty"])
        faulty.send({START: 0.0}, values=[], proofs=[b"?"])
    return tickets


def _packets(study, state):
    """A new device reports twice, skips the step between, and leaves."""
    sent, group = [], "south" if study.groups else None
    with Participant(study, None, state, send=sent.append, group=group) as me:
        for step in (LAST - 2, LAST):
            me.report([1.0], at=step * study.period)
        assert me.leave(30)
    return [{"bytes": each.hex(), "fields": fields_of(each)} for each in sent]


@contextmanager
def _copy_of(root):
    with tempfile.TemporaryDirectory() as copy:
        yield Path(shutil.copytree(root, copy, dirs_exist_ok=True))


def record(root, kind):
    with ExitStack() as stack:
        site = _start(root, kind, stack)
        study, tickets = site.study, _fill_fleet(site) if kind in FLEETS else {}
        for name in ("state", "gone"):
            with site.participant(name, ticket=tickets.get(name)) as me:
                for step in range(START, LAST):
                    me.report([1.0], at=step * study.period)
                assert me.leave(30) if name == "gone" else me.flush(30)
        site.close(LAST - 1)
        eventually(lambda: not site.servers.call(site.daemon.log.last(Kind.REPORTS)))
        expected = {"published": site.export(), "reports": site.export("--reports")}
        if tickets:
            expected |= {"groups": site.export("--groups"), "tickets": tickets}
            expected["listed"] = rows_of(admin(site, "list"))
    me = site.participant("state")
    me.report([1.0], at=LAST * study.period)
    me.close(0)
    for path in (root / "gone", root / "helper" / "tls"):
        shutil.rmtree(path, ignore_errors=True)
    (root / "labels.csv").unlink(missing_ok=True)
    restore.mark_as_copy(site.folder)
    with _copy_of(root) as copy:
        with ExitStack() as stack:
            site, _ = resume(copy, stack)
            expected |= {"next": site.export()[-1], "packets": _packets(study, copy / "stranger")}
            if tickets:
                expected["next_groups"] = site.export("--groups")[-2:]
        for name in ("helper.db", "helper.count") if study.helper else ():
            shutil.copy(copy / "helper" / name, root / "helper")  # so it must repeat a stored answer
    (root / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    for each in (*KINDS, *FLEETS):
        record(Path(sys.argv[1], each), each)
