"""SumFilter against a dense filter, the exact variance of its own error, and simulated fleets."""

from dataclasses import replace

import numpy as np
import pytest

from dpfilter.estimation.sums.filter import SumFilter
from dpfilter_sdk import InputError
from dpfilter_sdk.study.fixed_point import fixed_point
from estimation.dense import DenseFilter, World, fleet_run, make_study, random_study, rms, track
from support import example


def noise(study, name):
    """Of both servers together."""
    return np.sqrt(2) * fixed_point(study, name).sigma


def schedule(study, rng, count, steps, loss, turnover):
    """For each step: who leaves before it, who reports ({id: model}), and who is then present."""
    names, members, heard, plan = list(study.models), {}, {}, []
    for step in range(steps):
        gone = [who for who in members if rng.random() < turnover]
        members = {who: name for who, name in members.items() if who not in gone}
        while len(members) < count:
            members[int(rng.integers(2**63))] = names[rng.integers(len(names))]
        wanted = {who: name for who, name in members.items() if rng.random() >= loss or not step}
        heard |= dict.fromkeys(wanted, step)
        heard = {w: t for w, t in heard.items() if step - t <= study.forget_after and w not in gone[::2]}
        plan.append((gone[::2], wanted, list(heard)))  # the others just fall silent
    return plan


def follow(study, plan, rng):
    """For each step: the estimate, the truth and the sums."""
    fleet, world = SumFilter(study), World(study, rng)
    for leaving, wanted, present in plan:
        world.keep(present)
        (readings, outputs), sums = world.step(wanted), {}
        for name, model in study.models.items():
            if ids := [who for who in wanted if wanted[who] == name]:
                added = noise(study, name) * rng.normal(size=len(model.readings))
                sums[name] = ids, sum(readings[who] for who in ids) + added
        fleet.leave(leaving)
        estimate = fleet.step(sums)
        assert estimate.participants == len(present)
        yield estimate, np.mean([outputs[who] for who in present], axis=0), sums


class Impulse:
    """In place of a generator: every standard normal draw is 0 but one, which is 1."""

    def __init__(self, which):
        self.which, self.drawn = which, 0

    def normal(self, size):
        self.drawn += size
        return 1.0 * (np.arange(self.drawn - size, self.drawn) == self.which)

    def multivariate_normal(self, mean, covariance):
        return mean + np.linalg.cholesky(covariance) @ self.normal(len(mean))


@pytest.mark.parametrize("seed", range(5))
def test_the_covariance_is_exactly_that_of_the_error_under_loss_and_churn(seed):
    """The error is linear in the noises, so its covariance is the sum of its responses to each of them."""
    rng = np.random.default_rng(seed)
    study = example("highway") if seed == 4 else random_study(rng, seed % 2, radius=1, forget_after=2)
    plan = schedule(study, rng, 4, 6, 0.35, 0.15)
    estimates, truths, _ = zip(*follow(study, plan, quiet := Impulse(-1)), strict=True)
    np.testing.assert_allclose([e.value for e in estimates], truths, atol=1e-9)
    errors = [
        [e.value - truth for e, truth, _ in follow(study, plan, Impulse(i))] for i in range(quiet.drawn)
    ]
    exact = np.einsum("nti,ntj->tij", errors, errors)
    np.testing.assert_allclose([e.covariance for e in estimates], exact, rtol=1e-8, atol=1e-10)


def beside_the_dense_filter(study, plan, rng):
    """Pairs of estimates. The dense filter keeps every participant's state, and is the best possible."""
    dense = DenseFilter(study)
    for (leaving, wanted, _), (estimate, _, sums) in zip(plan, follow(study, plan, rng), strict=True):

        def add_up(rows, sums=sums):
            return [
                (
                    key,
                    *(sum(row[i] for row in rows if row[0] == key) for i in (1, 2)),
                    y,
                    noise(study, name) ** 2,
                )
                for name, (_, total) in sums.items()
                for key, y in zip([(name, j) for j in range(len(total))], total, strict=True)
            ]

        dense.leave(leaving)
        yield estimate, dense.step({who: (name, sums[name][1], 0) for who, name in wanted.items()}, add_up)


@pytest.mark.parametrize("seed", range(6))
def test_it_is_the_dense_filter_while_everybody_reports(seed):
    rng = np.random.default_rng(seed)
    study = random_study(rng, seed % 3, radius=1)
    for estimate, (value, covariance, _) in beside_the_dense_filter(
        study, schedule(study, rng, 6, 20, 0, 0), rng
    ):
        np.testing.assert_allclose(estimate.value, value, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(estimate.covariance, covariance, rtol=1e-9, atol=1e-9)


def test_with_losses_the_band_of_stable_homes_is_little_wider_than_the_best_possible():
    study, rng = example("meters"), np.random.default_rng(0)
    pairs = beside_the_dense_filter(study, schedule(study, rng, 40, 100, 0.2, 0), rng)
    ratios = np.array([estimate.std[0] / np.sqrt(best[0, 0]) for estimate, (_, best, _) in pairs])
    assert ratios.min() > 1 - 1e-9
    assert ratios.max() < 1.01


def run(study, readings, rng, loss=0.0):
    fleet, (name,) = SumFilter(study), study.models
    for step, rows in enumerate(readings):
        ids = np.flatnonzero((rng.random(len(rows)) >= loss) | (step == 0))
        yield fleet.step({name: (ids, rows[ids].sum(axis=0) + noise(study, name) * rng.normal())})


@pytest.mark.parametrize("name", ["meters", "traffic", "highway"])
def test_the_band_holds_with_a_fifth_of_the_reports_lost(name):
    study, rng, scores = replace(example(name), forget_after=60), np.random.default_rng(0), []
    for _ in range(40):
        readings, truth = fleet_run(study, 100, 20, rng)
        value, std, trusted = track(run(study, readings, rng, 0.2))
        assert trusted.all()
        scores.append((value - truth[:, 0]) / std)
    assert rms(scores) == pytest.approx(1, abs=0.2)
    assert 0.9 < np.mean(np.abs(scores) < 1.96) < 0.99


@pytest.mark.parametrize("scatter", [0, 1e4, 1e6])
def test_cars_far_from_where_the_study_puts_them_widen_the_band(scatter):
    study, rng = example("traffic"), np.random.default_rng(0)
    readings, truth = fleet_run(study, 200, 300, rng)
    readings += 5e6 + scatter * rng.normal(size=(200, 1))
    value, std, trusted = track(run(study, readings, rng, 0.05))
    assert np.mean(np.abs(value - truth[:, 0]) < 1.96 * std) > 0.9
    assert (np.abs(value - truth[:, 0]) < 4 * std)[trusted].all()


@pytest.mark.parametrize("size", [5, 1e12])
def test_a_jump_of_the_whole_fleet_is_followed_at_once(size):
    level = {"A": [[1]], "B": [[0.1]], "C": [[1]], "L": [[1]], "x0": [0], "P0": [[1]]}
    study, rng = make_study({"m": level}), np.random.default_rng(0)
    readings, truth = fleet_run(study, 100, 40, rng)
    readings[20:] += size
    truth[20:] += size
    value, std, trusted = track(run(study, readings, rng))
    assert (np.abs(value - truth[:, 0]) < 4 * std).all()
    assert not trusted[20]


def test_a_sum_beyond_the_bounds_is_not_used():
    ids, fleets = np.arange(100), [SumFilter(example("meters")) for _ in range(2)]
    for fleet in fleets:
        fleet.step({"home": (ids, [50.0])})
    refused, silent = fleets[0].step({"home": (ids, [2100.0])}), fleets[1].step({})
    np.testing.assert_equal([refused.value, refused.std], [silent.value, silent.std])
    assert (refused.reports, refused.trusted) == (0, False)


def test_an_unstable_model_is_refused_with_the_reason():
    with pytest.raises(InputError, match=r"models\.unit\.A is unstable"):
        SumFilter(example("stable", ("[[0.9]]", "[[1.1]]")))


@pytest.mark.parametrize(
    ("sums", "message"),
    [
        ({"bus": ([1], [1.0])}, "one of 'home'"),
        ({"home": ([1], [1.0, 2.0])}, r"shape \(1,\)"),
        ({"home": ([1, 1], [1.0])}, "listed twice"),
    ],
)
def test_a_bad_sum_is_named(sums, message):
    with pytest.raises(InputError, match=message):
        SumFilter(example("meters")).step(sums)
