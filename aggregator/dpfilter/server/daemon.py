"""The aggregator, assembled: which parts each role runs, and the order in which they start and stop."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from dpfilter.kinds import kind_of
from dpfilter_sdk import InputError, Study
from dpfilter_sdk._proto import admin_pb2, aggregator_pb2, estimates_pb2, gateway_pb2
from dpfilter_sdk.aliases import Clock

from .admin.service import AdminService
from .deployment import restore
from .deployment.folder import Folder
from .deployment.private_files import read_token
from .deployment.tokens import Tokens
from .estimator.closer import Closer
from .estimator.forecasts import Forecasts
from .estimator.leader import Estimator
from .estimator.schedule import LEAP, Schedule
from .estimator.service import MAX_READERS, EstimatesService
from .helper.client import Unmasker
from .helper.proved import warn_if_unproved
from .ingest.admission import Admission
from .ingest.batches import Ingest
from .ingest.gateway import GatewayService
from .ingest.services import MAX_MESSAGE, MAX_WATCHERS, AggregatorService
from .log import control
from .log.published import Feed
from .log.records import has_proofs
from .log.rejections import Rejections
from .log.retry import persist, repeat
from .messages import event
from .registry.registry import Registry
from .rpc.serving import serving
from .web.app import serving_http
from .web.running import STALL, Daemon

ROLES = ("all", "ingest", "estimate")


@dataclass(frozen=True)
class Options:
    """How one process differs from the folder's settings."""

    role: str = "all"
    log: str | None = None
    listen: str | None = None
    http: str | None = None
    clock: Clock = time.time
    leap: float = LEAP  # seconds by which the clock may jump ahead and still be believed


@asynccontextmanager
async def running(folder: Folder, options: Options) -> AsyncIterator[Daemon]:
    """Serve for the length of the block. If a background job fails, the block is cancelled."""
    settings, study = folder.settings, Study.load(folder.study_file)
    kind_of(study).check_servable()
    if options.role != "all" and not (options.log or folder.log_url):
        raise InputError(f"--role {options.role} needs a log that processes can share: --log nats://...")
    async with AsyncExitStack() as stack:
        restore.notice_old_backup(folder)
        log = await folder.open_log(options.log)
        stack.push_async_callback(log.aclose)
        await _prepare(partial(folder.refuse_emptied, log), log.shared)
        registry = Registry(log, study, settings.invite_sha256, settings.tickets)
        await _prepare(registry.start, log.shared)
        if not log.shared:
            await restore.claim(folder, registry, options.clock())
        if registry.enrolment.tickets.held:
            event("unused tickets are held back since a restore: see `admin release-tickets`", warning=True)
        feed = Feed(log, len(study.names), registry.current.study.groups)
        await _prepare(feed.refresh, log.shared)
        jobs: list[Callable[[], Coroutine[Any, Any, object]]] = [feed.run]
        if log.shared:
            jobs.append(partial(repeat, registry.refresh, 0.2))

        warn_if_unproved(study)
        rejections = Rejections(log)
        await _prepare(rejections.refresh, log.shared)
        if log.shared and has_proofs(study):
            jobs.append(partial(repeat, rejections.refresh, 1))

        estimator = unmasker = None
        if options.role != "ingest":
            if kind_of(study).masked:
                unmasker = Unmasker(log, registry, rejections, read_token(folder.helper_token_file))
                stack.push_async_callback(unmasker.close)
                await _prepare(unmasker.start, log.shared)
            schedule = partial(Schedule, options.clock, study.period, settings.grace, options.leap)
            closer = Closer(log, registry, schedule, settings.catch_up, ingests=options.role == "all")
            estimator = Estimator(log, registry, settings, closer, unmasker)
            await _prepare(closer.start, log.shared)
            stack.push_async_callback(estimator.finish)
            jobs.append(estimator.run)
        await stack.enter_async_context(_background(jobs))

        tokens = Tokens(folder, registry.secrets, log.shared)
        ingest = service = gateway = listen = None
        if options.role != "estimate":
            ingest = Ingest(log)
            await stack.enter_async_context(
                _background([partial(repeat, partial(_probe, ingest, registry), 1)])
            )
            admission = Admission(settings.limits, registry, ingest, options.clock)
            service = AggregatorService(settings, registry, admission, feed, tokens)
            stack.push_async_callback(service.door.gatherer.drain)
            gateway = GatewayService(tokens, registry, admission)
            listen = options.listen or settings.listen

        # Processes that share a folder cannot share a port: the settings' goes with the settings' gRPC port.
        http = (
            options.http if options.http is not None else settings.http if listen == settings.listen else ""
        )
        daemon = Daemon(
            folder,
            log,
            tokens,
            registry,
            feed,
            Forecasts(log, lambda: registry.current.study),
            options.clock,
            listen,
            http,
            ingest,
            service,
            estimator,
            unmasker,
            rejections,
            gateway,
        )
        if listen:
            await stack.enter_async_context(_serving_grpc(daemon, listen))
        if http:
            await stack.enter_async_context(serving_http(daemon))
        yield daemon


def _serving_grpc(daemon: Daemon, listen: str) -> AbstractAsyncContextManager[None]:
    settings, certificates = daemon.folder.settings, daemon.folder.certificates
    estimates = EstimatesService(daemon.registry.current, daemon.feed, daemon.forecasts, daemon.tokens)
    admin = AdminService(settings, daemon.tokens, daemon.registry, partial(_obstacle, daemon))
    services = {
        estimates_pb2.DESCRIPTOR.services_by_name["Estimates"]: estimates,
        aggregator_pb2.DESCRIPTOR.services_by_name["Aggregator"]: daemon.service,
        gateway_pb2.DESCRIPTOR.services_by_name["Gateway"]: daemon.gateway,
        admin_pb2.DESCRIPTOR.services_by_name["Admin"]: admin,
    }
    certificate = certificates.server if settings.tls else None
    if certificate:
        event("certificate", expires=certificates.expiry().isoformat())
    calls = settings.limits.streams + MAX_WATCHERS + MAX_READERS + 1000
    return serving(services, listen, certificate, MAX_MESSAGE, calls, lambda: not daemon.problems)


def _obstacle(daemon: Daemon) -> str | None:
    """What keeps the estimator from its work, as far as this process can tell."""
    if trouble := daemon.log.trouble:
        return f"the log is unavailable ({trouble})"
    if daemon.unmasker and daemon.unmasker.trouble:
        return f"the helper does not answer ({daemon.unmasker.trouble})"
    if (
        not (daemon.estimator and daemon.estimator.machine)
        and daemon.lag > STALL + daemon.folder.settings.catch_up
    ):
        return f"the next estimate is {daemon.lag:.0f} s overdue (see the estimator's messages)"
    return None


async def _probe(ingest: Ingest, registry: Registry) -> None:
    """A load balancer sends an unhealthy process no report, so none would show that the log is back."""
    if ingest.trouble:
        await registry.record(control.Probe())
        ingest.trouble = None


async def _prepare(job: Callable[[], Coroutine[Any, Any, None]], patiently: bool) -> None:
    """A replicated log may be electing a leader; a local one that fails at the start is an error."""
    await (persist(job) if patiently else job())


@asynccontextmanager
async def _background(jobs: list[Callable[[], Coroutine[Any, Any, object]]]) -> AsyncIterator[None]:
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job()) for job in jobs]
            yield
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as failures:
        first: BaseException = failures
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
        raise first from None
