"""Prometheus metrics. They need no token, so they hold no estimate and no pseudonym."""

from collections.abc import Iterator
from contextlib import suppress

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dpfilter_sdk import InputError

from ..deployment.gateway_client import Outcome
from ..ingest.batches import OUTCOMES
from ..log.records import has_proofs
from .view import View


def registry_of(view: View) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Daemon(view))
    ProcessCollector(registry=registry)
    return registry


def gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"dpfilter_{name}", meaning, value)


def _counter(name: str, meaning: str, value: float) -> Metric:
    return CounterMetricFamily(f"dpfilter_{name}", meaning, value)


class _Daemon(Collector):
    def __init__(self, view: View) -> None:
        self._view = view

    def collect(self) -> Iterator[Metric]:
        view = self._view
        yield gauge("participants_enrolled", "Enrolled, and neither left nor revoked.", view.enrolment.active)
        yield gauge("step_lag_seconds", "For how long the next estimate has been due.", view.lag)
        if view.feed.latest:
            step, estimate = view.feed.latest
            yield gauge("published_step", "The last step that has an estimate.", step)
            yield gauge("participants", "Present at that step.", estimate.participants)
            yield gauge("model_misfit", "Squared innovations over the model's: 1 is a fit.", estimate.misfit)
            yield gauge("model_trusted", "0 while the band should not be believed.", estimate.trusted)
            yield gauge(
                "estimate_complete",
                "0 while an event source is behind, or after a restore.",
                estimate.complete,
            )
        if view.ingest and view.service:
            reports = CounterMetricFamily("dpfilter_reports", "Reports received.", labels=["outcome"])
            for outcome in OUTCOMES:
                reports.add_metric([outcome], view.ingest.outcomes[outcome])
            yield reports
            yield gauge("streams", "Open streams of reports.", view.service.streams)
            with suppress(OSError, InputError):  # there is none without TLS
                expiry = view.folder.certificates.expiry().timestamp()
                yield gauge("certificate_expiry_seconds", "Its end, in unix time.", expiry)
        if view.gateway:
            packets = CounterMetricFamily("dpfilter_packets", "Packets from gateways.", labels=["outcome"])
            for fate in Outcome:
                packets.add_metric([fate.name.lower()], view.gateway.outcomes[fate])
            yield packets
        if view.estimator:
            ledger = view.estimator.ledger
            yield gauge("estimator_leading", "0 while standing by.", ledger is not None)
            yield gauge("publish_delay_seconds", "From closing to publication.", view.estimator.delay)
            yield _counter("duplicate_reports", "Repeats counted once.", ledger.duplicates if ledger else 0)
        if has_proofs(view.enrolment.study):
            yield _counter("rejected_reports", "Failed their proofs, in all the log.", view.rejections.total)
            yield gauge("participants_failing", "Had one rejected within `forget_after`.", view.failing)
        if view.unmasker:
            yield gauge("helper_up", "0 while steps wait for the helper.", not view.unmasker.trouble)
            yield _counter("discarded_sums", "Masked sums that could not be used.", view.unmasker.discarded)
