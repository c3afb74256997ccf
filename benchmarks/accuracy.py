"""The self-tuning filter on real fleets, from a cold start, beside two simple estimators.

The data sets are public but not shipped. The docs credit each; $DPFILTER_DATA is their folder.
The truth is the mean of the clipped readings. The "tuned average" is the exponential moving average of the
noisy means whose weight is best on that truth, which no operator could know.
"""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import moments_calendar
import moments_shifts
import moments_silent
from common import HERE, finish, target
from dpfilter import replay
from dpfilter.kinds.fleet.noise import LastingDraws, local_reports
from dpfilter.kinds.selftuning.study_text import study_text
from dpfilter.results.estimate import Z95
from dpfilter.simulation.exposure import exposure
from dpfilter.tables import read_readings
from dpfilter.tables.lists import read_groups
from dpfilter_sdk import Study
from dpfilter_sdk.study.calibration import epsilon_for

DATA = Path(os.environ.get("DPFILTER_DATA", HERE.parent.parent / "shared" / "data"))


@dataclass(frozen=True)
class Fleet:
    name: str
    files: tuple[str, ...]
    period: int
    bounds: tuple[float, float]
    rho: float
    skip: int
    most: float  # the target for the RMSE

    def study(self, **model):
        keys = {"readings": ["reading"], "bounds": [self.bounds], "rho": self.rho, **model}
        top = {"name": self.name, "period": self.period, "privacy": {"epsilon": 1, "delta": 1e-5}}
        return Study.loads(study_text(top | {"estimate": {}, "models": {"device": keys}}))

    @cached_property
    def table(self):
        return read_readings([DATA / file for file in self.files], period=self.period)

    def replays(self, seeds, *, groups=None, study=None, **options):
        if groups:
            named = read_groups(DATA / groups)
            options["groups"] = {str(place): named[who] for place, who in enumerate(self.table.ids)}
        study, values = study or self.study(), self.table.values.clip(*self.bounds)
        return replayed(study, lambda _: values, seeds, skip=self.skip, **options)


def replayed(study, values_for, seeds, **options):
    """A replay for each seed, on all cores."""
    with ProcessPoolExecutor() as pool:
        runs = [pool.submit(replay, study, values_for(seed), seed=seed, **options) for seed in range(seeds)]
        return [run.result() for run in runs]


METERS = Fleet("meters", ("meters-week1.csv", "meters-week2.csv"), 900, (-20, 20), 1, 672, 0.0546)
ROADS = Fleet("road-speeds", ("road-speeds.csv.gz",), 300, (0, 80), 10, 288, 1.228)
SOLAR = Fleet("solar", ("solar.csv.gz",), 3600, (0, 1000), 150, 48, 58.1)
AIR = Fleet("air-beijing", ("air-beijing.csv.gz",), 3600, (0, 1000), 39, 48, 24.7)
COUNTIES = Fleet("counties", ("counties.csv.gz",), 86_400, (-1000, 20_000), 15, 14, 2.14)
UNSEEN = {  # files of the Numenta Anomaly Benchmark, and their periods
    "Twitter_volume_GOOG.csv": 300,
    "ec2_cpu_utilization_825cc2.csv": 300,
    "exchange-3_cpm_results.csv": 3600,
    "machine_temperature_system_failure.csv": 300,
}


def mean(results, name):
    return float(np.mean([getattr(result, name) for result in results]))


def tuned_average(fleet, heard, truth, seeds):
    noise = np.random.default_rng(0).standard_normal((seeds, len(truth)))
    means = pd.DataFrame((truth + noise * fleet.study().sigma() / np.sqrt(np.maximum(heard, 1))).T)
    errors = (means.ewm(alpha=weight).mean().sub(truth, axis=0) for weight in np.geomspace(0.01, 1, 60))
    return min(np.sqrt(np.nanmean(error[fleet.skip :] ** 2)) for error in errors)


def coverage_by_quarter(results):
    """In the quarter of steps with the lowest truth, and in that with the highest."""
    skip = results[0].skip
    truth = results[0].truth[skip:, 0]
    inside = np.array([(abs(r.value - r.truth) <= Z95 * r.std)[skip:, 0] for r in results])
    low, high = np.nanquantile(truth, [0.25, 0.75])
    return inside[:, truth <= low].mean(), inside[:, truth >= high].mean()


def check(name, results, most=None, band=(0.90, 0.99)):
    if most:
        target(f"{name}, RMSE", mean(results, "rmse"), most=most)
    else:
        print(f"{name}, RMSE: {mean(results, 'rmse'):.4g}")
    target(f"{name}, coverage", mean(results, "coverage"), least=band[0], most=band[1])


def fleets(seeds):
    rows = ["fleet         plain mean  tuned average  dpfilter  in the band  quietest  busiest"]
    for fleet in (METERS, ROADS, SOLAR, AIR, COUNTIES):
        results = fleet.replays(seeds)
        check(fleet.name, results, fleet.most, (0.92, 0.99))
        quietest, busiest = coverage_by_quarter(results)
        target(f"{fleet.name}, coverage in its worse quarter", min(quietest, busiest), least=0.88)
        plain = mean([result.plain for result in results], "rmse")
        heard = np.isfinite(fleet.table.values[:, :, 0]).sum(axis=1)
        tuned = tuned_average(fleet, heard, results[0].truth[:, 0], seeds)
        rows.append(
            f"{fleet.name:<12}{plain:>12.3g}{tuned:>15.3g}"
            f"{mean(results, 'rmse'):>10.3g}"
            f"{mean(results, 'coverage'):>13.0%}{quietest:>10.0%}{busiest:>9.0%}"
        )
    print("\n".join(["", *rows, ""]))


def unseen(seeds):
    """Series that played no part in choosing the filter's defaults. Each is read by 100 devices alike."""
    for file, period in UNSEEN.items():
        if not (DATA / file).exists():
            print(f"{file}: skipped, since it is not in $DPFILTER_DATA")
            continue
        series = pd.read_csv(DATA / file)["value"].to_numpy(float)[:1500]
        # At this rho, the noise of the plain mean is about as large as the series' own swing.
        fleet = Fleet(file, (), period, (0, 10 * float(series.max())), 2.5 * float(series.std()), 48, np.inf)
        values = np.repeat(series[:, None], 100, axis=1)
        results = replayed(fleet.study(), lambda _, values=values: values, seeds, skip=fleet.skip)
        ratio = mean(results, "rmse") / tuned_average(fleet, 100, series, seeds)
        print(f"{file}: {ratio:.2f} of the tuned average's RMSE, coverage {mean(results, 'coverage'):.1%}")


def losses(seeds):
    check("meters, masked", METERS.replays(seeds, mechanism="masked"), 0.0105, (0.92, 0.99))
    for mechanism in ("input", "masked"):
        check(f"meters, {mechanism}, 20% lost", METERS.replays(seeds, mechanism=mechanism, loss=0.2))


def other_times(seeds):
    check("meters, a day ahead", METERS.replays(seeds, ahead=96), 0.072)
    check(
        "road-speeds, 12 steps later", ROADS.replays(seeds, lag=12), 0.8 * mean(ROADS.replays(seeds), "rmse")
    )


def groups(seeds):
    for fleet, most, band in ((METERS, 0.114, (0.92, 0.99)), (COUNTIES, None, (0.90, 1))):
        scores = [result.groups for result in fleet.replays(seeds, groups=f"{fleet.name}-groups.csv")]
        plain = mean([each.plain for each in scores], "rmse")
        print(f"{fleet.name}, each group's plain mean, RMSE: {plain:.4g}")
        check(f"{fleet.name}, groups", [each.overall for each in scores], most or plain, band)
        worst = min(mean([each.each[name] for each in scores], "coverage") for name in scores[0].each)
        target(f"{fleet.name}, coverage in the worst group", worst, least=0.88 if most else 0.8)


def overloads(seeds):
    """Each of the meters' groups in turn uses 1 kWh a home more for 8 steps, in the second week."""
    named, values = read_groups(DATA / "meters-groups.csv"), METERS.table.values[:, :, 0]
    names, member = np.unique([named[who] for who in METERS.table.ids], return_inverse=True)
    groups, runs = {str(place): names[at] for place, at in enumerate(member)}, []
    for seed in range(min(seeds, 3)):
        since = np.arange(len(values))[:, None] - (700 + seed + 50 * np.arange(len(names)))
        readings = (values + ((since >= 0) & (since < 8))[:, member]).clip(*METERS.bounds)
        truth = np.column_stack([readings[:, member == at].mean(axis=1) for at in range(len(names))])
        estimates = replay(METERS.study(), readings, groups=groups, seed=seed).estimates
        rows = ([each.groups[name] for name in names] for each in estimates)
        found = np.array([[(x.value, x.std, x.plain, x.plain_std) for x in row] for row in rows])[..., 0]
        runs.append(np.dstack([found, truth, since])[METERS.skip :])
    value, std, plain, plain_std, truth, since = np.concatenate(runs).reshape(-1, 6).T
    for when, at, most, least in (
        ("in quiet times", (since < 0) | (since >= 24), 0.115, 0.92),
        ("in an overload", (since >= 0) & (since < 8), 0.68, 0.55),
        ("in its second hour", (since >= 4) & (since < 8), 0.52, 0.75),
    ):
        for name, error, reach in ("filtered", value - truth, std), ("plain", plain - truth, plain_std):
            rmse, coverage = np.sqrt(np.mean(error[at] ** 2)), np.mean(abs(error[at]) <= Z95 * reach[at])
            target(f"a group {when}, {name}, RMSE", rmse, most=most if name == "filtered" else 0.65)
            target(f"a group {when}, {name}, coverage", coverage, least=least if name == "filtered" else 0.92)


def lasting(seeds):
    study = METERS.study(lasting=1, lasting_cycle=96)
    for loss in (0, 0.2):
        check(
            f"meters, lasting noise, {loss:.0%} lost",
            METERS.replays(2 * seeds, study=study, loss=loss),
            0.085,
        )


def recovered(study, values, seeds):
    """For each seed, how well a home's mean and its routine are recovered. This needs no filter."""
    found = []
    for rng in map(np.random.default_rng, range(seeds)):
        draws = LastingDraws(study, rng).at("device", *map(np.arange, values.shape[:2]))
        found += exposure(study, "device", values, local_reports(study, "device", values, rng, draws))
    return [each.mean for each in found], [each.routine for each in found]


def revealed(seeds):
    for model in ({}, {"lasting": 1, "lasting_cycle": 96}):
        for weeks in (1, 2):
            name = f"meters, {'with' if model else 'no'} lasting noise, {weeks} of 2 weeks"
            means, routines = recovered(METERS.study(**model), METERS.table.values[-672 * weeks :], 2 * seeds)
            for trait, found in (("mean", means), ("routine", routines)):
                correlation, error = mean(found, "correlation"), mean(found, "error")
                print(f"{name}, a home's {trait}: correlation {correlation:.3f}, RMSE {error:.3f}")
    worst = max(each.correlation for each in routines)
    target("meters, lasting noise, the routine's correlation in the worst seed", worst, most=0.25)


def choices(seeds):
    """The tables of docs/guides/choosing.md."""
    values, few = METERS.table.values, max(seeds // 3, 1)
    week = values[METERS.skip :, :, 0]
    for size in np.quantile(np.linalg.norm(week - week.min(axis=0), axis=0), [0.5, 0.9]):
        epsilon = epsilon_for(METERS.study().sigma() / size, 1e-5)
        print(f"a week away, median and then 90th percentile: size {size:.3g}, epsilon {epsilon:.3g}")

    def errors(study, homes):
        mechanisms = ["input"] + ["masked"] * (not study.models["device"].lasting)
        for mechanism in mechanisms:
            runs = replayed(study, homes, few, skip=METERS.skip, mechanism=mechanism)
            swing = np.mean([run.truth[METERS.skip :].std() for run in runs])
            yield f"{mechanism} {mean(runs, 'rmse'):.3f} ({mean(runs, 'coverage'):.0%}; swing {swing:.3f})"

    habits = [{"lasting": size, "lasting_cycle": cycle} for size, cycle in ((0.25, 1), (1, 96), (2.5, 96))]
    for model in [{"rho": rho} for rho in (1, 4, 12, 28)] + habits:
        study = METERS.study(**model)
        traits = [f"{mean(found, 'correlation'):.2f}" for found in recovered(study, values, 2 * seeds)]
        print(model, *errors(study, lambda _: values), "mean and routine", *traits, flush=True)
    for count in (10, 30, 100):
        some = [np.random.default_rng(seed).permutation(values.shape[1])[:count] for seed in range(few)]
        print(
            count, "homes", *errors(METERS.study(), lambda seed, some=some: values[:, some[seed]]), flush=True
        )


def moments(seeds):
    """Made-up fleets at the moments that an average over all steps hides."""
    for cases in (moments_shifts, moments_silent, moments_calendar):
        cases.report(min(seeds, 3))


def speed(_):
    start = time.process_time()
    replay(METERS.study(), [DATA / file for file in METERS.files])
    target("seconds to replay the meters' two weeks", time.process_time() - start, most=20)


PARTS = {
    part.__name__: part
    for part in (
        fleets,
        unseen,
        losses,
        other_times,
        groups,
        overloads,
        lasting,
        revealed,
        choices,
        moments,
        speed,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=PARTS)
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    if not DATA.is_dir():
        print("The real fleets are skipped: $DPFILTER_DATA names no folder with the data sets.")
    for name in args.part or PARTS:
        if DATA.is_dir() or name == "moments":
            PARTS[name](args.seeds)
    finish()
