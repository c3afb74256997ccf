"""The fleet filter beside simdkalman's, and its growth from 100,000 to a million participants.

Times are CPU time for one update (one participant, one step), the best of several rounds. Whatever is
compared takes turns within each round, so that both sides meet the same machine. simdkalman has no shared
state, so it runs the traffic model on the reports of both studies.
"""

import multiprocessing
import os
import resource
import sys
import time
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import simdkalman

from common import finish, target
from dpfilter import FleetFilter
from dpfilter.kinds.selftuning.study_text import study_text
from dpfilter_sdk import Study

STUDIES = Path(__file__).parent.parent / "examples" / "studies"
LOSS = 0.1
ROUNDS = 5


def reports(study, cars, rng):
    """Noisy positions of cars that follow the study, a step at a time."""
    model, shared = study.models["car"], study.shared
    x = rng.multivariate_normal(model.x0, model.P0, cars).T
    c = shared.x0 if shared else np.zeros(0)
    while True:
        w = rng.standard_normal((model.B.shape[1], cars))
        noisy = (model.C @ x + model.D @ w).T + model.H @ c + study.sigma() * rng.standard_normal((cars, 1))
        noisy[rng.random(cars) < LOSS] = np.nan
        yield noisy
        x = model.A @ x + model.B @ w
        if shared:
            c = shared.A @ c + shared.B @ rng.standard_normal(shared.B.shape[1])


def ours(study, table):
    """Seconds for an update, and the last estimate of the mean speed."""
    start = time.process_time()
    fleet = FleetFilter(study)
    for noisy in table:
        estimate = fleet.step(noisy)
    return (time.process_time() - start) / table.size, estimate.value[0]


def theirs(study, table):
    model = study.models["car"]
    noise = model.D @ model.D.T + study.sigma() ** 2
    peer = simdkalman.KalmanFilter(model.A, model.B @ model.B.T, model.C, noise)
    data = np.ascontiguousarray(table[:, :, 0].T)
    start = time.process_time()
    result = peer.compute(data, 0, model.x0, model.P0, smoothed=False, filtered=True, observations=False)
    return (time.process_time() - start) / table.size, result.filtered.states.mean[:, -1, 1].mean()


def large(name, cars):
    """Seconds for a step of a fleet that has all joined, and this process's peak memory in GB."""
    study = Study.load(STUDIES / f"{name}.toml")
    fleet, times = FleetFilter(study), []
    for _, noisy in zip(range(24), reports(study, cars, np.random.default_rng(0)), strict=False):
        start = time.process_time()
        fleet.step(noisy)
        times.append(time.process_time() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return float(np.median(times[8:])), peak / 1e9


def bare(groups=0):
    """A study without matrices, with the usual two cycles."""
    model = {"readings": ["load"], "bounds": [[-20, 20]], "rho": 1}
    estimate = {"groups": [f"group {number}" for number in range(groups)]} if groups else {}
    top = {"name": "bare", "period": 900, "privacy": {"epsilon": 1, "delta": 1e-5}}
    return Study.loads(study_text(top | {"estimate": estimate, "models": {"home": model}}))


def self_tuning(homes, groups=0, steps=24):
    """Seconds for a step, once all have joined their groups, and how much the filter's state grew."""
    study, rng = bare(groups), np.random.default_rng(0)
    fleet, times, sizes = FleetFilter(study), [], []
    for step in range(steps):
        noisy = np.sin(step / 15) + study.sigma() * rng.standard_normal(homes)
        noisy[rng.random(homes) < LOSS * bool(step)] = np.nan
        places = rng.integers(groups, size=homes) if groups and not step else None
        start = time.process_time()
        fleet.step(noisy, groups=places)
        times.append(time.process_time() - start)
        if step in (8, steps - 1):
            sizes.append(sum(array.nbytes for array in fleet.state().values()))
    return float(np.median(times[8:])), sizes[1] / sizes[0]


def self_tuning_targets(peer_once, traffic):
    """`peer_once` times an update of simdkalman, and `traffic` is our time for a step of a million cars."""
    rounds = [(peer_once()[0], *(self_tuning(1_000_000, n)[0] for n in (0, 1000))) for _ in range(ROUNDS)]
    peer, alone, grouped = np.min(rounds, axis=0)
    print(
        f"self-tuning, a million reports: {alone * 1e3:.1f} ms a step; in 1,000 groups {grouped * 1e3:.1f} ms"
    )
    target("self-tuning, times as fast as simdkalman", peer * 1e6 / alone, least=40)
    target("in 1,000 groups, times as fast as simdkalman", peer * 1e6 / grouped, least=10)
    target("1,000 groups, times a million cars of traffic", grouped / traffic, most=2)
    rounds = [[self_tuning(100_000, n)[0] for n in (0, 1000, 10_000)] for _ in range(ROUNDS)]
    none, some, many = np.min(rounds, axis=0)
    target("the part of 10,000 groups, times that of 1,000", (many - none) / (some - none), most=10)
    seconds, growth = self_tuning(1000, steps=5000)
    print(f"self-tuning, a small fleet: {seconds * 1e3:.2f} ms a step")
    target("its state after 5,000 steps, times that after 8", growth, most=1.01)


def main():
    million = {}
    traffic = Study.load(STUDIES / "traffic.toml")
    for name, least in (("traffic", 15), ("highway", 1)):
        study = Study.load(STUDIES / f"{name}.toml")
        stream = reports(study, 10_000, np.random.default_rng(0))
        table = np.array([next(stream) for _ in range(200)])
        rounds = [(ours(study, table), theirs(traffic, table)) for _ in range(ROUNDS)]
        (mine, speed), (peer, peer_speed) = np.min(rounds, axis=0)
        if name == "traffic" and abs(speed - peer_speed) > 1e-6:
            sys.exit(f"the two filters disagree: {speed} and {peer_speed} m/s")
        print(f"{name}, 10,000 cars: {mine * 1e9:.0f} ns an update, simdkalman {peer * 1e9:.0f} ns")
        target(f"{name}, times as fast as simdkalman", peer / mine, least=least)
    for name in ("traffic", "highway"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            (small, _), (big, memory) = (pool.apply(large, (name, cars)) for cars in (100_000, 1_000_000))
        print(f"{name}, a million cars: {big * 1e3:.0f} ms a step")
        target(f"{name}, times that of 100,000", big / small, most=12)
        target(f"{name}, GB", memory, most=2)
        million[name] = big
    self_tuning_targets(partial(theirs, traffic, table), million["traffic"])
    finish()


if __name__ == "__main__":
    main()
