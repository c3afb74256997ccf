"""Proving a meter's reading beside OpenDP's release, and each server's time to verify a step on one core."""

import os
import time
import timeit

import opendp.prelude as dp

from common import finish, target
from dpfilter.proofs.verification import unshard, verify_init
from dpfilter_sdk.proofs.prio3 import LEADER, NONCE_SIZE, Prio3Sum
from dpfilter_sdk.proofs.xof import SEED_SIZE

PRIO3 = Prio3Sum(40 * 2**22, os.urandom(64))  # bounds of -20 to 20, on the grid for rho 1 and 1e7 steps
KEY, MEASUREMENT = os.urandom(SEED_SIZE), 85_563_802
FLEETS = 10_000, 100_000


def prove() -> tuple[bytes, bytes, bytes]:
    nonce, seed = os.urandom(NONCE_SIZE), os.urandom(SEED_SIZE)
    return nonce, seed, PRIO3.shard(MEASUREMENT, nonce, [seed])


def step_seconds(reports: list[tuple[bytes, bytes, bytes]]) -> tuple[float, float]:
    """The CPU time of the leader and of the helper."""
    nonces, seeds, shares = zip(*reports, strict=True)
    began = time.process_time()
    pending = verify_init(PRIO3, KEY, LEADER, nonces, shares)
    request = pending.verifier_shares
    asked = time.process_time()
    helper = verify_init(PRIO3, KEY, 1, nonces, seeds).decide([request])
    answer = helper.aggregate()
    answered = time.process_time()
    total = unshard([pending.confirm(helper.accepted).aggregate(), answer])
    assert total == MEASUREMENT * len(reports)
    return asked - began + time.process_time() - answered, answered - asked


dp.enable_features("contrib")
theirs = dp.m.make_gaussian(dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float), 3.73)
calls = (prove, lambda: theirs(0.4))
rounds = [
    [timeit.timeit(call, timer=time.process_time, number=1000) / 1000 for call in calls] for _ in range(7)
]
ours, peer = map(min, zip(*rounds, strict=True))
print(f"one proof of {PRIO3.circuit.bits} bits: {ours * 1e6:.0f} us; OpenDP's release: {peer * 1e6:.0f} us")
target("our time / OpenDP's", ours / peer, most=10)
target("bytes from a device, with the nonce", NONCE_SIZE + len(prove()[2]), most=1000)

reports = [prove() for _ in range(max(FLEETS))]
rounds = [[step_seconds(reports[:fleet]) for fleet in FLEETS] for _ in range(3)]
for server, name in enumerate(("leader", "helper")):
    few, many = (min(times[server] for times in fleet) for fleet in zip(*rounds, strict=True))
    target(f"reports that the {name} verifies in a second", max(FLEETS) / many, least=10_000)
    target(f"the {name}'s time for ten times the fleet", many / few, most=12)
finish()
