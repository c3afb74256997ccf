"""Proving a meter's reading beside OpenDP's release, and each server's CPU for a step beside the echo server.

`proofs.py [FLEET]` compares that fleet with a tenth of it. The helper is a real process, over gRPC and TLS.
"""

import asyncio
import os
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import opendp.prelude as dp
import psutil

import ingest
from common import HERE, cpu_seconds, finish, server, target
from dpfilter.server.helper.daemon import HelperFolder
from dpfilter.server.helper.link import Link
from dpfilter.server.helper.lists import Lists
from dpfilter.server.helper.proved import LeaderShares
from dpfilter.server.helper.store import handle_of
from dpfilter.text.study_edits import with_helper
from dpfilter_sdk import Study
from dpfilter_sdk.mechanisms import mechanism_for, sealed_key
from dpfilter_sdk.mechanisms.proved import ProofTerms
from dpfilter_sdk.study.fixed_point import fixed_point

FLEET, ROUNDS = int(sys.argv[1]) if sys.argv[1:] else 50_000, 3
MODEL, READING = "home", 0.5


def device(study: Study) -> None:
    dp.enable_features("contrib")
    theirs = dp.m.make_gaussian(dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float), 3.73)
    prove = partial(mechanism_for(study, MODEL, None, os.urandom(32)).release, 0, [READING], b"", 0)
    calls = prove, partial(theirs, READING)
    rounds = [[timeit.timeit(call, timer=time.process_time, number=500) for call in calls] for _ in range(7)]
    ours, peer = np.min(rounds, axis=0) / 500
    print(f"one proof: {ours * 1e6:.0f} us; OpenDP's release: {peer * 1e6:.0f} us")
    target("our time / OpenDP's", ours / peer, most=10)
    target("bytes in a report", len(prove()[0][0].proof), most=1000)


async def servers(study: Study, token: str, helper: psutil.Process) -> np.ndarray:
    """The least CPU seconds for a step: the aggregator's and the helper's, for each of the two fleets."""
    keys, terms = [os.urandom(32) for _ in range(FLEET)], ProofTerms(study, MODEL)
    sealed = [sealed_key(study, MODEL, key) for key in keys]
    devices = [mechanism_for(study, MODEL, None, key) for key in keys]
    handles = b"".join(map(handle_of, sealed))

    async def seconds(link: Link, step: int, size: int) -> tuple[float, float]:
        made = b"".join([each.release(step, [READING], b"", 0)[0][0].proof for each in devices[:size]])
        proofs, lists = np.frombuffer(made, np.uint8).reshape(size, -1), Lists(np.array([size]))
        began = time.process_time(), cpu_seconds(helper)
        shares = LeaderShares(terms, await link.verification_key(MODEL), proofs)
        ask = partial(link.verify, MODEL, step, handles[: 16 * size], lists, shares.queries)
        answer = await link.registering(MODEL, sealed, ask)
        theirs = np.array([answer.words], np.uint64)
        total = shares.open(lists, np.ones(size, bool), np.zeros((1, 1), np.int64), theirs).item()
        spent = time.process_time() - began[0], cpu_seconds(helper) - began[1]
        assert (
            not answer.excluded
            and abs(total * 2.0 ** fixed_point(study, MODEL).exponent - size * READING) < 40
        )
        return spent

    link = Link(lambda: study, token)
    try:  # the first round also opens the keys
        sizes = [*[FLEET // 10] * 10, FLEET] * ROUNDS  # equal times, since the machine's speed varies
        found = [await seconds(link, step, size) for step, size in enumerate(sizes)]
    finally:
        await link.close()
    rounds = np.reshape(found, (ROUNDS, 11, 2))
    return np.transpose([rounds[:, :10].mean(axis=1).min(axis=0), rounds[:, 10].min(axis=0)])


with tempfile.TemporaryDirectory() as root:
    folder = HelperFolder(Path(root, "helper"))
    meters = with_helper(
        Study.load(HERE.parent / "examples/studies/meters.toml"), folder.create("127.0.0.1:0")
    )
    folder.study_file.write_text(meters.text)
    device(meters)
    with server("-m", "dpfilter", "helper", "serve", folder.path) as process:
        spent = asyncio.run(servers(meters, folder.token_file.read_text().strip(), process))
# By its CPU, the echo server's rate is at least the one that the generator reaches.
echo = 1e6 / ingest.measure([ingest.__file__], 1)[1]
print(f"echo: {echo:,.0f} messages for each second of CPU")
for name, (few, many) in zip(("aggregator", "helper"), spent, strict=True):
    print(f"{name}: {FLEET / many:,.0f} reports for each second of CPU")
    target(f"the {name}'s reports / echo", FLEET / many / echo, least=1)
    target(f"the {name}'s time for ten times the fleet", many / few, most=12)
finish()
