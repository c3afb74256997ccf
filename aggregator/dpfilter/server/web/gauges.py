"""The latest estimate, and whose proofs fail, as metrics. Unlike the other metrics, these need a token."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from dpfilter.kinds.bands import Bands
from dpfilter.results.doubts import Doubt
from dpfilter.results.estimate import Estimate, GroupTable, fleet_table, group_table
from dpfilter_sdk import Study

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
        yield from _figures(study, "estimate", [], fleet_table(estimate), estimate.complete)
        if table := group_table(estimate):
            yield from _figures(study, "group", ["group"], table, estimate.complete)


def _figures(
    study: Study, whose: str, labels: list[str], table: GroupTable, complete: bool
) -> Iterator[Metric]:
    """Of the fleet, which has no labels, or of each group."""
    rows, bands = [(group,) * len(labels) for group in table.places], Bands(study)
    for name, meaning, counts in (
        ("trusted", "1 if the estimate is both trusted and complete.", (table.causes == 0) & complete),
        ("participants", "Present at the estimate's step.", table.participants),
        ("reports", "Used at the estimate's step.", table.reports),
        ("enrolled", "Enrolled at the estimate's step.", table.enrolled),
    ):
        if counts is not None:
            yield _family(f"{whose}_{name}", meaning, labels, rows, counts.tolist())
    causes = zip(rows, table.causes.tolist(), strict=True)
    doubted = [(*row, Doubt(cause).name.lower()) for row, cause in causes if cause]
    meaning = "1 while the estimate is not trusted, for this cause."
    yield _family(f"{whose}_doubt", meaning, [*labels, "cause"], doubted, [1] * len(doubted))
    series, stem = [(*row, name) for row in rows for name in study.names], "_".join([*labels, "estimate"])
    for name, meaning, value, std in (
        (stem, "The latest estimate.", table.value, table.std),
        (
            f"{stem}_plain",
            "The plain estimate, from the latest step's reports alone.",
            table.plain,
            table.plain_std,
        ),
    ):
        lower, upper = bands.edges(value, std, table.participants)
        for suffix, told, numbers in (
            ("", meaning, value),
            ("_lower", "The lower edge of its 95% band.", lower),
            ("_upper", "The upper edge of its 95% band.", upper),
        ):
            yield _family(name + suffix, told, [*labels, "name"], series, numbers.ravel().tolist())


def _family(
    name: str, meaning: str, labels: Sequence[str], series: Sequence[Sequence[str]], numbers: Iterable[float]
) -> Metric:
    """An unknown number has no sample, since a NaN would spoil every sum that it is part of."""
    family = GaugeMetricFamily(f"dpfilter_{name}", meaning, labels=labels)
    for values, number in zip(series, numbers, strict=True):
        if math.isfinite(number):
            family.add_metric(values, number)
    return family
