"""One exact release beside OpenDP's and beside `observe`, and the cost of importing the SDK."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from statistics import median

import opendp.prelude as dp

from common import STUDY, finish, new_aggregator, server, target
from dpfilter_sdk import Participant
from dpfilter_sdk.mechanisms.local import LocalNoise


def import_seconds(modules: str) -> float:
    code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    code += "; import sys; assert 'scipy' not in sys.modules"
    return float(subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE).stdout)


dp.enable_features("contrib")
mechanism = LocalNoise(STUDY, "car")
theirs = dp.m.make_gaussian(
    dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float), mechanism.sigma
)
calls = (lambda: mechanism.release(0, [412.3], b"", 0), lambda: theirs(412.3))
rounds = [[timeit.timeit(call, number=3000) / 3000 for call in calls] for _ in range(7)]
ours, peer = map(min, zip(*rounds, strict=True))
print(f"one release: {ours * 1e6:.1f} us; OpenDP: {peer * 1e6:.1f} us")
target("OpenDP's time / ours", peer / ours, least=5)

with (
    new_aggregator() as folder,
    server("-m", "dpfilter", "serve", folder.path),
    Participant(STUDY, folder.invite_file, folder.path.parent / "state") as me,
):
    # The whole process's time, so that the thread which combines the readings is counted.
    rounds = timeit.repeat(lambda: me.observe([412.3]), timer=time.process_time, number=100_000, repeat=7)
    observing = min(rounds) / 100_000
print(f"one observe: {observing * 1e6:.1f} us")
target("observe / one release", observing / ours, most=1)

imports = "dpfilter_sdk", "numpy, grpc", "dpfilter_sdk.transport.sender"
with tempfile.TemporaryDirectory() as cache:  # bytecode is cached for both sides, as after any install
    os.environ.update(PYTHONPYCACHEPREFIX=cache, PYTHONDONTWRITEBYTECODE="")
    rounds = [[import_seconds(modules) for modules in imports] for _ in range(41)][1:]  # the first compiles
ours, peer, whole = (1e3 * median(times) for times in zip(*rounds, strict=True))
print(f"import dpfilter_sdk: {ours:.0f} ms, {whole:.0f} with its transport; numpy and grpc: {peer:.0f} ms")
# A machine's speed drifts, so each import is compared with the peer's that ran next to it.
target("our import / theirs", median(a / b for a, b, _ in rounds), most=1.5)
target("with the transport, which the first Participant loads", median(c / b for _, b, c in rounds), most=1.5)
finish()
