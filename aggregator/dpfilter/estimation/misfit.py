"""Whether the innovations look as the model says they should, and so whether the band can be believed.

Each reading of each model is a channel with three running means, all 1 under a correct model:

    own      the participants' squared innovations, each over its variance;
    common   u^2, where u is the fleet's summed innovation over its standard deviation;
    lasting  v^2, where v is u smoothed over a few steps and scaled back to unit variance.

What a fleet has in common can be far too small to show in `own` and still dominate the error of the
fleet's mean. If it also changes slowly, it shows in `lasting` long before it does in `common`.
"""

import math
from dataclasses import dataclass

import numpy as np

from dpfilter_sdk.aliases import Flags, Floats, Ints

from .outliers import GATE

ALARM = 2.0  # innovations with this many times the variance that the model gives them
DOUBTFUL_SHARE = 0.1  # of those present: if more reports are impossible or jump, the band is not trusted
MEMORY = 128  # steps
SMOOTHING = 0.8
LARGEST_SQUARE = 25.0  # one wild step must not raise the alarm for long
SHOCK = 6.0  # a common innovation of this many deviations spoils its own step
AFTERMATH = 5  # and this many more, in which a widened filter would accept anything
ENOUGH = 1024  # reports that give `own` a new value by themselves


@dataclass
class InnovationSums:
    """Sums over one channel's reports at one step. z is an innovation over its standard deviation."""

    count: int = 0
    squares: float = 0.0  # of z
    total: float = 0.0  # of the innovations, each scaled to unit variance given the shared factors
    loading: Floats | None = None  # of the shared factors on `total`
    impossible: int = 0
    jumps: int = 0

    def add_own(self, heard: Flags, used: Flags, z: Floats, jumped: Ints) -> None:
        """Add a chunk's z, which is 0 where no report is used. A jump counts as one at the gate."""
        count = int(np.count_nonzero(used))
        self.count += count
        self.impossible += int(np.count_nonzero(heard)) - count
        self.jumps += len(jumped)
        z = np.clip(z, -GATE, GATE) if len(jumped) else z
        self.squares += float(z.dot(z))

    def add_common(self, e: Floats, g: Floats | None) -> None:
        """Add a chunk's innovations and their loadings, scaled as `total` is."""
        self.total += float(np.add.reduce(e))
        if g is not None:
            self.loading = g.sum(axis=1) + (0.0 if self.loading is None else self.loading)

    @property
    def common(self) -> float:
        """u: standard normal, and independent from step to step, under a correct model."""
        if not self.count:
            return 0.0
        shared = 0.0 if self.loading is None else float(self.loading.dot(self.loading))
        return self.total / math.sqrt(self.count + shared)


def fresh_misfit(channels: int) -> Floats:
    """For each channel: own, common, lasting, v, and the steps that a shock still spoils."""
    return np.tile([1.0, 1.0, 1.0, 0.0, 0.0], (channels, 1))


def update_misfit(record: Floats, tallies: list[InnovationSums]) -> bool:
    """Add one step to the record. True if it, or one just before it, discredits the model by itself."""
    shocked = False
    for channel, tally in enumerate(tallies):
        if not tally.count:
            continue
        own, common, lasting, v, spoilt = record[channel].tolist()
        u = tally.common
        v = SMOOTHING * v + math.sqrt(1 - SMOOTHING**2) * max(-SHOCK, min(u, SHOCK))
        rate = min(max(tally.count / ENOUGH, 1 / MEMORY), 1 / 16)
        own += rate * (min(tally.squares / tally.count, LARGEST_SQUARE) - own)
        common += (min(u * u, LARGEST_SQUARE) - common) / MEMORY
        lasting += (min(v * v, LARGEST_SQUARE) - lasting) / MEMORY
        spoilt = 1 + AFTERMATH if max(abs(u), abs(v)) > SHOCK else max(spoilt - 1, 0)
        shocked |= spoilt > 0
        record[channel] = own, common, lasting, v, spoilt
    return shocked


def misfit_of(record: Floats) -> float:
    return float(max(max(channel[:3]) for channel in record.tolist()))
