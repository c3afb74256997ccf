"""The plain estimate of a study with matrices, for each name that is a weighted sum of a step's readings.

Each participant's share of such a name is M y, for its model's M. `plain` explains the error.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats

from ..results.estimate import Estimate, with_plain
from .outliers import possible
from .readout import partial_readout, plain_outputs
from .rows import Sigma

_Sums = tuple[int, float, float, float]  # of shares: how many, their total, their squares, and their noise


class PlainReadings:
    def __init__(self, study: Study) -> None:
        self._summed, self._models = study.statistic == "sum", list(study.models.values())
        weights = [partial_readout(study, name) for name in study.models]
        # For each name that has a plain estimate, and each model: the readings needed, with their weights.
        self._terms = {
            output: [[(j, w) for j, w in enumerate(M[output].tolist()) if w] for M in weights]
            for output in plain_outputs(study)
        }
        self._widest = {output: self._widest_variance(terms) for output, terms in self._terms.items()}

    def _widest_variance(self, terms: Sequence[Sequence[tuple[int, float]]]) -> float:
        """Of the shares, as far as the bounds allow."""
        edges = []
        for model, own in zip(self._models, terms, strict=True):
            if model.bounds is None:
                return math.inf
            edges.append(sum((np.sort(w * model.bounds[j]) for j, w in own), np.zeros(2)))
        return float(np.ptp(edges)) ** 2 / 4

    def of_reports(self, estimate: Estimate, ys: Sequence[Floats], sigmas: Sequence[Sigma]) -> Estimate:
        """For each model, y is (readings, participants)."""
        found = {
            output: [*map(self._sums, range(len(ys)), terms, ys, sigmas)]
            for output, terms in self._terms.items()
        }
        return self._added(estimate, found)

    def _sums(self, model: int, terms: Sequence[tuple[int, float]], y: Floats, sigma: Sigma) -> _Sums:
        if not terms:  # this model's share is 0
            return int(np.isfinite(y).any(axis=0).sum()), 0.0, 0.0, 0.0
        (first, scale), *others = terms
        shares, used = y[first], possible(self._models[model].bounds, first, y[first], sigma)
        for j, w in others:
            shares, used = (
                shares + w / scale * y[j],
                used & possible(self._models[model].bounds, j, y[j], sigma),
            )
        if (count := int(np.count_nonzero(used))) < len(used):
            shares = shares[used]
        noise = count * sigma**2 if isinstance(sigma, float) else float(np.square(sigma[used]).sum())
        squares = float(np.einsum("i,i", shares, shares))  # unlike BLAS, alike on any number of threads
        return count, scale * float(shares.sum()), scale**2 * squares, noise * sum(w * w for _, w in terms)

    def of_sums(self, estimate: Estimate, sums: Mapping[int, tuple[int, Floats, float]]) -> Estimate:
        """By the model's place: how many are in its masked sum, the sum, and its noise's variance."""
        found: dict[int, list[_Sums]] = {output: [] for output in self._terms}
        for output, terms in self._terms.items():
            for model, (count, y, noise) in sums.items():
                if math.isfinite(total := sum(w * float(y[j]) for j, w in terms[model])):
                    found[output].append(
                        (count, total, math.nan, noise * sum(w * w for _, w in terms[model]))
                    )
        return self._added(estimate, found)

    def _added(self, estimate: Estimate, found: Mapping[int, Sequence[_Sums]]) -> Estimate:
        if not found or not (present := estimate.participants):
            return estimate
        plain, factor = np.full((2, len(estimate.value)), np.nan), present if self._summed else 1
        for output, models in found.items():
            count, total, squares, noise = map(sum, zip((0, 0.0, 0.0, 0.0), *models, strict=True))
            if not count:
                continue
            variance, spread = noise / count**2, self._widest[output]
            if count > 1 and math.isfinite(squares):  # else the reports hide the spread
                spread = min(
                    max((squares - total * total / count) / (count - 1) - noise / count, 0.0), spread
                )
            if count < present:
                variance += spread * (1 / count - 1 / present)
            if math.isfinite(variance):
                plain[:, output] = factor * total / count, factor * math.sqrt(variance)
        return with_plain(estimate, plain[0], plain[1])
