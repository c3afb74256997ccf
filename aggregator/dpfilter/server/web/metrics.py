"""Prometheus metrics. They need no token, so they hold no estimate and no pseudonym."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dpfilter_sdk import InputError

from ..gateway.client import PacketOutcome
from ..ingest.enrolling import REFUSALS
from ..log.records import has_proofs
from .running import Daemon

OUTCOMES = ("stored", "late", "future", "malformed", "throttled", "overloaded", "unavailable")  # of reports


def registry_of(daemon: Daemon) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Metrics(daemon))
    ProcessCollector(registry=registry)
    return registry


def gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"dpfilter_{name}", meaning, value)


def _counter(name: str, meaning: str, value: float) -> Metric:
    return CounterMetricFamily(f"dpfilter_{name}", meaning, value)


def _counters(name: str, meaning: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"dpfilter_{name}", meaning, labels=[label])
    for text, count in counts.items():
        family.add_metric([text], count)
    return family


class _Metrics(Collector):
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon

    def collect(self) -> Iterator[Metric]:
        daemon = self._daemon
        yield gauge(
            "participants_enrolled", "Enrolled, and neither left nor revoked.", daemon.enrolment.active
        )
        yield gauge("step_lag_seconds", "For how long the next estimate has been due.", daemon.lag)
        if daemon.feed.latest:
            step, estimate = daemon.feed.latest
            yield gauge("published_step", "The last step that has an estimate.", step)
            yield gauge("participants", "Present at that step.", estimate.participants)
            yield gauge("model_misfit", "Squared innovations over the model's: 1 is a fit.", estimate.misfit)
            yield gauge("model_trusted", "0 while the band should not be believed.", estimate.trusted)
            yield gauge(
                "estimate_complete",
                "0 while an event source is behind, or after a restore.",
                estimate.complete,
            )
        if daemon.ingest and daemon.service:
            reports = {outcome: daemon.ingest.outcomes[outcome] for outcome in OUTCOMES}
            yield _counters("reports", "Reports received.", "outcome", reports)
            refused = {reason: daemon.service.enroller.refusals[reason] for reason in REFUSALS.values()}
            yield _counters("refused_enrolments", "Tries to enrol that were refused.", "reason", refused)
            yield gauge("streams", "Open streams of reports.", daemon.service.streams)
            with suppress(OSError, InputError):  # there is none without TLS
                expiry = daemon.folder.certificates.expiry().timestamp()
                yield gauge("certificate_expiry_seconds", "Its end, in unix time.", expiry)
        if daemon.gateway:
            packets = {fate.name.lower(): int(daemon.gateway.outcomes[fate]) for fate in PacketOutcome}
            yield _counters("packets", "Packets from gateways.", "outcome", packets)
        if daemon.estimator:
            machine = daemon.estimator.machine
            yield gauge("estimator_leading", "0 while standing by.", machine is not None)
            yield gauge("publish_delay_seconds", "From closing to publication.", daemon.estimator.delay)
            yield _counter("duplicate_reports", "Repeats counted once.", machine.duplicates if machine else 0)
        if has_proofs(daemon.study):
            yield _counter(
                "rejected_reports", "Failed their proofs, in all the log.", daemon.rejections.total
            )
            yield gauge("participants_failing", "Had one rejected within `forget_after`.", daemon.failing)
        if daemon.unmasker:
            yield gauge("helper_up", "0 while steps wait for the helper.", not daemon.unmasker.trouble)
            yield _counter("discarded_sums", "Masked sums that could not be used.", daemon.unmasker.discarded)
