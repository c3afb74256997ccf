"""A running daemon's parts, for whatever watches it. A part is None if the process's role lacks it."""

from dataclasses import dataclass

from dpfilter.results.doubts import Doubt
from dpfilter.results.estimate import cause_of
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Clock

from ..deployment.folder import Folder
from ..deployment.tokens import Tokens
from ..estimator.forecasts import Forecasts
from ..estimator.leader import Estimator
from ..helper.client import Unmasker
from ..ingest.batches import Ingest
from ..ingest.gateway import GatewayService
from ..ingest.services import AggregatorService
from ..log import Log
from ..log.published import Feed
from ..log.rejections import Rejections
from ..registry.enrolment import Enrolment
from ..registry.registry import Registry

STALL = 60.0  # seconds by which an estimate may be overdue before the daemon calls itself unhealthy


@dataclass(frozen=True)
class Daemon:
    folder: Folder
    log: Log
    tokens: Tokens
    registry: Registry
    feed: Feed
    forecasts: Forecasts
    clock: Clock
    listen: str | None
    http: str
    ingest: Ingest | None
    service: AggregatorService | None
    estimator: Estimator | None
    unmasker: Unmasker | None
    rejections: Rejections
    gateway: GatewayService | None

    @property
    def study(self) -> Study:
        return self.registry.current.study

    @property
    def enrolment(self) -> Enrolment:
        return self.registry.enrolment

    @property
    def lag(self) -> float:
        """For how many seconds the next estimate has been due."""
        step = self.feed.latest[0] if self.feed.latest else self.registry.current.closed
        due = (step + 2) * self.study.period + self.folder.settings.grace
        return max(0.0, self.clock() - due) if step >= 0 else 0.0

    @property
    def failing(self) -> int:
        """How many had a report rejected lately: within the time for which a silent one counts as present."""
        step = self.feed.latest[0] if self.feed.latest else 0
        return self.rejections.participants(since=step - self.study.forget_after)

    @property
    def problems(self) -> list[str]:
        """What both health checks follow. It takes no token, so it quotes no address or path."""
        found = []
        if self.log.trouble:
            found.append("the log is unavailable")
        if self.ingest and self.ingest.trouble:
            found.append("reports cannot be stored")
        if self.unmasker and self.unmasker.trouble:
            found.append("the helper does not answer")
        if self.unmasker and self.unmasker.discarding:
            found.append("masked sums are being discarded")
        # Not for a withheld sum: a fleet that is still small could never grow behind a load balancer.
        if self.unmasker and self.feed.latest and cause_of(self.feed.latest[1]) == Doubt.REJECTED:
            found.append("most reports are being rejected")
        if (self.registry.current.closed + 1) * self.study.period > self.clock() + STALL:
            found.append("the clock is behind steps that have already closed")
        if self.estimator and self.lag > STALL + self.folder.settings.catch_up:
            found.append(f"the next estimate is {self.lag:.0f} s overdue")
        return found
