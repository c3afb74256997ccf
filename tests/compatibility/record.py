"""Writes the fixtures of a new format: `PYTHONPATH=tests python -m compatibility.record NEW_FOLDER`.

Each has a daemon's folder with a checkpoint and packs, a device's state with a report still to send, and
what a daemon made of them. They hold no TLS key, and their other secrets guard nothing.
"""

import json
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.embedded import embedded
from dpfilter.server.helper.daemon import HelperFolder, running
from dpfilter.server.log import Kind
from dpfilter.server.rpc.serving import free_address
from dpfilter.study_edits import document
from dpfilter_sdk import Study
from rigs.processes import eventually
from rigs.site import START, Site, level, with_helper
from support import example

KINDS = ("shared", "events", "masked")
LAST = START + 3  # the step whose report waits in the device's outbox


def resume(root, stack):
    """Serve a fixture's folders, on ports that are free now."""
    folder = Folder(root / "aggregator")
    study, address = Study.load(folder.study_file), free_address("127.0.0.1:0")
    for path in (folder.settings_file, folder.invite_file):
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
    site.clock.now = (LAST + 0.5) * study.period
    stack.enter_context(site)
    me = stack.enter_context(site.participant("state"))
    assert me.flush(30)
    site.close(LAST)
    return site, me


def record(root, kind):
    study, token = {"shared": example("highway"), "events": example("events"), "masked": level()}[kind], ""
    with ExitStack() as stack:
        if kind == "masked":
            helper = HelperFolder(root / "helper")
            study, token = (
                with_helper(study, helper.create("127.0.0.1:0")),
                helper.token_file.read_text().strip(),
            )
            stack.enter_context(embedded()).start(running(helper, study))
        site = stack.enter_context(Site(root, study, tls=False, http="", helper_token=token, pack_after=0.02))
        for name in ("state", "gone"):
            with site.participant(name) as me:
                for step in range(START, LAST):
                    me.report([1.0], at=step * study.period)
                assert me.leave(30) if name == "gone" else me.flush(30)
        site.close(LAST - 1)
        eventually(lambda: not site.servers.call(site.view.log.last(Kind.REPORTS)))
        expected = {"published": site.export(), "reports": site.export("--reports")}
    me = site.participant("state")
    me.report([1.0], at=LAST * study.period)
    me.close(0)
    for path in (root / "gone", root / "helper" / "tls"):
        shutil.rmtree(path, ignore_errors=True)
    (root / "aggregator" / "origin.toml").unlink()  # or each copy would start as a restored backup
    with tempfile.TemporaryDirectory() as copy, ExitStack() as stack:
        site, _ = resume(Path(shutil.copytree(root, copy, dirs_exist_ok=True)), stack)
        expected["next"] = site.export()[-1]
    (root / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    for each in KINDS:
        record(Path(sys.argv[1], each), each)
