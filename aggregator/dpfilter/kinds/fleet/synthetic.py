"""Synthetic fleets that follow a study's models, made one step at a time."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from dpfilter.numerics.counts import split_evenly
from dpfilter.numerics.linalg import square_root
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import Flags, Floats, Ints
from dpfilter_sdk.study.values import Model

from ..base import Batch, Jump

LARGEST_STATE = 1e100  # squares and sums of anything smaller stay finite


def model_rows(study: Study, counts: Mapping[str, int]) -> dict[str, slice]:
    """The rows of a batch that each model takes. Models with no participant are left out."""
    rows, start = {}, 0
    for name in study.model_names:
        if size := counts.get(name, 0):
            rows[name] = slice(start, start + size)
            start += size
    return rows


class Presence(NamedTuple):
    """Who is where at one step. All but `left` have an entry for each place in the fleet."""

    ids: Ints
    left: Ints
    replaced: Flags
    arrives: Flags  # whether the report gets through
    started: Flags  # whether any has
    present: Flags


def attendances(
    study: Study, size: int, rng: np.random.Generator, loss: float, churn: float, fixed: bool
) -> Iterator[Presence]:
    """Presence is the filter's: from a participant's first report that arrives, until it leaves or is
    silent for more than `forget_after` steps. In a curator's `fixed` fleet, everybody is always present.

    A report is lost with probability `loss`, and at each step a participant gives its place to a newcomer
    with probability `churn`.
    """
    ids, last_report = np.arange(size, dtype=np.int64), np.full(size, -np.inf)
    for step in count():
        leaving = rng.random(size) < churn if churn and step else np.zeros(size, bool)
        left, ids = ids[leaving], ids + size * leaving  # the ids of one place differ by the fleet's size
        last_report[leaving] = -np.inf
        arrives = rng.random(size) >= loss if loss else np.ones(size, bool)
        last_report[arrives | fixed] = step
        present = step - last_report <= study.forget_after
        yield Presence(ids, left, leaving, arrives, np.isfinite(last_report), present)


def synthetic_fleet(
    study: Study,
    counts: Mapping[str, int],
    rng: np.random.Generator,
    *,
    loss: float = 0.0,
    churn: float = 0.0,
    changes: Sequence[Jump] = (),
    fixed: bool = False,
) -> Iterator[tuple[Batch, Floats]]:
    """Each step's readings and the true statistic, without end.

        y = C x + H c + D w,    x' = A x + B w,    c' = A c + B v

    x0 and P0 apply to a participant's first report that arrives.
    """
    rows, shared = model_rows(study, counts), study.shared
    size, width = sum(counts.values()), max(len(study.models[name].readings) for name in rows)
    states = {name: _draw(study.models[name], counts[name], rng) for name in rows}
    c = shared.x0 + square_root(shared.P0) @ rng.standard_normal(len(shared.x0)) if shared else np.zeros(0)
    attendance = attendances(study, size, rng, loss, churn, fixed)

    for step, (ids, left, leaving, arrives, started, present) in enumerate(attendance):
        jumps = [change for change in changes if change.step == step]
        if shared:
            c = c + _jump(shared.states, jumps)
        readings, total = np.full((size, width), np.nan), np.zeros(len(study.names))
        for name, own in rows.items():
            model, x = study.models[name], states[name]
            x[leaving[own]] = _draw(model, int(leaving[own].sum()), rng)
            if jumps:
                x += _jump(model.states, jumps)
            _check_size(step, x, c)
            w = rng.standard_normal((len(x), model.B.shape[1]))
            readings[own, : len(model.readings)] = x @ model.C.T + w @ model.D.T + model.H @ c
            total += model.L @ (present[own] @ x)
            states[name] = np.where(started[own, None], x @ model.A.T + w @ model.B.T, x)
        readings[~arrives] = np.nan

        n = int(present.sum())
        if shared:
            total += n * shared.L @ c
            c = shared.A @ c + shared.B @ rng.standard_normal(shared.B.shape[1])
        truth = total * np.nan if n == 0 else total / n if study.statistic == "mean" else total
        yield Batch(readings, ids, left), truth


def synthetic_table(study: Study, participants: int, steps: int, seed: int | None) -> tuple[Floats, Floats]:
    """A whole fleet's readings (steps, participants, readings) and the true statistic (steps, names)."""
    fleet = synthetic_fleet(study, split_evenly(participants, study.model_names), np.random.default_rng(seed))
    batches, truth = zip(*islice(fleet, steps), strict=True)
    return np.array([batch.readings for batch in batches]), np.array(truth)


def _draw(model: Model, n: int, rng: np.random.Generator) -> Floats:
    """The first states of n participants: x ~ N(x0, P0)."""
    z = rng.standard_normal((n, len(model.x0)))
    return model.x0 + z @ square_root(model.P0).T if n else z


def _jump(states: Sequence[str], jumps: Sequence[Jump]) -> Floats:
    return np.array([sum(jump.by for jump in jumps if jump.state == state) for state in states], float)


def _check_size(step: int, *states: Floats) -> None:
    if not all(np.abs(state).max(initial=0.0) < LARGEST_STATE for state in states):
        raise InputError(f"the model's state passes {LARGEST_STATE:g} at step {step}: simulate fewer steps")
