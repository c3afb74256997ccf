"""Whose proofs fail. Any reader of estimates gets the counts; pseudonyms need the operator's token itself."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..log.rejections import Rejected
from .running import Daemon

MAX_NAMED = 100  # `admin list` has them all


def rejections_json(daemon: Daemon, *, named: bool) -> dict[str, object]:
    def row(each: Rejected) -> dict[str, object]:
        member = daemon.enrolment.member(each.id)  # this process may not have read its enrolment yet
        group = member.group if member else ""
        return {
            "pseudonym": str(each.id),
            "group": group,
            "reports": each.reports,
            "last_step": each.last_step,
        }

    tally = daemon.rejections
    counts = {"reports": tally.total, "participants": tally.participants(), "failing": daemon.failing}
    return {**counts, "latest": list(map(row, tally.latest(MAX_NAMED))) if named else None}


@dataclass(frozen=True, eq=False)
class RejectedParticipants(Collector):
    latest: Sequence[Rejected]

    def collect(self) -> Iterator[Metric]:
        name, labels = "dpfilter_participant_rejected", ["participant"]
        counts = CounterMetricFamily(
            f"{name}_reports", "Its reports that failed their proofs.", labels=labels
        )
        steps = GaugeMetricFamily(f"{name}_step", "The step of the latest of them.", labels=labels)
        for each in self.latest:
            counts.add_metric([str(each.id)], each.reports)
            steps.add_metric([str(each.id)], each.last_step)
        if self.latest:
            yield from (counts, steps)
