"""Real meters through both real servers, with a tenth of them faulty: `python -m faults.meters`."""

import argparse
import json
from contextlib import contextmanager
from itertools import cycle
from unittest import mock

import numpy as np

from dpfilter.cli import live
from dpfilter.simulation import replay
from dpfilter.tables import Columns, read_readings
from dpfilter_sdk import Study
from dpfilter_sdk.mechanisms.report import Report
from rigs.masked import FAULTS
from support import real_data

STUDY = """
format = 2
name = "meters"
period = 900
[privacy]
epsilon = 1.0
delta = 1e-5
[models.home]
readings = ["energy"]
bounds = [[-20, 20]]
rho = 1.0
"""
FAULTY = slice(None, None, 10)


def spoil(participant, study, fault):
    key = participant._outbox.mask_key

    def release(step, reading, memory, free_since):
        return [Report(step, (), proof=fault(study, key, step, reading, "home"))], memory

    participant._mechanism.release = release


def run(readings, skip):
    """The scores are against the mean of the honest meters."""
    study, rejected, deployed = Study.loads(STUDY), {}, live.deployed

    @contextmanager
    def with_faults(*args, **settings):
        with deployed(*args, **settings) as made:
            for participant, fault in zip(made.fleet[FAULTY], cycle(FAULTS.values())):
                spoil(participant, made.daemon.study, fault)
            yield made
            places = {each.status.participant: place for place, each in enumerate(made.fleet)}
            rejected.update({places[each.id]: each.reports for each in made.daemon.rejections.latest()})

    with mock.patch.object(live, "deployed", with_faults):
        found = replay(study, readings, mechanism="masked", live=live.run_live)
    sent = np.isfinite(readings).sum(axis=(0, 2))
    faulty = {place: sent[place] for place in range(len(sent))[FAULTY] if sent[place]}
    assert rejected == faulty, "an honest report was rejected, or a faulty one was not"

    silent = readings.copy()
    silent[:, FAULTY] = np.nan
    peers = [replay(study, silent, mechanism="masked", skip=skip, seed=seed) for seed in range(5)]
    error, std = (found.value - peers[0].truth)[skip:], found.std[skip:]
    rmse, silent_rmse = np.sqrt(np.mean(error**2)), np.mean([each.rmse for each in peers])
    assert rmse < (1 + 4 / np.sqrt(len(error))) * silent_rmse, "the faulty meters did more harm than silence"
    return {
        "faulty meters": len(faulty),
        "rejected": sum(rejected.values()),
        "reports": found.reports,
        "rmse": rmse,
        "coverage": np.mean(np.abs(error) < 1.96 * std),
        "rmse if silent": silent_rmse,
        "coverage if silent": np.mean([each.coverage for each in peers]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=672)
    steps = parser.parse_args().steps
    table = read_readings(real_data("meters-week2.csv"), period=900, names=["energy"], columns=Columns())
    print(json.dumps(run(table.values[:steps], skip=steps // 7)))
