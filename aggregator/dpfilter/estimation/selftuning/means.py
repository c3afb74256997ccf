"""Joining what each model's reports say of one reading into its summary."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Flags, Floats

from ..saving import prefixed, saved, section
from ..summary import Means, ReadingSummary, Tally
from .members import ModelSummary
from .turns import Levels, Senders, Turns

FORGETTING = 0.05  # a step: how fast a part's place in the fleet is learned anew


class Pool:
    """Joins the means of a fleet's parts, such as its models, into the mean of each of several fleets.

    A part without a report counts at its usual distance from the others.
    """

    def __init__(self, shape: tuple[int, int], widest: float) -> None:
        self.offset = np.zeros(shape)  # (parts, fleets)
        self.variance = np.full(shape, widest)  # of a part around its offset
        self._known = np.zeros(shape)  # the steps behind each offset
        self._heard = np.zeros(shape, np.int64)  # the last step with a report, or 0
        self._turns = Turns(shape[1])

    def join(self, parts: Means, clock: int) -> Means:
        """`parts` has arrays of the pool's shape."""
        if len(parts.y) == 1:
            return Means(*(array[0] for array in parts))
        seen, present = np.isfinite(parts.y), parts.present.sum(axis=0)
        share = parts.present / np.maximum(present, 1)
        heard = (share * seen).sum(axis=0)
        weight = share * seen / np.where(heard > 0, heard, 1)
        y = np.where(seen, parts.y, 0.0)
        turning = self._allow_for_turns(clock, parts, seen, weight)
        mean = (weight * y + (share - weight) * self.offset).sum(axis=0)
        # A part's own error is counted once as the pool's, and once more through the parts it stands for.
        guessed = (share**2 * ~seen * self.variance).sum(axis=0) / np.maximum(heard, 0.5) ** 2
        joined = Means(
            present,
            np.where(heard > 0, mean, np.nan),
            (weight**2 * parts.fresh).sum(axis=0) + turning,
            (weight**2 * parts.lasting).sum(axis=0) + guessed,
        )
        compared = seen & ((seen.sum(axis=0) > 1) | (turning > 0))
        self._known += compared
        rate, e = compared * np.maximum(1 / np.maximum(self._known, 1), FORGETTING), y - mean - self.offset
        self.offset += rate * e
        self.variance += rate * (e * e + rate * parts.fresh - self.variance)
        return joined

    def _allow_for_turns(self, clock: int, parts: Means, seen: Flags, weight: Floats) -> Floats:
        """Correct the offsets of parts that are never heard together. Returns the variance that is left."""
        level = np.where(weight.any(axis=0), np.nansum(weight * (parts.y - self.offset), axis=0), np.nan)
        counts = (parts.present * seen).sum(axis=0), parts.present.sum(axis=0)
        heard = np.where(self._heard > 0, self._heard, np.where(seen, clock, 0)).ravel()
        cells = np.tile(np.arange(len(level)), len(seen))
        correction = self._turns.correct(
            clock,
            Levels(level, (weight**2 * parts.fresh).sum(axis=0), *counts),
            lambda: Senders(cells, heard, weight.ravel(), parts.present.ravel()),
        )
        self._heard[seen] = clock
        if not correction:
            return np.zeros(len(level))
        self.offset += correction.offsets.reshape(seen.shape)
        return correction.variance

    def state(self) -> Arrays:
        state = {"pool": np.array([self.offset, self.variance, self._known]), "heard": self._heard}
        return state | prefixed("turns", self._turns.state())

    def restore(self, state: Arrays) -> None:
        self.offset, self.variance, self._known = saved(state, "pool", (3, *self.offset.shape))
        if "heard" in state:  # release 2 did not save it
            self._heard = saved(state, "heard", self.offset.shape)
        self._turns.restore(section("turns", state))


class Pooling:
    """For one of the study's names."""

    def __init__(self, study: Study, output: int) -> None:
        # The models that have this reading, as (the model's place, the reading's place).
        models = list(study.models.values())
        self.sources = [(i, m.outputs.index(output)) for i, m in enumerate(models) if output in m.outputs]
        bounds = np.array([np.asarray(models[i].bounds)[j] for i, j in self.sources])
        self.bounds = float(bounds.min()), float(bounds.max())
        widest, cells = (self.bounds[1] - self.bounds[0]) ** 2 / 4, len(study.groups) + 1
        self._pools = {
            "models": Pool((len(self.sources), 1), widest),
            "cells": Pool((len(self.sources), cells), widest),  # each group's models
            "groups": Pool((cells, 1), widest),
        }

    def join(self, models: Sequence[ModelSummary], clock: int) -> ReadingSummary:
        """The models give the fleet's mean, or the groups', or both."""
        fleets = [models[i].fleet[j] for i, j in self.sources if models[i].fleet]
        cells = [models[i].groups[j] for i, j in self.sources if models[i].groups]
        groups = (
            self._pools["cells"].join(Means(*map(np.array, zip(*cells, strict=True))), clock)
            if cells
            else None
        )
        if fleets:
            fleet = self._pools["models"].join(Means(*map(np.array, zip(*fleets, strict=True))), clock)
        else:
            assert groups
            fleet = self._pools["groups"].join(Means(*(array[:, None] for array in groups)), clock)
        return ReadingSummary(
            reduce(Tally.plus, (models[i].tallies[j] for i, j in self.sources)), fleet, groups
        )

    def state(self) -> Arrays:
        return {
            key: array
            for name, pool in self._pools.items()
            for key, array in prefixed(name, pool.state()).items()
        }

    def restore(self, state: Arrays) -> None:
        for name, pool in self._pools.items():
            pool.restore(section(name, state))
