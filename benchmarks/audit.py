"""An audit of lasting noise and of `increase`: a lower bound on epsilon, from the SDK's own releases.

Reports come from the SDK's mechanism and state folder, which is closed and opened again after every cycle.
A trial is one reading at two neighbouring places of the cycle, over all cycles. It holds either no change, or
the largest one-off change, habit or mix of both that the study claims to hide. Trials share no noise if the
SDK is right, so one device carries many; the test suite checks that its places and readings are independent.

The auditor scores each trial by its likelihood ratio, and picks a threshold on some of the trials. On the
rest, Clopper-Pearson bounds on the rates of hits and false alarms give epsilon >= log((hits - delta) / false
alarms), as in Jagielski, Ullman and Oprea (2020). An audit can refute a claim, and never prove one.

A register's audit passes a year of use through the SDK's combiner, with and without a change, and with the
same faults. The auditor knows both streams of values, so only the steps at which they differ are released.
"""

import argparse
import inspect
import math
import sqlite3
import tempfile
from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from common import finish, target
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.observing.combiners import combiners_for
from dpfilter_sdk.state import lasting_table
from dpfilter_sdk.state.outbox import Outbox
from dpfilter_sdk.study.calibration import epsilon_for

EPSILON, RHO, LASTING = 1.0, 1.0, 4.0
CYCLE, YEAR = 200, 35_040  # steps
USUAL = 7.3  # the reading without a change
CHANGES = {"one-off change": (1, 0), "habit": (0, 1), "both": (0.6, 0.8)}  # a / rho and h / lasting
MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None  # where a commit does not wait for a disk


class Finding(NamedTuple):
    epsilon: float  # the lower bound
    expected: float  # what an audit of this size finds of the ideal mechanism, at its mean counts
    true: float  # the ideal mechanism's epsilon for this change


def study_of(delta: float, readings: int, lasting: bool = True) -> Study:
    return Study.loads(
        f'format = 2\nname = "audit"\nperiod = 900\n[privacy]\nepsilon = {EPSILON}\ndelta = {delta}\n'
        f"[models.home]\nreadings = {[f'r{i}' for i in range(readings)]}\n"
        f"bounds = {[[0, 20]] * readings}\nrho = {RHO}\n"
        + (f"lasting = {LASTING}\nlasting_cycle = {CYCLE}\n" if lasting else "")
    )


def device_reports(study: Study, readings: Floats, forget: Collection[int]) -> Floats:
    """One device's reports, shaped like its readings: cycles, places, components.

    The lasting noise is wiped from its state before each cycle in `forget`, as a faulty SDK might do.
    """
    with tempfile.TemporaryDirectory(dir=MEMORY) as root:
        for cycle, rows in enumerate(readings):
            if cycle in forget:
                with closing(sqlite3.connect(Path(root, "state.db"))) as db:
                    db.executescript(f"DROP TABLE lasting; {lasting_table.SCHEMA}")
            mechanism = mechanism_for(study, "home")
            with closing(Outbox(Path(root), study.fingerprint(), readings.size)) as outbox:
                for place, reading in enumerate(rows.tolist()):
                    outbox.release(cycle * CYCLE + place, reading, mechanism)
        with closing(Outbox(Path(root), study.fingerprint(), readings.size)) as outbox:
            parcel = outbox.oldest(readings.size, 2**40)
    assert parcel
    return np.ldexp([report.values for report in parcel.reports], parcel.exponent).reshape(readings.shape)


def change(cycles: int, one_off: float, habit: float) -> Floats:
    """Over cycles and two places. Its signs are opposed, so that noise common to both would cancel."""
    sizes = np.full(cycles, habit * LASTING)
    sizes[cycles // 2] += one_off * RHO
    return np.outer(sizes, [1, -1]) / math.sqrt(2)


def lower_bound(hits: Floats, alarms: Floats, trials: int, delta: float, error: float) -> Floats:
    """Counts are out of `trials` each. The bound is wrong with a probability of at most `error`."""
    least_hits = np.nan_to_num(stats.beta.ppf(error / 2, hits, trials - hits + 1), nan=0.0)
    most_alarms = np.nan_to_num(stats.beta.isf(error / 2, alarms + 1, trials - alarms), nan=1.0)
    return np.asarray(np.log(np.maximum((least_hits - delta) / most_alarms, 1.0)))


def best_threshold(apart: float, trials: int, delta: float, error: float) -> tuple[float, float]:
    """For standard normal scores that a change moves by `apart`: the threshold, and the bound to expect."""
    thresholds = np.linspace(0, 6, 241)
    hits, alarms = (trials * stats.norm.sf(thresholds - mean) for mean in (apart, 0))
    bounds = lower_bound(hits, alarms, trials, delta, error)
    return float(thresholds[bounds.argmax()]), float(bounds.max())


def pilot_size(trials: int) -> int:
    """How many trials go to choosing the threshold: 500 of 5,000."""
    return min(math.isqrt(50 * trials), trials // 2)


def epsilon_found(without: Floats, within: Floats, delta: float, error: float) -> float:
    """From the scores of trials without and with a change. It is not told how the noise was made."""
    pilot = pilot_size(len(without))
    trials = len(without) - pilot
    centre, spread = without[:pilot].mean(), without[:pilot].std()
    threshold, _ = best_threshold((within[:pilot].mean() - centre) / spread, trials, delta, error)
    hits, alarms = (np.sum(each[pilot:] > centre + spread * threshold) for each in (within, without))
    return float(lower_bound(np.asarray(hits), np.asarray(alarms), trials, delta, error))


def audit(
    study: Study, devices: int, cycles: int, error: float, forget: Collection[int] = ()
) -> dict[str, Finding]:
    """Test the claim of a study with lasting noise on devices that run `study`, whether it has any or not."""
    changes = np.array([change(cycles, *sizes) for sizes in [(0, 0), *CHANGES.values()]])
    width = len(study.readings())
    # Axes: trial, cycle, place in the pair. The changes take turns, over readings and over pairs.
    turns = (np.arange(CYCLE // 2)[:, None] + np.arange(width)).ravel() % len(changes)
    readings = (USUAL + changes[turns]).reshape(CYCLE // 2, width, cycles, 2).transpose(2, 0, 3, 1)
    reports = [device_reports(study, readings.reshape(cycles, CYCLE, width), forget) for _ in range(devices)]
    trials = np.reshape(reports, (devices, *readings.shape)).transpose(0, 2, 4, 1, 3).reshape(-1, cycles, 2)
    turns = np.tile(turns, devices)

    covariance = study.multiplier**2 * (RHO**2 * np.eye(cycles) + LASTING**2)
    findings = {}
    for turn, name in enumerate(CHANGES, 1):
        weights = np.linalg.solve(covariance, changes[turn])  # the log of the likelihood ratio is linear
        scores = np.tensordot(trials, weights)
        without, within = scores[turns == 0], scores[turns == turn]
        apart = math.sqrt(np.sum(weights * changes[turn]))
        findings[name] = Finding(
            epsilon_found(without, within, study.delta, error),
            best_threshold(apart, len(without) - pilot_size(len(without)), study.delta, error)[1],
            epsilon_for(1 / apart, study.delta),
        )
    return findings


class Register(NamedTuple):
    """A meter that is read once a step. The shares are of its readings."""

    modulus: float | None = None
    zeros: float = 0.0
    stale: float = 0.0
    resets: float = 0.0
    gaps: float = 0.0


REGISTERS = {  # the change that each is audited for, and the meter
    "wraps": ("one-off change", Register(modulus=65.536)),
    "wraps and gaps": ("one-off change", Register(modulus=65.536, gaps=0.05)),
    "wraps and stray zeros": ("one-off change", Register(modulus=65.536, zeros=0.01)),
    "stray zeros and stale values": ("one-off change", Register(zeros=0.01, stale=0.01)),
    "resets": ("one-off change", Register(resets=0.001)),
    "gaps": ("habit", Register(gaps=0.05)),
}


def step_values(study: Study, meter: Register, use: Floats, seed: int) -> Floats:
    """What the SDK makes of a meter's readings. The seed decides when its faults come."""
    zeros, stale, resets, gaps = np.random.default_rng(seed).random((4, len(use))) < np.c_[list(meter[1:])]
    level = use.cumsum() + 3.0
    level -= np.maximum.accumulate(np.where(resets, level, 0))
    level = np.where(zeros, 0, np.where(stale, np.roll(level, 2), level)) % (meter.modulus or math.inf)
    # So that the audit also runs on a release that knows no modulus.
    options = [meter.modulus] if "modulus" in inspect.signature(combiners_for).parameters else []
    (combiner,) = combiners_for(study, "home", "increase", *options)
    values = np.full(len(use), np.nan)
    for step in np.flatnonzero(~gaps).tolist():
        combiner.add(step, float(level[step]))
        values[step] = combiner.take()
    return values.clip(0, 20)


def audit_register(
    delta: float, kind: str, meter: Register, trials: int, error: float
) -> tuple[float, float]:
    """The epsilon that the audit finds, and the exact one for its two streams."""
    study, rng = study_of(delta, 1, lasting=kind == "habit"), np.random.default_rng(0)
    steps, extra = np.arange(YEAR), np.zeros(YEAR)
    extra[slice(5, None, CYCLE) if kind == "habit" else 5] = LASTING if kind == "habit" else RHO
    use = rng.exponential(0.4, YEAR)
    streams = np.array([step_values(study, meter, each, seed=1) for each in (use, use + extra)])
    assert (np.isnan(streams[0]) == np.isnan(streams[1])).all(), "presence depends on the use"
    apart = np.nan_to_num(streams[1] - streams[0])
    differ = np.abs(apart) > 1e-6
    if kind == "habit":  # the other reports at those places tell of their lasting noise
        differ = np.isin(steps % CYCLE, steps[differ] % CYCLE) & ~np.isnan(streams[0])
    steps, streams, apart = steps[differ], streams[:, differ], apart[differ]
    same_place = steps[:, None] % CYCLE == steps % CYCLE
    covariance = RHO**2 * np.eye(len(steps)) + (kind == "habit") * LASTING**2 * same_place
    weights = np.linalg.solve(study.multiplier**2 * covariance, apart)
    mechanism = mechanism_for(study, "home")

    def score(values: list[float]) -> float:
        memories: dict[int | None, bytes] = {}
        reports = []
        for step, value in zip(steps.tolist(), values, strict=True):
            place = mechanism.place(step)
            (report,), memories[place] = mechanism.release(step, [value], memories.get(place, b""), step)
            reports.append(report.values[0])
        return float(weights @ np.ldexp(reports, mechanism.exponent))

    without, within = (np.array([score(each) for _ in range(trials)]) for each in streams.tolist())
    return epsilon_found(without, within, delta, error), epsilon_for((weights @ apart) ** -0.5, delta)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--releases", type=int, default=200_000, help="for each audit")
    cycles, readings, error = 20, 4, 1e-3
    devices = max(1, parser.parse_args().releases // (cycles * CYCLE))
    print(
        f"Each audit: {devices * cycles * CYCLE:,} releases of {readings} readings by {devices} devices, "
        f"over {cycles} cycles with a restart after each. The stated epsilon is {EPSILON:g}. "
        f"Each lower bound holds with a confidence of {1 - error:.1%}."
    )
    # At a large delta the worst outcomes are common, so the audit comes close. At 1e-5 it sees gross faults.
    for delta, fault, forget in (0.1, "one restart", [cycles // 2]), (1e-5, "each restart", range(1, cycles)):
        study = study_of(delta, readings)
        for name, found in audit(study, devices, cycles, error).items():
            beside = f"exactly {found.true:.3f}, of which this audit should find {found.expected:.2f}"
            target(f"delta {delta:g}, {name} ({beside})", found.epsilon, most=EPSILON)
        off = audit(study_of(delta, readings, lasting=False), devices, cycles, error)
        target(f"delta {delta:g}, habit, lasting noise off", off["habit"].epsilon, least=EPSILON)
        redrawn = audit(study, devices, cycles, error, forget)
        target(f"delta {delta:g}, habit, redrawn at {fault}", redrawn["habit"].epsilon, least=EPSILON)
    for name, (kind, meter) in REGISTERS.items():
        found, exact = audit_register(0.1, kind, meter, devices * 100, error)
        target(f"delta 0.1, increase with {name}, {kind} (exactly {exact:.2f})", found, most=EPSILON)
    found, exact = audit_register(0.1, "habit", Register(zeros=0.01), devices * 100, error)
    print(f"Not covered: a habit, with stray zeros. Found {found:.2f}, exactly {exact:.2f}.")
    finish()


if __name__ == "__main__":
    main()
