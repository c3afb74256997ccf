"""A step's summary, against sums worked out directly."""

import numpy as np
import pytest

from dpfilter import replay
from dpfilter.estimation.interface import NoisySum, Reports
from dpfilter.estimation.selftuning.filter import SelfTuning, SelfTuningFleet, SelfTuningSums
from dpfilter_sdk import Study
from dpfilter_sdk.study.fixed_point import fixed_point
from rigs.masked import Helper, grouped

STUDY = grouped("north", "south", "empty")
GROUPS = np.array([-1, 0, 0, 0, 1, 1, 1, 1])


def test_a_tally_has_the_plain_mean_its_noise_and_the_spread():
    study, values = Study.loads(STUDY.text + "lasting = 0.5\nlasting_cycle = 4\n"), np.arange(8.0) ** 2
    fleet = SelfTuningFleet(study)
    fleet.take(6, Reports(values[:, None], groups=GROUPS))
    values[7] = np.nan
    summary = fleet._summarise(7, Reports(values[:, None], groups=GROUPS))
    assert (summary.step, summary.time) == (7, 7 * study.period)
    assert (summary.present.tolist(), summary.reports.tolist()) == ([1, 3, 4, 0], [1, 3, 3, 0])
    tally, parts = summary.readings[0].tally, [values[:1], values[1:4], values[4:7]]
    each = study.multiplier**2 * (0.25**2 + 0.5**2)
    np.testing.assert_allclose(tally.mean, [*map(np.mean, parts), np.nan])
    np.testing.assert_allclose(tally.spread, [*map(np.var, parts), np.nan])
    np.testing.assert_allclose(tally.variance, [each, each / 3, each / 3, np.nan])
    assert (*tally.fleet.mean, *tally.fleet.variance) == pytest.approx((values[:7].mean(), each / 7))


def test_a_far_larger_rho_does_not_drown_the_plain_mean():
    sigmas = STUDY.sigma() * np.array([1, 1, 1e6])
    summary = SelfTuningFleet(STUDY)._summarise(0, Reports([[1.0], [3.0], [1e6]], sigmas=sigmas))
    tally = summary.readings[0].tally.fleet
    assert (*tally.mean, *tally.variance) == pytest.approx((2, STUDY.sigma() ** 2 / 2), rel=1e-4)


def test_a_masked_tally_has_both_servers_noise_and_no_spread(tmp_path):
    study = Helper(tmp_path, STUDY).study
    sums = NoisySum(np.arange(5), np.array([[4.0], [9.0]]), np.array([2, 3]), np.array([0, 1]))
    tally = SelfTuningSums(study)._summarise(0, Reports(sums={"tank": sums})).readings[0].tally
    noise = 2 * fixed_point(study, "tank").sigma ** 2
    np.testing.assert_allclose(tally.mean, [np.nan, 2, 3, np.nan])
    np.testing.assert_allclose(tally.variance, [np.nan, noise / 4, noise / 9, np.nan])
    assert np.isnan(tally.spread).all()


def test_a_replay_tells_the_filter_the_tables_own_steps(tmp_path, monkeypatch):
    times, update = [], SelfTuning._update
    monkeypatch.setattr(
        SelfTuning, "_update", lambda self, step: times.append(step.time) or update(self, step)
    )
    (table := tmp_path / "table.csv").write_text(
        "time,a,b\n2024-01-01T00:00:00Z,1,2\n2024-01-01T00:00:01Z,3,4\n"
    )
    replay(STUDY, table, seed=0)
    assert times == [1704067200, 1704067201]
