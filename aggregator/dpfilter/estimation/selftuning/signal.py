"""One of the study's names: the mean of a reading over the fleet, and over each of its groups."""

from typing import NamedTuple

import numpy as np

from dpfilter.results.doubts import Doubt, Doubts
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Arrays, Floats

from ..saving import prefixed, saved, section
from ..summary import Means, ReadingSummary
from .disagreement import disagree
from .groups import Gaussians, GroupPosterior, Groups, reconciled
from .mixture import LEARNING, Gaussian, Mixture
from .seasons import Seasons
from .shifts import Shift
from .smoother import Smoother

USELESS = 1e4  # times the largest variance that the bounds allow: a mean with more noise is ignored
# A few dozen calm steps can make a slow trend look like none. So the band never claims more than a plain
# average would over this share of the steps so far.
LONGEST_AVERAGE = 1 / 16


class Posterior(NamedTuple):
    """What is believed of one step."""

    present: Floats  # in each group, from group 0 on
    fleet: Gaussian
    lasting: float  # a variance that adds to the fleet's, and that no later report reduces
    least: float  # the fleet's variance is not taken to be less
    groups: GroupPosterior | None = None
    place: int | None = None  # in the smoother
    shift: Shift | None = None  # of the whole fleet, at a step with reports
    own: Gaussian = Gaussian(0.0, 0.0)  # what shifts in single groups add to `fleet`
    doubts: Doubts = Doubts()


def _summed(present: Floats, groups: GroupPosterior) -> Gaussian:
    """What the groups' own shifts add to the fleet's mean."""
    shares = present / max(present.sum(), 1)
    return Gaussian(float(shares @ groups.shifts.mean), float(shares**2 @ groups.unexplained))


class Signal:
    def __init__(self, study: Study, bounds: tuple[float, float], seasons: Seasons) -> None:
        models, (self._low, self._high) = study.models.values(), bounds
        self._widest, cells = (self._high - self._low) ** 2 / 4, len(study.groups) + 1
        self.mixture, self._seasons = Mixture(seasons), seasons
        self.smoother: Smoother | None = None
        repeating = max(m.lasting**2 / (m.lasting**2 + m.rho**2) / m.lasting_cycle for m in models)
        self.groups = Groups(cells, self._widest, seasons, repeating) if study.groups else None
        self._margins = np.zeros(2)  # the last `lasting` and `least` of a posterior
        self._present = np.zeros(cells)  # in each group, in the fleet whose mean the mixture follows
        self._apart = np.zeros(1 + cells)  # the record of `disagree`, for the fleet and then each group

    def take(self, clock: int, reading: ReadingSummary) -> Posterior:
        whole, groups = reading.fleet, reading.groups
        present, y, fresh, lasting = (float(array[0]) for array in whole)
        sizes, place = groups.present if groups else whole.present, None
        if groups and present:
            self._follow_members(clock, groups)
        if np.isnan(y) or fresh > USELESS * self._widest:
            posterior = self.forecast(clock, sizes)
            if self.smoother and present and self.mixture.count:
                place = self.smoother.open(self.mixture.predict(clock), self.mixture.unheard())
            return posterior._replace(place=place)
        own, prior = 0.0, None
        if self.groups and groups:
            expected = self._usual(clock)
            prior = self.groups.predict(clock, groups, self.mixture.scale)
            expected = expected._replace(variance=expected.variance + fresh + 1e-200)
            own = self.groups.own_shifts(prior, y, expected, self.mixture.scale)
        self.mixture.jitter.resize(fresh * float(reading.tally.weight.sum()), present)
        motions = self.mixture.predict(clock)
        gaussian, update = self.mixture.update(y - own, fresh)
        lasting += self.mixture.jitter.margin * float(update.weights @ update.unexplained**2)
        self._margins[:] = lasting, (least := fresh / max(LONGEST_AVERAGE * self.mixture.count, 1))
        place = self.smoother.open(motions, update) if self.smoother else None
        posterior = Posterior(sizes, gaussian, lasting, least, place=place, shift=update.shift)
        if self.groups and prior:
            each = self.groups.update(clock, prior, self._bounded(gaussian), self.mixture.scale)
            posterior = posterior._replace(groups=each, own=_summed(sizes, each)._replace(mean=own))
            if lasted := self.groups.absorb(self._bounded(gaussian), self.mixture.scale):
                shares = sizes / sizes.sum()
                by = Gaussian(float(shares @ lasted[0]), float(shares**2 @ lasted[1]))
                self._move_fleet(self._bounded(gaussian), by)
        return posterior._replace(doubts=self._doubts(reading, posterior))

    def _doubts(self, reading: ReadingSummary, posterior: Posterior) -> Doubts:
        (fleet, each), rounding = self.published(posterior), 1e-18 * self._widest
        apart = disagree(self._apart[:1], reading.fleet, fleet.mean, rounding)
        doubts = Doubts(Doubt.DISAGREE if apart.any() else Doubt.NONE)
        if each and reading.groups:
            apart = disagree(self._apart[1:], reading.groups, each.means, rounding)
            return doubts._replace(groups=apart * np.uint8(Doubt.DISAGREE))
        return doubts

    def _usual(self, clock: int) -> Gaussian:
        """The forecast for the fleet, without the shifts in single groups."""
        if not self.mixture.count:  # only the bounds are known
            return Gaussian((self._low + self._high) / 2, self._widest)
        return self.mixture.forecast(clock)

    def forecast(self, clock: int, present: Floats) -> Posterior:
        gaussian, (lasting, least) = self._usual(clock), self._margins.tolist()
        if not self.groups:
            return Posterior(present, gaussian, lasting, least)
        each = self.groups.forecast(clock, self._bounded(gaussian), self.mixture.scale)
        if self._members_changed(present):
            by = self._jump(gaussian, each.usual, present)
            gaussian = Gaussian(gaussian.mean + by.mean, gaussian.variance + by.variance)
        return Posterior(present, gaussian, lasting, least, each, own=_summed(present, each))

    def regroup(self, gained: Floats) -> None:
        """Participants who stay have changed groups, which does not move the fleet's mean."""
        self._present = np.maximum(self._present + gained, 0.0)

    def _members_changed(self, present: Floats) -> bool:
        """During the first steps the estimates stay close to the plain means, and so follow by themselves."""
        known = self.mixture.count > LEARNING and self._present.any() and present.any()
        return bool(known) and not np.array_equal(present, self._present)

    def _follow_members(self, clock: int, groups: Means) -> None:
        """When a group grows, shrinks or vanishes, the fleet's mean jumps although no reading has changed.

        Left to find that jump in the reports, the mixture would pass it on to every group.
        """
        if self.groups and self._members_changed(groups.present):
            fleet, scale = self._bounded(self.mixture.forecast(clock)), self.mixture.scale
            means, variances = self.groups.forecast(clock, fleet, scale).usual
            # Of a group that arrives, this step's reports may say more than its past does.
            own = groups.fresh + groups.lasting
            arrives = (self._present == 0) & np.isfinite(groups.y) & (own < variances)
            each = Gaussians(np.where(arrives, groups.y, means), np.where(arrives, own, variances))
            self._move_fleet(fleet, self._jump(fleet, each, groups.present))
        self._present = groups.present.copy()

    def _move_fleet(self, fleet: Gaussian, by: Gaussian) -> None:
        """Move the fleet's usual course, and leave every group where it is."""
        assert self.groups
        scale = self.mixture.scale
        self.mixture.shift(*by)
        moved = fleet._replace(mean=fleet.mean + by.mean)
        self.groups.rebase((fleet, scale), (moved, self.mixture.scale), by.variance)

    def _jump(self, fleet: Gaussian, each: Gaussians, present: Floats) -> Gaussian:
        """What the fleet's mean changes by if its groups have these sizes."""
        means = reconciled(each, self._present, self._bounded(fleet).mean, self._low, self._high)
        shares = present / present.sum()
        gained = shares - self._present / self._present.sum()
        variances = each.variances * (each.variances < self._widest)  # some never give this reading
        return Gaussian(float(gained @ means), float(min(gained**2 @ variances, shares**2 @ variances)))

    def revised(self, posterior: Posterior) -> Posterior:
        """With all that has been learned since."""
        if posterior.place is None or not self.smoother:
            return posterior
        return posterior._replace(fleet=self.smoother.gaussian(posterior.place))

    def published(self, posterior: Posterior) -> tuple[Gaussian, Gaussians | None]:
        """The means within the bounds, with the groups' adding up to the fleet's."""
        variance = max(posterior.fleet.variance, posterior.least) + posterior.lasting + posterior.own.variance
        fleet = self._bounded(Gaussian(posterior.fleet.mean + posterior.own.mean, variance))
        if (each := posterior.groups) is None:
            return fleet, None
        means = reconciled(each.gaussians, posterior.present, fleet.mean, self._low, self._high)
        variances = each.gaussians.variances + each.unexplained
        return fleet, Gaussians(means, np.minimum(variances, 4 * self._widest))

    def _bounded(self, gaussian: Gaussian) -> Gaussian:
        return Gaussian(
            min(max(gaussian.mean, self._low), self._high), min(gaussian.variance, 4 * self._widest)
        )

    def inherit(self, old: "Signal", same_cycles: bool, places: list[int]) -> None:
        """Take over from another study's signal, whose groups have these places in this one."""
        if same_cycles:
            self.mixture, self._margins = old.mixture, old._margins
            self.mixture.retune(self._seasons)
        if self.groups and old.groups:
            self.groups.inherit(old.groups, places, same_cycles)
            self._present[places] = old._present

    def state(self) -> Arrays:
        state = {"margins": self._margins.copy(), "apart": self._apart.copy()}
        state |= prefixed("fleet", self.mixture.state())
        if self.groups:
            state |= {"present": self._present.copy()} | prefixed("each", self.groups.state())
        return state

    def restore(self, state: Arrays) -> None:
        self._margins = saved(state, "margins", (2,))
        self.mixture.restore(section("fleet", state))
        if self.groups:
            self.groups.restore(section("each", state))
        if "apart" in state:
            self._apart = saved(state, "apart", self._apart.shape)
        if "present" in state:  # release 2 did not save it, and the next step sets it
            self._present = saved(state, "present", self._present.shape)
