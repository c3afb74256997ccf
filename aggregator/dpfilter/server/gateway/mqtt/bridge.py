"""Takes messages from the broker, hands them to the daemon, and only then acknowledges them."""

import asyncio
import random
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from paho.mqtt.client import MQTTMessage

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.messages import event
from dpfilter_sdk import DpfilterError
from dpfilter_sdk.transport.packet import MAX_PACKET

from ..client import Delivery, GatewayClient, PacketOutcome, Undelivered
from .broker import Broker
from .connection import BrokerConnection, Disconnected
from .deferred import Deferred, Unusable
from .topics import TopicFilter, note_filter

MAX_HELD, MAX_HELD_BYTES = 20_000, 32 << 20  # in memory, and not yet acknowledged
BATCH = 5000
DRAIN = 10.0  # seconds
COUNTS_EVERY = 60.0
LONGEST_PAUSE = 4.0  # well within the daemon's `catch_up`, so that a backlog is on time
_REFUSED = "the daemon refuses the token; run `admin gateway-folder` again, and use its gateway.toml"
_UNUSABLE = (
    "deferred.db cannot be used, so packets that must be deferred wait at the broker; "
    "make room on its disk, or delete it if it is damaged"
)
_T = TypeVar("_T")


class Held(NamedTuple):
    connection: BrokerConnection
    message_id: int
    qos: int
    delivery: Delivery | None  # None: refused here, but acknowledged only in its turn


def _pauses() -> Iterator[float]:
    pause = 0.1
    while True:
        yield pause * random.uniform(0.5, 1)
        pause = min(2 * pause, LONGEST_PAUSE)


@contextmanager
def _despite_the_disk() -> Iterator[None]:
    try:
        yield
    except Unusable as error:
        event(_UNUSABLE, warning=True, error=str(error))


class Bridge:
    def __init__(
        self, broker: Broker, topics: TopicFilter, daemon: GatewayClient, deferred: Deferred
    ) -> None:
        self.counts: Counter[str] = Counter()
        self.subscribed = asyncio.Event()
        self._broker, self._topics = broker, topics
        self._daemon, self._deferred, self._disk = daemon, deferred, ThreadPoolExecutor(1)
        self._held: deque[Held] = deque()
        self._waiting: dict[Delivery, list[Held]] = {}  # not acknowledged: deferred.db could not take them
        self._bytes, self._draining = 0, False
        self._connection: BrokerConnection | None = None
        self._some, self._none, self._room = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._note_held()

    async def listen(self, client_id: str, old_topics: Sequence[str]) -> None:
        """Stay connected. Only a refusal at the start ends this; a later one may be a passing mistake."""
        pauses = _pauses()
        while True:
            await self._room.wait()
            self._connection = connection = BrokerConnection(
                self._broker, client_id, self._topics.text, old_topics, self._take, self._note_subscribed
            )
            began = time.monotonic()
            try:
                await connection.run()
            except Disconnected as error:
                if error.refused and not self.subscribed.is_set():
                    raise DpfilterError(f"{self._broker}: {error}") from None
                event("no connection to the broker", warning=True, broker=self._broker, error=str(error))
            finally:
                await connection.close()
            if time.monotonic() > began + 2 * LONGEST_PAUSE:
                pauses = _pauses()
            await asyncio.sleep(next(pauses))

    def _note_subscribed(self, resumed: bool) -> None:
        if self.subscribed.is_set() and not resumed:
            self.counts["sessions_lost"] += 1
            event("the broker has lost the session, and any messages that waited in it", warning=True)
        event("subscribed", broker=self._broker, session="resumed" if resumed else "new")
        self.subscribed.set()

    def _take(self, connection: BrokerConnection, message: MQTTMessage) -> None:
        self.counts["received"] += 1
        if not message.qos:
            self.counts["qos_0"] += 1
            event("a device publishes at QoS 0, so its packets can be lost; have it use QoS 1", warning=True)
        delivery = self._delivery(message)
        self._held.append(Held(connection, message.mid, message.qos, delivery))
        self._bytes += len(delivery.packet) if delivery else 0
        self._note_held()

    def _delivery(self, message: MQTTMessage) -> Delivery | None:
        try:
            sender = self._topics.sender(message.topic)
        except UnicodeDecodeError:
            sender = None
        if message.retain:  # an old copy for a new subscription; the id may be another device's by now
            self._refused("retained")
        elif len(message.payload) > MAX_PACKET:
            self._refused("too_large")
        elif not sender:
            self._refused("bad_topic")
        else:
            return Delivery(sender[0], bytes(message.payload), sender[1])
        return None

    def _refused(self, reason: str, count: int = 1) -> None:
        if count:
            self.counts[reason] += count
            event(f"a message was not stored: {reason}", warning=True, so_far=self.counts[reason])

    @property
    def _in_memory(self) -> int:
        return len(self._held) + len(self._waiting)

    def _note_held(self) -> None:
        room = self._in_memory < MAX_HELD and self._bytes < MAX_HELD_BYTES and not self._draining
        for flag, value in (self._some, self._held), (self._none, not self._held), (self._room, room):
            flag.set() if value else flag.clear()
        if self._connection:
            self._connection.resume() if room else self._connection.pause()

    async def forward(self) -> None:
        """One batch at a time, which keeps the acknowledgements in order.

        Messages of a connection that has ended go too: the broker may have lost its copies.
        """
        while True:
            await self._some.wait()
            batch = list(islice(self._held, BATCH))
            deliveries = [each.delivery for each in batch if each.delivery]
            answers = list(zip(deliveries, await self._deliver(deliveries), strict=True))
            later = [delivery for delivery, outcome in answers if not outcome.final]
            # While some wait, only their job tries the file: a locked one takes long to fail.
            waiting = set(later) if self._waiting or not await self._defer(later) else set()
            self._count([outcome for _, outcome in answers])
            for each in batch:
                self._held.popleft()
                if each.delivery and each.delivery in waiting:
                    self._set_aside(each.delivery, each)
                else:
                    each.connection.acknowledge(each.message_id, each.qos)
            self._bytes -= sum(len(each.packet) for each in deliveries)
            self._note_held()

    async def _defer(self, deliveries: Sequence[Delivery]) -> bool:
        """Whether they may be acknowledged."""
        with _despite_the_disk():
            if deliveries:
                self._refused("dropped", await self._on_disk(self._deferred.add, deliveries, time.time()))
            return True
        return False

    def _set_aside(self, delivery: Delivery, message: Held) -> None:
        """Let later acknowledgements pass this one, though MQTT-4.6.0-2 asks for them in order.

        The other choices are to stop every device, or to acknowledge a packet that is on no disk.
        Mosquitto finds a message by its id, in any order.
        """
        self._bytes += len(delivery.packet) * (delivery not in self._waiting)
        copies = self._waiting.get(delivery, [])
        self._waiting[delivery] = [
            each for each in copies if each.qos and each.connection is message.connection
        ]
        self._waiting[delivery].append(message)

    async def retry_waiting(self) -> None:
        """Offer them to the daemon again, and those that it still cannot take to the file."""
        while True:
            await asyncio.sleep(1)
            if not self._waiting:
                continue
            done, again, outcomes = await self._retry(list(self._waiting))
            self._count(outcomes)
            self._release(done)
            if await self._defer(again):
                self._release(again)

    def _release(self, deliveries: Sequence[Delivery]) -> None:
        for delivery in deliveries:
            self._bytes -= len(delivery.packet)
            for each in self._waiting.pop(delivery):
                each.connection.acknowledge(each.message_id, each.qos)
        self._note_held()

    async def retry_deferred(self) -> None:
        while True:
            with _despite_the_disk():
                while due := await self._on_disk(self._deferred.due, time.time()):
                    done, again, outcomes = await self._retry(due)
                    too_old = await self._on_disk(self._deferred.settle, done, again, time.time())
                    self._refused("dropped", too_old)
                    self._count(outcomes)
            await asyncio.sleep(1)

    async def _retry(
        self, deliveries: Sequence[Delivery]
    ) -> tuple[list[Delivery], list[Delivery], list[PacketOutcome]]:
        """Those that now have a final outcome, the rest, and the final outcomes."""
        answers = list(zip(deliveries, await self._deliver(deliveries), strict=True))
        done = [delivery for delivery, outcome in answers if outcome.final]
        again = [delivery for delivery, outcome in answers if not outcome.final]
        return done, again, [outcome for _, outcome in answers if outcome.final]

    async def _deliver(self, deliveries: Sequence[Delivery]) -> list[PacketOutcome]:
        pauses, failed = _pauses(), False
        while True:
            try:
                outcomes = await self._daemon.deliver(deliveries)
            except Undelivered as error:
                what = _REFUSED if error.refused else "no answer from the daemon; trying again"
                event(what, warning=True, error=str(error))
                failed = True
                await asyncio.sleep(next(pauses))
            else:
                if failed:
                    event("the daemon takes packets again")
                return outcomes

    def _count(self, outcomes: Sequence[PacketOutcome]) -> None:
        for outcome, count in Counter(outcomes).items():
            if outcome.stored:
                self.counts[outcome.name.lower()] += count
            else:
                self._refused(outcome.name.lower(), count)

    async def _on_disk(self, job: Callable[..., _T], *args: Any) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._disk, job, *args)

    async def log_counts(self) -> None:
        deferred = None
        with _despite_the_disk():
            deferred = await self._on_disk(self._deferred.count)
        event("counts", counts=dict(self.counts), held=self._in_memory, deferred=deferred)

    async def keep_logging(self) -> None:
        while True:
            await asyncio.sleep(COUNTS_EVERY)
            await self.log_counts()

    async def drain(self) -> None:
        """Take no more, and finish what is held. Whatever is left, the broker still has."""
        self._draining = True
        self._note_held()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._none.wait(), DRAIN)

    def close(self) -> None:
        self._disk.shutdown()


@asynccontextmanager
async def bridging(
    folder: Path, broker: Broker, topics: TopicFilter, client_id: str
) -> AsyncIterator[Bridge]:
    """The block begins once the broker has the subscription. If a job fails, the block is cancelled."""
    async with AsyncExitStack() as stack:
        daemon = await stack.enter_async_context(GatewayClient(folder))
        deferred = stack.enter_context(closing(Deferred(Folder(folder).deferred_file)))
        bridge = stack.enter_context(closing(Bridge(broker, topics, daemon, deferred)))
        listen = partial(bridge.listen, client_id, note_filter(folder, topics))
        try:
            async with asyncio.TaskGroup() as group:
                work = (
                    listen,
                    bridge.forward,
                    bridge.retry_deferred,
                    bridge.retry_waiting,
                    bridge.keep_logging,
                )
                jobs = [group.create_task(job()) for job in work]
                await bridge.subscribed.wait()
                yield bridge
                await bridge.drain()
                for job in jobs:
                    job.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        await bridge.log_counts()
