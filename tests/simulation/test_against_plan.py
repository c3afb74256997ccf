"""Monte Carlo runs against the errors that `plan` works out without running anything.

The studies forget within a few steps, so that short runs pin an RMSE down to about 2%.
"""

import numpy as np
import pytest

from dpfilter import plan, simulate
from dpfilter.kinds import kind_of
from simulation.studies import events, mixed
from support import example

UNITS = example("stable", ("A = [[0.9]]", "A = [[0.5]]"), ("rho = 1.0", "rho = 0.5\nbounds = [[-9, 9]]"))
FILTER, MOMENTS = "filter = { b = [1, 0.5] }", "mean = 50\nautocorrelation = [2509, 2503]"
BINARY = "mechanism = 'input'\ndetector = true\nmean = 0.3\nautocorrelation = [0.3, 0.15]"
CASES = [
    *((UNITS, name) for name in kind_of(UNITS).mechanisms),
    (mixed(), "input"),
    *((events(FILTER, MOMENTS), name) for name in kind_of(events(FILTER)).mechanisms),
    (events(FILTER, BINARY), "input"),
]


@pytest.mark.parametrize(("study", "mechanism"), CASES, ids=[f"{s.name}-{name}" for s, name in CASES])
def test_the_measured_error_is_the_planned_one(study, mechanism):
    if mechanism == "output-redesigned":
        pytest.importorskip("cvxpy")
    planned = plan(study, 4, mechanisms=[mechanism]).mechanisms[mechanism].rmse
    result = simulate(study, 4, 2050, mechanism=mechanism, skip=50, seed=0)
    batches = np.square(result.value - result.truth)[0, 50:].reshape(50, -1).mean(axis=1)
    sampling_error = batches.std(ddof=1) / np.sqrt(len(batches)) / (2 * result.rmse)
    assert abs(result.rmse - planned) < 3 * sampling_error < 0.1 * planned
    assert result.predicted_rmse == pytest.approx(planned, rel=1e-3)


@pytest.mark.parametrize("mechanism", ["zfe", "input"])
def test_a_running_counts_planned_error_is_that_at_its_horizon(mechanism):
    study = events("running_count = 4")
    planned = plan(study, 2).mechanisms[mechanism].rmse
    result = simulate(study, 2, 4, runs=80, mechanism=mechanism, skip=3, seed=0)
    assert abs(result.rmse - planned) < 3 * result.rmse_standard_error
    assert result.predicted_rmse == pytest.approx(planned)
