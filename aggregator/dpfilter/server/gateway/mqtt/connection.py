"""One connection to the broker, with paho driven by the event loop.

It speaks MQTT 3.1.1, and not 5, for two reasons. Version 5 passes a publisher's properties on, and paho
drops the connection at some that brokers allow, such as text with U+FEFF: one such message would be sent
again for ever. And Mosquitto 2.0.11 never frees the in-flight place of a message that is over a
subscriber's Maximum Packet Size, so large messages would stop all the others.

No connection is used twice. A message's id means nothing to a broker that has lost or rolled back the
session, so an acknowledgement on a later connection could delete another message.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

from dpfilter_sdk import DpfilterError

from .broker import Broker, why_untrusted

KEEPALIVE = 30  # seconds
READS = 500  # messages, before other work has a turn


class Disconnected(DpfilterError):
    """`refused`: trying again will not help until somebody changes a setting."""

    def __init__(self, reason: str, refused: bool = False) -> None:
        super().__init__(reason)
        self.refused = refused


class BrokerConnection:
    def __init__(
        self,
        broker: Broker,
        client_id: str,
        topic: str,
        old_topics: Sequence[str],  # filters that the session may still have
        on_message: Callable[["BrokerConnection", MQTTMessage], None],
        on_subscribed: Callable[[bool], None],  # is told whether the broker still had the session
    ) -> None:
        self._broker, self._topic, self._old_topics = broker, topic, list(old_topics)
        self._on_message, self._on_subscribed = on_message, on_subscribed
        self._loop, self._ended = asyncio.get_running_loop(), asyncio.Event()
        self._socket: Any = None
        self._failure: Disconnected | None = None
        self._accepted = self._resumed = self._paused = self._progress = False
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=False,
            protocol=MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        if broker.tls:
            client.tls_set_context(broker.tls)
        if broker.username is not None:
            client.username_pw_set(broker.username, broker.password)  # type: ignore[arg-type]

    async def run(self) -> None:
        """Connect, subscribe and pass messages on, until this raises `Disconnected`."""
        await self._open()
        while not (self._ended.is_set() or self._failure):
            self._client.loop_misc()  # pings, and gives up on a silent broker
            with suppress(TimeoutError):
                await asyncio.wait_for(self._ended.wait(), 1)
        early = "the connection ended before the login was accepted; check TLS and the client certificate"
        raise self._failure or Disconnected("the connection was lost" if self._accepted else early)

    async def _open(self) -> None:
        client = self._client
        try:
            await asyncio.to_thread(client.connect, self._broker.host, self._broker.port, KEEPALIVE)
        except ssl.SSLCertVerificationError as error:
            raise Disconnected(why_untrusted(error), True) from None
        except OSError as error:
            raise Disconnected(error.strerror or str(error)) from None
        if not (opened := client.socket()):
            raise Disconnected("the connection was lost")
        self._socket = opened
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_unsubscribe = self._unsubscribe_next
        client.on_message, client.on_socket_close = self._received, self._closing
        client.on_socket_register_write = lambda *_: self._loop.add_writer(opened, client.loop_write)
        client.on_socket_unregister_write = self._written
        self._loop.add_reader(opened, self._read)
        with suppress(OSError):  # the broker waits for each small acknowledgement
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_write()

    def acknowledge(self, message_id: int, qos: int) -> None:
        """Does nothing once the connection has ended: the broker then sends the message again."""
        if self._socket:
            self._client.ack(message_id, qos)

    def pause(self) -> None:
        """Leave messages with the broker. Its window is no bound: QoS 0 has none, and some overrun it."""
        self._paused = True
        if self._socket:
            self._loop.remove_reader(self._socket)

    def resume(self) -> None:
        if self._paused and self._socket:
            self._loop.add_reader(self._socket, self._read)
            self._loop.call_soon(self._read)  # TLS may hold bytes that the socket no longer shows
        self._paused = False

    async def close(self) -> None:
        """Send the acknowledgements that are queued, and say goodbye. The session stays."""
        if self._socket:
            self._client.disconnect()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._ended.wait(), 2)
        if stuck := self._socket:
            self._closing()
            stuck.close()

    def _read(self) -> None:
        for _ in range(READS):
            if self._paused or not self._socket:
                return
            self._progress = False
            try:
                self._client.loop_read()
            except Exception as error:  # paho raises all sorts at bytes that are not MQTT
                self._fail(f"its answer is not understood ({type(error).__name__})")
            if not (self._progress or (self._broker.tls and self._socket and self._socket.pending())):
                return
        self._loop.call_soon(self._read)

    def _fail(self, reason: str, refused: bool = False) -> None:
        self._failure = self._failure or Disconnected(reason, refused)
        self.pause()

    def _connected(self, client: Client, _: Any, flags: ConnectFlags, code: ReasonCode, *__: Any) -> None:
        if code.is_failure:
            self._fail(f"it refused the login: {str(code).lower()}", code != "Server unavailable")
        else:
            self._accepted, self._resumed = True, flags.session_present
            client.subscribe(self._topic, qos=1)

    def _subscribed(self, _: Client, __: Any, ___: int, codes: list[ReasonCode], *____: Any) -> None:
        if codes[0].is_failure:
            self._fail("it refused the subscription; let this login read the topics", True)
        elif codes[0].value < 1:
            self._fail("it grants only QoS 0, which loses messages; allow QoS 1", True)
        else:
            self._unsubscribe_next()

    def _unsubscribe_next(self, *_: Any) -> None:
        """Only once the new filter is granted, so that a topic which matches both is never without one."""
        if self._resumed and self._old_topics:
            self._client.unsubscribe(self._old_topics.pop())
        else:
            self._on_subscribed(self._resumed)

    def _received(self, _: Client, __: Any, message: MQTTMessage) -> None:
        self._progress = True
        self._on_message(self, message)

    def _written(self, *_: Any) -> None:
        self._loop.remove_writer(self._socket)

    def _closing(self, *_: Any) -> None:
        client, closing, self._socket = self._client, self._socket, None
        client.on_socket_close = client.on_socket_register_write = client.on_socket_unregister_write = None
        self._loop.remove_reader(closing)
        self._loop.remove_writer(closing)
        self._ended.set()
