"""The second server of a masked study, and the sums that the first one records."""

import json
import math
import os
import tomllib
from contextlib import ExitStack

from dpfilter.server.embedded import embedded
from dpfilter.server.helper.daemon import HelperFolder, running
from dpfilter.server.helper.store import handle_of
from dpfilter.server.log import Kind, records
from dpfilter_sdk import Study
from dpfilter_sdk._proto import helper_pb2 as pb
from dpfilter_sdk.mechanisms import masking
from dpfilter_sdk.mechanisms.masked import Masked
from dpfilter_sdk.mechanisms.proved import Proved, proof_size
from dpfilter_sdk.proofs.circuit import Circuit
from dpfilter_sdk.study.fixed_point import fixed_point
from dpfilter_sdk.transport.channel import bearer, method, open_channel
from rigs.site import LEVEL, command, with_helper

SIGMA = 3.730632 * 0.25  # of each server's noise, for the `level` study


def grouped(*groups):
    """The `level` study without its matrices, and with groups."""
    text = (
        LEVEL[: LEVEL.index("A = ")].replace('states = ["level"]\n', "").replace("format = 1", "format = 2")
    )
    return Study.loads(text.replace("[models", f"cycles = []\ngroups = {json.dumps(groups)}\n[models"))


class Helper:
    """A real helper, called as an aggregator may choose to.

    It answers any lists, unless `helper init` makes it: `init` holds that command's options.
    """

    def __init__(self, root, study, proofs=False, init=None):
        self.folder = HelperFolder(root / "helper")
        if init is None:
            self.table = self.folder.create("127.0.0.1:0", proofs=proofs)
        else:
            options = "--address", "127.0.0.1:0", *init, *["--no-proofs"] * (not proofs)
            self.table = tomllib.loads(command("helper", "init", self.folder.path, *options))["helper"]
        self.study, self.token = with_helper(study, self.table), self.folder.token_file.read_text().strip()

    def __enter__(self):
        self._stack = ExitStack()
        self._stack.enter_context(embedded()).start(running(self.folder, self.study))
        self.channel = self._stack.enter_context(open_channel(self.table["address"], self.table["ca"]))
        return self

    def __exit__(self, *_):
        self._stack.close()

    def seal(self, key, study=None, model="tank"):
        return masking.seal(key, self.study.helper.public_key, (study or self.study).fingerprint(model))

    def unmask(self, step, sealed, model="tank", study=None, token=None, sizes=()):
        about = {"model": model, "fingerprint": (study or self.study).fingerprint(model)}
        secret, handles = bearer(token or self.token), b"".join(map(handle_of, sealed))
        method(self.channel, "Helper.Register")(pb.RegisterRequest(sealed_keys=sealed, **about), 30, secret)
        return method(self.channel, "Helper.UnmaskLists" if sizes else "Helper.Unmask")(
            pb.UnmaskRequest(step=step, handles=handles, sizes=sizes, **about), 30, secret
        )

    def learn(self, step, keys, answer, reading=0.0, which=0):
        """What the aggregator gets from the answer, if each of these keys' devices sent the reading."""
        devices = [Masked(self.study, "tank", key) for key in keys]
        total = sum(device.release(step, [reading], b"", 0)[0][0].values[0] for device in devices)
        word = (total - answer.masks[which] + 2**63) % 2**64 - 2**63
        return math.ldexp(word, fixed_point(self.study, "tank").exponent)


class _AnyNumber(Circuit):
    """Puts what lies beyond the range in the first bit, and then proves honestly."""

    def encode(self, measurement):
        return [2 * self.max_measurement + 2] + [0] * (self.bits - 1)


def proof_of(study, key, step, reading, model="tank", beyond=None):
    """A device's report. `beyond` is the place of a reading that it sends far outside the bounds."""
    device = Proved(study, model, key)
    if beyond is not None:
        prio3 = device._terms.sums[beyond]
        vars(prio3)["circuit"] = _AnyNumber(prio3.max_measurement)
    return device.release(step, reading, b"", 0)[0][0].proof


FAULTS = {
    "out of range": lambda study, key, step, y, model: proof_of(study, key, step, y, model, len(y) - 1),
    "random bytes": lambda study, key, step, y, model: os.urandom(proof_size(study, model)),
    "wrong length": lambda study, key, step, y, model: proof_of(study, key, step, y, model)[: -1 - step % 9],
    "another step": lambda study, key, step, y, model: proof_of(study, key, step - 1, y, model),
    "another key": lambda study, key, step, y, model: proof_of(study, os.urandom(32), step, y, model),
}


class Device:
    """Reports through a bare client. In a study with proofs, `fault` may spoil them."""

    def __init__(self, site, helper, fault=proof_of, model="tank", **enrolment):
        self.key, self.study, self.fault, self.model = os.urandom(32), helper.study, fault, model
        self.client = site.client(
            model=model, **{"sealed_key": helper.seal(self.key, model=model)} | enrolment
        )
        self.id = self.client.id

    def report(self, steps, *reading):
        values, proofs = [], []
        for step in steps:
            if self.study.helper.proofs:
                proofs.append(self.fault(self.study, self.key, step, reading, self.model))
            else:
                (made,), _ = Masked(self.study, self.model, self.key).release(step, reading, b"", 0)
                values.extend(made.values)
        outcomes = self.client.send(dict.fromkeys(steps, 0.0), values=values, proofs=proofs)
        assert outcomes == ["stored"] * len(steps)
        return proofs


def recorded_sums(site):
    async def read():
        return dict([records.decode_sums(e.data) async for e in site.daemon.feed._log.scan_large(Kind.SUMS)])

    return site.servers.call(read())
