"""The aggregator, on reports without noise: values against scipy, and bands against dense matrices."""

import io
import math

import numpy as np
import pytest
from scipy import linalg

from dpfilter.events import runs, waiting
from dpfilter.events.aggregate import EventFilter
from dpfilter.events.response import response
from dpfilter_sdk import InputError, StateError
from dpfilter_sdk.mechanisms.prefilter import EventNoise
from events.rig import (
    BURSTY,
    COUNT,
    PAPER,
    WEEK,
    incomplete,
    play,
    prefilter_response,
    run_of,
    send,
    some_counts,
    study,
    truth,
    values,
    variances,
)
from support import example

LINEAR = [(PAPER, "zfe"), (WEEK, "zfe"), (WEEK, "input"), (COUNT, "zfe"), (COUNT, "input")]
EVERY = [*LINEAR, (PAPER, "mmse")]


def causal(response, steps):
    return linalg.toeplitz(np.pad(response, (0, steps))[:steps], np.zeros(steps))


@pytest.mark.parametrize(("kind", "mechanism"), EVERY)
def test_values_and_bands_are_exact_through_joins_restarts_and_departures(kind, mechanism):
    s, T = study(kind, mechanism, BURSTY, forget_after=0), 90
    layout = [
        (5, 0, 90, 1.0),
        (2**62, 3, 20, 2.0),
        (2**62, 23, 1, 2.0),
        (2**62, 40, 30, 3.0),
        (7, 10, 35, 1.5),
    ]
    G = causal(truth(s, np.eye(1, T)[0]), T)
    W = causal(response(s.events, s.multiplier).W, T) if mechanism == "mmse" else G
    reports, value, variance = [], np.zeros(T), np.zeros(T)
    for source, origin, length, sigma in layout:
        u, during = some_counts(length, origin), slice(origin, origin + length)
        reports += run_of(s, u, source, origin, sigma)
        value += W[:, during] @ (u - 0.5) + G[:, during] @ np.full(length, 0.5)
        G2 = W[:, during] @ np.linalg.inv(causal(prefilter_response(s, length), length))
        D, R = (W - G)[:, during], linalg.toeplitz(0.25 * (2 / 3) ** np.arange(length))
        variance += sigma**2 * np.diag(G2 @ G2.T) + np.diag(D @ R @ D.T)
    estimates = play(s, reports, range(T))
    assert values(estimates) == pytest.approx(value, rel=1e-9)
    assert variances(estimates) == pytest.approx(variance, rel=1e-8)
    assert [estimates[t].participants for t in (0, 3, 10, 30, 40, 45, 70)] == [1, 2, 3, 2, 3, 2, 1]


@pytest.mark.parametrize(("kind", "until"), [(WEEK, 26), (COUNT, 40)])
def test_steps_between_two_runs_are_flagged(kind, until):
    s = study(kind)
    estimates = play(s, run_of(s, some_counts(10)) + run_of(s, some_counts(20), origin=20), range(40))
    assert incomplete(estimates) == list(range(10, until))


@pytest.mark.parametrize(("kind", "mechanism"), EVERY)
def test_a_backlog_restores_the_estimates_even_after_the_source_was_forgotten(kind, mechanism):
    s = study(kind, mechanism, BURSTY, forget_after=10)
    reports = run_of(s, some_counts(70)) + run_of(s, some_counts(70, 1), 2)
    prompt = play(s, reports, range(70))
    late = play(s, reports, range(70), lambda source, t: 50 if source == 2 and 20 <= t < 50 else t)
    assert (incomplete(prompt), incomplete(late)) == ([], list(range(20, 30)))
    assert [late[t].participants for t in (29, 30, 49, 50)] == [2, 1, 1, 2]
    assert values(late)[50:] == pytest.approx(values(prompt)[50:], rel=1e-9)
    assert variances(late)[50:] == pytest.approx(variances(prompt)[50:], rel=1e-9)


def test_a_backlog_longer_than_the_filters_memory_is_exact_too():
    s, u = study(WEEK), some_counts(5000)
    reports, event_filter = run_of(s, u), EventFilter(s)
    send(event_filter, reports[:5])
    event_filter.close(4)
    event_filter.close(4000)
    assert not len(event_filter.state()["memory"])
    send(event_filter, reports[5:])
    estimate = event_filter.close(4999)
    assert (estimate.complete, estimate.value[0]) == (True, pytest.approx(u[-7:].mean()))


@pytest.mark.parametrize(("kind", "mechanism"), EVERY)
@pytest.mark.parametrize("seed", range(2))
def test_any_order_with_repeats_ends_as_if_on_time(kind, mechanism, seed):
    s, rng = study(kind, mechanism, BURSTY, forget_after=3), np.random.default_rng(seed)
    reports = run_of(s, some_counts(50)) + run_of(s, some_counts(20), 2) + run_of(s, some_counts(30), 2, 20)
    arrivals = [int(np.clip(r[1] + rng.integers(-3, 12), 0, 45)) for r in reports]
    event_filter = EventFilter(s)
    for step in range(50):
        send(event_filter, [r for r, at in zip(reports, arrivals, strict=True) if at == step])
        repeats = [r for r, at in zip(reports, arrivals, strict=True) if at <= step and rng.random() < 0.2]
        send(event_filter, [(*r[:2], 777.0, *r[3:]) for r in repeats])
        estimate = event_filter.close(step)
    prompt = play(s, reports, range(50))[-1]
    assert (estimate.complete, estimate.participants, estimate.reports) == (True, 2, 2)
    assert estimate.value == pytest.approx(prompt.value, rel=1e-9)
    assert estimate.covariance == pytest.approx(prompt.covariance, rel=1e-9)


@pytest.mark.parametrize(("kind", "mechanism"), LINEAR)
@pytest.mark.parametrize("lost", [range(30, 40), range(30), range(30, 2000)])
def test_lost_reports_are_flagged_for_as_long_as_they_matter(kind, mechanism, lost):
    s, u = study(kind, mechanism), some_counts(lost.stop + 600)
    u[lost.start : lost.stop] *= 20
    reports = [r for r in run_of(s, u) if r[1] not in lost]
    estimates = play(s, reports, range(lost.stop, len(u)), lambda source, t: max(t, lost.stop))
    complete = np.array([estimate.complete for estimate in estimates])
    assert (complete[0], complete[-1]) == (False, kind != COUNT)
    errors = np.abs(values(estimates) - truth(s, u)[lost.stop :]) / np.sqrt(variances(estimates))
    assert (errors[complete] < 0.5).all()


@pytest.mark.parametrize(("kind", "steps"), [(WEEK, range(10, 17)), (COUNT, range(10, 30))])
def test_a_filled_step_is_flagged_while_it_is_in_the_window(kind, steps):
    s, u = study(kind), some_counts(30)
    u[10] = np.nan
    estimates = play(s, run_of(s, u), range(30))
    assert incomplete(estimates) == list(steps)
    assert values(estimates) == pytest.approx(truth(s, np.nan_to_num(u)))


@pytest.mark.parametrize("kind", [WEEK, "running_count = 1000000000"])
def test_an_origin_long_before_the_first_close_costs_nothing(kind):
    s = study(kind)
    (estimate,) = play(s, [(1, 10**9 - 1, 5.0, 1.0, 0, False)], [10**9 - 1])
    assert not estimate.complete
    assert np.isfinite([estimate.value, estimate.std]).all()


def test_a_running_count_carries_over_many_restarts_and_counts_no_run_twice():
    s = study(COUNT)
    reports = [r for origin in range(0, 60, 2) for r in run_of(s, [3, 4], origin=origin)]
    event_filter = EventFilter(s)
    for step in range(60):
        send(event_filter, reports[: step + 1])
        estimate = event_filter.close(step)
    assert (estimate.complete, estimate.value[0]) == (True, pytest.approx(210))
    assert estimate.covariance[0, 0] == pytest.approx(30 * variances(play(s, reports, range(2)))[1])
    assert len(event_filter.state()["memory"]) == runs.RUNS_PER_SOURCE


def test_a_repeat_under_another_origin_is_ignored():
    s = study(COUNT)
    event_filter = EventFilter(s)
    send(event_filter, run_of(s, [1, 1, 1]))
    event_filter.close(2)
    send(event_filter, [*run_of(s, [500], origin=2), run_of(s, [1, 1, 1, 1])[3]])
    assert event_filter.close(3).value == pytest.approx(4)


def test_leaving_keeps_what_was_sent_and_the_filter_goes_idle():
    s = study(COUNT)
    event_filter = EventFilter(s)
    assert event_filter.idle
    send(event_filter, run_of(s, [1, 2]))
    event_filter.close(0)
    event_filter.leave([1, 99])
    assert (event_filter.participants, event_filter.idle) == (0, False)
    assert event_filter.close(1).value == pytest.approx(3)
    assert event_filter.idle
    assert math.isnan(event_filter.close(2).value[0])
    send(event_filter, run_of(s, [10], 2, 10**12))
    estimate = event_filter.close(10**12)
    assert (estimate.participants, estimate.complete, estimate.value[0]) == (1, True, pytest.approx(13))


@pytest.mark.parametrize(
    "bad", [(np.nan, 1.0), (np.inf, 1.0), (1e300, 1.0), (1.0, np.inf), (1.0, -1.0), (1e9, 1e9)]
)
def test_an_absurd_report_passes_out(bad):
    s, u = study(WEEK), some_counts(12)
    event_filter = EventFilter(s)
    send(event_filter, [(2, 0, *bad, 0, False), (3, 0, 1.0, 1.0, -(2**63), False), *run_of(s, u)])
    event_filter.leave([2])
    estimates = [event_filter.close(step) for step in range(12)]
    assert np.isfinite([values(estimates), variances(estimates)]).all()
    assert estimates[-1].value == pytest.approx(u[-7:].mean())
    assert variances(estimates)[-1] == pytest.approx(
        variances(play(s, run_of(s, u), range(12)))[-1], rel=1e-6
    )


@pytest.mark.parametrize(
    ("kind", "mechanism", "more"),
    [(PAPER, "zfe", ""), (WEEK, "mmse", BURSTY), (WEEK, "input", "detector = true"), (COUNT, "zfe", "")],
)
@pytest.mark.parametrize("now", [0, 2**53 - 10**6])
def test_nonsense_from_one_source_never_raises_or_spoils_a_checkpoint(kind, mechanism, more, now):
    s, rng = study(kind, mechanism, more, forget_after=2), np.random.default_rng(0)
    event_filter, sigma, start = EventFilter(s), EventNoise(s).sigma, now
    for _ in range(150):
        steps = now - rng.choice([0, 0, 0, 1, 2, 5, -2, 1000, 1030, 10**7, now], 5)
        origins = np.where(rng.random(5) < 0.6, start, steps - rng.choice([0, 1, 5, 1025, 10**6, -1], 5))
        noisy = rng.choice([0, -5, 1e9, -1e11, 1e300, np.nan, np.inf], 5)
        sigmas = sigma * rng.choice([1, 1, 1, 2e9, 0, np.nan], 5)
        event_filter.receive(np.full(5, 2), steps, noisy, sigmas, origins, rng.random(5) < 0.1)
        event_filter.receive([1], now, 1.0, sigma, start, False)
        estimate = event_filter.close(now)
        assert np.isfinite(estimate.value[0])
        assert 0 < estimate.covariance[0, 0] < math.inf
        now += int(rng.choice([1, 1, 1, 1, 1, 1, 2, 30, 1100]))
    assert all(np.isfinite(array).all() for array in event_filter.state().values())


def test_what_does_not_fit_in_memory_is_flagged(monkeypatch):
    s = study(WEEK)
    monkeypatch.setattr(waiting, "MAX_WAITING", 4)
    reports = run_of(s, some_counts(8))
    assert incomplete(play(s, reports, range(8), lambda source, t: 0 if t < 6 else t)) == [4, 5, 6, 7]
    monkeypatch.setattr(runs, "MAX_RUNS", 1)
    (estimate,) = play(s, run_of(s, [1]) + run_of(s, [1], 2), [0])
    assert (estimate.participants, estimate.complete) == (1, False)


@pytest.mark.parametrize(("kind", "mechanism"), EVERY)
def test_restoring_and_rebatching_change_no_bit(kind, mechanism):
    s, rng = study(kind, mechanism, BURSTY, forget_after=4), np.random.default_rng(0)
    reports = [r for i in range(4) for o in (0, 15) for r in run_of(s, some_counts(12, i), i, o + i)]
    arrivals = [r[1] + rng.integers(-2, 5) for r in reports]
    steady, restored = EventFilter(s), EventFilter(s)
    for step in range(-2, 40):
        batch = [r for r, at in zip(reports, arrivals, strict=True) if at == step]
        send(steady, batch)
        for report in batch:
            send(restored, [report])
        if step == 9:
            steady.leave([1])
            restored.leave([1])
        np.savez(file := io.BytesIO(), **restored.state())
        restored = EventFilter.restore(s, np.load(io.BytesIO(file.getvalue()), allow_pickle=False))
        np.testing.assert_equal(vars(restored.close(step)), vars(steady.close(step)))


def test_retuning_to_mmse_is_as_if_it_had_always_run():
    zfe, mmse = study(forget_after=0), study(PAPER, "mmse", BURSTY, forget_after=0)
    reports = run_of(zfe, some_counts(30)) + run_of(zfe, some_counts(10), 2)
    event_filter = EventFilter(zfe)
    send(event_filter, reports)
    for step in range(29):
        event_filter.close(step)
    event_filter.retune(mmse)
    estimate, expected = event_filter.close(29), play(mmse, reports, range(30))[-1]
    assert estimate.value == pytest.approx(expected.value)
    assert estimate.covariance == pytest.approx(expected.covariance)


def test_misuse_is_refused():
    event_filter = EventFilter(study())
    event_filter.close(5)
    with pytest.raises(InputError, match="not after"):
        event_filter.close(5)
    with pytest.raises(InputError, match="one length"):
        event_filter.receive([1, 2], [1, 2, 3], 0, 1, 0, False)
    with pytest.raises(InputError, match="devices"):
        event_filter.retune(study(WEEK))
    with pytest.raises(StateError, match="another study"):
        EventFilter.restore(study(WEEK), event_filter.state())
    with pytest.raises(StateError, match="has format 2"):
        EventFilter.restore(study(), {"format": np.array(2)})
    with pytest.raises(StateError, match="corrupt"):
        EventFilter.restore(study(), event_filter.state() | {"window": np.zeros((3, 2))})


@pytest.mark.parametrize("kind", [PAPER, WEEK, COUNT])
def test_a_real_device_whose_clock_jumps_and_returns(kind):
    s = study(kind)
    device, event_filter, memory, u = EventNoise(s), EventFilter(s), b"", some_counts(40) * 1000
    for step in [*range(20), 2**32, *range(20, 40)]:
        (report,), memory = device.release(step, [u[step % 40]], memory, step)
        if step < 40:  # the server refuses a step in 2106
            value = math.ldexp(report.values[0], device.exponent)
            event_filter.receive([1], step, value, device.sigma, report.origin, report.filled)
            estimate = event_filter.close(step)
            assert estimate.complete
            assert abs(estimate.value[0] - truth(s, u)[step]) < 7 * estimate.std[0]


def through_a_device(s, steps, first_close):
    """The estimates when a device counts 1,000 at each of these steps, in this order."""
    device, event_filter, memory, estimates = EventNoise(s), EventFilter(s), b"", []
    for step in steps:
        reports, memory = device.release(step, [1000], memory, 0)
        for report in reports:
            value = math.ldexp(report.values[0], device.exponent)
            event_filter.receive([1], report.step, value, device.sigma, report.origin, report.filled)
        if step >= first_close:
            estimates.append(event_filter.close(step))
            event_filter = EventFilter.restore(s, event_filter.state())
    return estimates


@pytest.mark.parametrize("mechanism", ["zfe", "input"])
@pytest.mark.parametrize("period", [1, 86_400, 30 * 86_400])
@pytest.mark.parametrize("unset", [5, 946_684_800], ids=["1970", "2000"])
@pytest.mark.parametrize(("position", "closed"), [(0, False), (0, True), (3, False)])
def test_a_clock_that_was_not_yet_set_costs_a_running_count_nothing(
    mechanism, period, unset, position, closed
):
    s = example("events", (PAPER, COUNT), ('"zfe"', f'"{mechanism}"'), ("period = 1.0", f"period = {period}"))
    today = s.step_at(1.8e9)
    steps = list(range(today, today + 8))
    steps.insert(position, s.step_at(unset))
    estimates = through_a_device(s, steps, 0 if closed else today)
    assert incomplete(estimates) == []
    assert abs(estimates[-1].value[0] - 9000) < 7 * estimates[-1].std[0]


def test_the_unset_clock_still_costs_nothing_once_its_run_is_retired():
    s, today = study(COUNT), 1_800_000_000
    reports = [r for origin in [5, *range(today, today + 20)] for r in run_of(s, [3], origin=origin)]
    estimates = play(s, reports, range(today, today + 20), lambda source, t: max(t, today))
    assert (incomplete(estimates), estimates[-1].value[0]) == ([], pytest.approx(63))


def test_an_outage_of_a_year_is_no_unset_clock():
    today = 1_800_000_000
    estimates = through_a_device(study(COUNT), [today - 365 * 86_400, today, today + 1], today)
    assert incomplete(estimates) == [0, 1]


def test_a_moving_average_misses_misdated_counts_for_one_window():
    today = 1_800_000_000
    assert incomplete(through_a_device(study(WEEK), [5, *range(today, today + 12)], today)) == list(range(6))
