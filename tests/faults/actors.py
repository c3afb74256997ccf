"""The processes of a fault run: a daemon whose clock can jump, and a few devices that tell all."""

import hashlib
import json
import os
import random
import select
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path


def reading(name, step):
    return (step + sum(name.encode())) % 7


def is_faulty(name, step):
    """In a study with proofs, two devices damage a third of their reports."""
    return name.endswith("0") and step % 3 == 0


def daemon(folder, offset_file):
    from dpfilter.cli.process import serve_until_signal
    from dpfilter.server.daemon import Options, running
    from dpfilter.server.deployment.folder import Folder

    offset = os.open(offset_file, os.O_RDONLY)

    def clock():
        return time.time() + int.from_bytes(os.pread(offset, 8, 0), signed=True)

    serve_until_signal(running(Folder(Path(folder)), Options(clock=clock)), str)


def helper(folder, witness_file):
    """Notes the inputs and the result of each verification that the helper lets out."""
    from dpfilter.cli.main import main
    from dpfilter.server.helper.store import HelperStore

    verify = HelperStore.verify

    def telling_verify(self, study, model, step, handles, lists, queries, key):
        answer = verify(self, study, model, step, handles, lists, queries, key)
        if not answer.unknown:
            asked = hashlib.sha256(b"".join([*handles, queries.tobytes()])).hexdigest()
            witness.write(json.dumps([step, asked, answer.excluded, answer.words]).encode() + b"\n")
        return answer

    HelperStore.verify = telling_verify
    with open(witness_file, "wb", buffering=0) as witness:  # a named pipe, which a full disk does not stop
        main(["helper", "serve", folder])


def devices(study_file, invite, root, *names):
    """Report every step, and try old ones again. A line on stdin is a jump of the clock, or `stop`."""
    from dpfilter_sdk import AlreadyReportedError, Participant, StateError, Study
    from dpfilter_sdk.state import outbox

    def tell(*fact):
        os.write(1, json.dumps(fact).encode() + b"\n")  # one write, so a kill cannot tear it

    oldest, settle = outbox.Outbox.oldest, outbox.Outbox.settle

    def telling_oldest(self, most):
        parcel = oldest(self, most)
        for report in parcel.reports if parcel else ():
            tell(
                "sent",
                self._state._folder.name,
                report.step,
                report.proof.hex() or report.values[0],
                parcel.exponent,
            )
        return parcel

    def telling_settle(self, parcel, late, refused):
        for report in parcel.reports:
            tell("answered", self._state._folder.name, report.step)
        settle(self, parcel, late, refused)

    outbox.Outbox.oldest, outbox.Outbox.settle = telling_oldest, telling_settle
    study = Study.load(study_file)
    fleet = {name: Participant(study, invite, Path(root, name)) for name in names}
    for name, participant in fleet.items():
        if study.helper and study.helper.proofs:
            _damage(participant._mechanism, name)
    while True:
        jump = 0
        if select.select([0], [], [], study.period / 3)[0]:
            line = os.read(0, 16).strip()
            if line in (b"stop", b""):
                break
            jump = int(line)
        for name, participant in fleet.items():
            step = study.step_at(time.time() + jump) - random.choice([0, 0, 0, 1, 5])
            with suppress(AlreadyReportedError, StateError):  # the second is a full disk
                participant.report([reading(name, step)], at=(step + 0.5) * study.period)
                tell("released", name, step)
    for name, participant in fleet.items():
        tell("finished", name, participant.flush(90), participant.status.participant)


def _damage(mechanism, name):
    hide = mechanism._hide

    def damaging(step, words):
        report = hide(step, words)
        return replace(report, proof=report.proof[::-1]) if is_faulty(name, step) else report

    mechanism._hide = damaging


if __name__ == "__main__":
    {"daemon": daemon, "helper": helper, "devices": devices}[sys.argv[1]](*sys.argv[2:])
