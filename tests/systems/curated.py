"""Studies and fleets for the tests of the curator's mechanisms, built without the code under test."""

from functools import cache

import numpy as np

from dpfilter_sdk import Study
from support import example

# Two models, two names, a shared state, correlated noises (B D' is not zero) and unequal rho.
MIXED = """
format = 1
name = "mixed"
period = 1.0
privacy = { epsilon = 1.0, delta = 1e-3 }
estimate = { names = ["a", "b"], statistic = "mean" }
shared = { states = ["c"], A = [[0.9]], B = [[0.3]], L = [[1], [0]], x0 = [2], P0 = [[1]] }

[models.pair]
states = ["x", "v"]
readings = ["first", "second"]
protect = ["x"]
rho = 1.0
A = [[0.7, 0.3], [-0.2, 0.6]]
B = [[1, 0, 0.2], [0.3, 0.5, 0]]
C = [[1, 0], [2, 1]]
D = [[0.2, 0, 0.5], [0, 0.4, 0.1]]
H = [[1], [0]]
L = [[1, 0], [0, 1]]
x0 = [1, -1]
P0 = [[2, 0.5], [0.5, 1]]

[models.single]
states = ["x"]
readings = ["first"]
rho = 3.0
A = [[0.8]]
B = [[0.5, 0]]
C = [[1]]
D = [[0, 0.3]]
H = [[0.5]]
L = [[1], [-1]]
x0 = [3]
P0 = [[4]]
"""
COUNTS = {
    "traffic": {"car": 200},
    "stable": {"unit": 10},
    "highway": {"car": 20},
    "meters": {"home": 50},
    "mixed": {"pair": 3, "single": 2},
}


@cache  # one object for each name, so that its filters are designed once
def study_of(name):
    return Study.loads(MIXED) if name == "mixed" else example(name)


def trajectory(study, counts, steps, normal):
    """Readings (steps, participants, readings) and the statistic, from a source of standard normals."""

    def start(part, n):
        return part.x0 + normal((n, len(part.x0))) @ np.linalg.cholesky(part.P0).T

    shared, total = study.shared, sum(counts.values())
    groups = [(study.models[name], n) for name, n in counts.items()]
    states, c = [start(*group) for group in groups], start(shared, 1) if shared else np.zeros((1, 0))
    readings = np.full((steps, total, max(len(model.readings) for model, _ in groups)), np.nan)
    truth = np.zeros((steps, len(study.names)))
    for t in range(steps):
        first = 0
        for i, (m, n) in enumerate(groups):
            x, w = states[i], normal((n, m.B.shape[1]))
            readings[t, first : first + n, : len(m.readings)] = x @ m.C.T + c @ m.H.T + w @ m.D.T
            truth[t] += m.L @ x.sum(axis=0)
            states[i], first = x @ m.A.T + w @ m.B.T, first + n
        if shared:
            truth[t] += total * shared.L @ c[0]
            c = c @ shared.A.T + normal((1, shared.B.shape[1])) @ shared.B.T
    return readings, truth / (total if study.statistic == "mean" else 1)


def assert_mean_square(errors, predicted, *, within):
    """Within five standard errors, from 25 batches, which are at most `within` of the prediction."""
    batches = [np.mean(np.square(batch)) for batch in np.array_split(errors, 25)]
    allowance = 5 * np.std(batches, ddof=1) / np.sqrt(len(batches))
    assert abs(np.mean(batches) - predicted) <= allowance <= within * predicted
