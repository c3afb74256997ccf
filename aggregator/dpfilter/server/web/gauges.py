"""The latest estimate, and whose proofs fail, as metrics. Unlike the other metrics, these need a token."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from dpfilter.kinds.bands import Bands
from dpfilter.results.estimate import Estimate, group_table
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats

from ..log.rejections import Rejected
from .metrics import gauge


@dataclass(frozen=True)
class Gauges(Collector):
    study: Study
    latest: tuple[int, Estimate] | None
    lag: float
    rejected: Sequence[Rejected]

    def collect(self) -> Iterator[Metric]:
        yield from self._estimate()
        if self.rejected:
            name, labels = "dpfilter_participant_rejected", ["participant"]
            counts = CounterMetricFamily(
                f"{name}_reports", "Its reports that failed their proofs.", labels=labels
            )
            steps = GaugeMetricFamily(f"{name}_step", "The step of the latest of them.", labels=labels)
            for each in self.rejected:
                counts.add_metric([str(each.id)], each.reports)
                steps.add_metric([str(each.id)], each.last_step)
            yield from (counts, steps)

    def _estimate(self) -> Iterator[Metric]:
        study = self.study
        terms = {"study": study.name, "unit": study.unit, "statistic": study.statistic}
        yield InfoMetricFamily("dpfilter_study", "What is estimated.", terms)
        if not self.latest:
            return
        step, estimate = self.latest
        yield gauge("estimate_time_seconds", "When its step began, in unix time.", step * study.period)
        yield gauge("estimate_overdue_seconds", "For how long a newer one has been due.", self.lag)
        usable = estimate.trusted and estimate.complete
        yield gauge("estimate_trusted", "1 if it and its groups are both trusted and complete.", usable)
        yield gauge("estimate_participants", "Present at its step.", estimate.participants)
        yield gauge("estimate_reports", "Used at its step.", estimate.reports)
        names, bands = [(name,) for name in study.names], Bands(study)
        edges = bands.edges(estimate.value, estimate.std, estimate.participants)
        yield from _band("estimate", ["name"], names, estimate.value, edges)
        if table := group_table(estimate):
            groups = [(group,) for group in table.places]
            yield _family("group_participants", "Present.", ["group"], groups, table.participants.tolist())
            yield _family("group_reports", "Used at the step.", ["group"], groups, table.reports.tolist())
            both = [(group, name) for group in table.places for name in study.names]
            edges = bands.edges(table.value, table.std, table.participants)
            yield from _band("group_estimate", ["group", "name"], both, table.value, edges)


def _band(
    name: str, labels: Sequence[str], series: Sequence[Sequence[str]], value: Floats, edges: Sequence[Floats]
) -> Iterator[Metric]:
    for suffix, meaning, numbers in (
        ("", "The latest estimate.", value),
        ("_lower", "The lower edge of its 95% band.", edges[0]),
        ("_upper", "The upper edge of its 95% band.", edges[1]),
    ):
        yield _family(name + suffix, meaning, labels, series, numbers.ravel().tolist())


def _family(
    name: str, meaning: str, labels: Sequence[str], series: Sequence[Sequence[str]], numbers: Iterable[float]
) -> Metric:
    """An unknown number has no sample, since a NaN would spoil every sum that it is part of."""
    family = GaugeMetricFamily(f"dpfilter_{name}", meaning, labels=labels)
    for values, number in zip(series, numbers, strict=True):
        if math.isfinite(number):
            family.add_metric(values, number)
    return family
