"""A connection to NATS that is made again whenever it is lost, for whatever reason.

nats-py's own reconnection is turned off. It gives up for good after a `-ERR` from the server, and it sends
messages again long after their senders were told that they had failed. Each connection here is a new client.
"""

import asyncio
import ipaddress
import random
import socket
import ssl
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import nats
from nats.aio.client import Client
from nats.aio.client import __version__ as client_version
from nats.js.errors import APIError

from ..base import MAX_ENTRY, Conflict, LogError, LogFull, NatsSettings

OLDEST_SERVER = (2, 12, 5)  # earlier ones lose track of messages beside one that was erased
OLDEST_TLS_CLIENT = (2, 17)  # earlier ones go on in plain text if the server does not demand TLS
MAX_MESSAGE = MAX_ENTRY + 1024  # with its headers
ATTEMPT = 3.0  # seconds for connecting to one server and logging in
PAUSE = 0.2  # between rounds of attempts
FIRST_ROUNDS = 10  # only the first connection gives up

_WRONG_SEQUENCE = (10071, 10164)
_NO_ROOM = (10002, 10023, 10047)  # in the account, or on the server
_STREAM_FULL = ("maximum bytes exceeded", "maximum messages exceeded")


@contextmanager
def translated() -> Iterator[None]:
    """Raises NATS's errors as ours. Also raises a cancellation that nats-py, or `wait_for` in Python 3.11,
    has swallowed, which would keep the daemon from ever stopping."""
    task = asyncio.current_task()
    assert task
    cancellations = task.cancelling()
    try:
        yield
    except APIError as error:
        if error.err_code in _NO_ROOM or error.description in _STREAM_FULL:
            raise LogFull(f"JetStream's store is full: {error.description}") from error
        kind = Conflict if error.err_code in _WRONG_SEQUENCE else LogError
        raise kind(f"JetStream: {error.description or 'no answer'}") from error
    except (nats.errors.Error, TimeoutError, OSError) as error:
        raise LogError(f"NATS: {_describe(error)}") from error
    finally:
        if task.cancelling() > cancellations:
            raise asyncio.CancelledError


def _describe(error: Exception | None) -> str:
    return str(error or "").removeprefix("nats: ").strip("'") or "no answer"


class _Client(Client):
    """Adds two things that nats-py has no public way to do."""

    async def _process_info(self, info: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        self._max_payload = info.get("max_payload", self._max_payload)  # the account's comes after the login
        await super()._process_info(info, *args, **kwargs)

    async def abort(self) -> None:
        """Close, and keep the operating system from delivering what is still unsent."""
        if writer := getattr(self._transport, "_io_writer", None):
            with suppress(OSError, AttributeError):  # it has closed already
                linger = struct.pack("ii", 1, 0)
                writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            writer.transport.abort()
        with suppress(LogError), translated():
            self._pending_data_size = 0
            await asyncio.wait_for(self.close(), 1)


class _Server(NamedTuple):
    url: str
    tls_hostname: str | None = None


class NatsConnection:
    def __init__(self, url: str, settings: NatsSettings) -> None:
        self._settings = settings
        urls = url.split(",")
        self._servers = [_Server(each) for each in random.sample(urls, len(urls))]  # the last tried is last
        self._tls = bool(settings.ca or settings.certificate) or any(u.startswith("tls://") for u in urls)
        self._client: _Client | None = None
        self._problems: dict[str, None] = {}  # why there is no client
        self._keeper: asyncio.Task[None] | None = None

    @property
    def problems(self) -> str:
        return "; ".join(self._problems) or "no answer"

    @property
    def trouble(self) -> str | None:
        if self._client and self._client.is_connected:
            return None
        return f"cut off from NATS: {_describe(self._client.last_error) if self._client else self.problems}"

    @property
    def client(self) -> Client:
        if trouble := self.trouble:
            raise LogError(trouble)
        assert self._client
        return self._client

    async def open(self) -> None:
        if self._tls and tuple(map(int, client_version.split(".")[:2])) < OLDEST_TLS_CLIENT:
            raise LogError(f"TLS needs nats-py 2.17 or later, not {client_version}: pip install -U nats-py")
        for _ in range(FIRST_ROUNDS):
            if await self._try_each():
                self._keeper = asyncio.create_task(self._keep())
                return
            await asyncio.sleep(PAUSE)
        raise LogError(self.problems)

    async def aclose(self) -> None:
        if self._keeper:
            self._keeper.cancel()
            await asyncio.wait([self._keeper])
        if self._client:
            await self._client.abort()

    async def _keep(self) -> None:
        while True:
            if lost := self._client:
                while lost.is_connected:
                    await asyncio.sleep(PAUSE / 2)
                self._learn_peers(lost)
                await lost.abort()
                self._client, self._problems = None, {_describe(lost.last_error): None}
            if not await self._try_each():
                await asyncio.sleep(PAUSE)

    def _learn_peers(self, client: Client) -> None:
        """The cluster's other nodes take the login, and the name in the certificate, of the one they know."""
        used = self._servers[-1]
        parts = urlsplit(used.url)
        login, at, _ = parts.netloc.rpartition("@")
        known = {urlsplit(server.url).netloc.rpartition("@")[2] for server in self._servers}
        for peer in client.discovered_servers:
            if peer.netloc not in known:
                name = (used.tls_hostname or parts.hostname) if _is_ip(peer.hostname) else None
                self._servers.insert(-1, _Server(f"{parts.scheme}://{login}{at}{peer.netloc}", name))

    async def _try_each(self) -> bool:
        problems: dict[str, None] = {}
        for server in list(self._servers):
            self._servers.append(self._servers.pop(0))
            try:
                self._client = await self._connect(server)
                return True
            except LogError as error:
                problem = str(error).removeprefix("NATS: ")
                problems[problem] = self._problems[problem] = None
        self._problems = problems
        return False

    async def _connect(self, server: _Server) -> _Client:
        client, errors = _Client(), list[Exception]()

        async def on_error(error: Exception) -> None:
            errors[:] = [error]

        try:
            with translated():
                try:
                    async with asyncio.timeout(ATTEMPT):
                        await client.connect([server.url], error_cb=on_error, **self._options(server))
                        await client.flush()
                except nats.errors.NoServersError:
                    raise errors[0] from None
                except nats.errors.SecureConnWantedError:
                    raise LogError("the server does not offer TLS, so nothing was sent to it") from None
                except ValueError as error:  # in a URL or a credentials file
                    raise LogError(str(error)) from None
            _check_server(client)
        except BaseException:
            await client.abort()
            raise
        return client

    def _options(self, server: _Server) -> dict[str, Any]:
        settings = self._settings
        options: dict[str, Any] = {
            "name": "dpfilter",
            "allow_reconnect": False,
            "max_reconnect_attempts": 1,  # which also limits a first connection
            "reconnect_time_wait": 0,
            "ping_interval": 2,
            "tls_hostname": server.tls_hostname,
            "user_credentials": settings.credentials or None,
            "user": settings.user or None,
            "password": settings.password or None,
            "token": settings.token or None,
        }
        if self._tls:
            try:
                options["tls"] = context = ssl.create_default_context(cafile=settings.ca or None)
                if settings.certificate:
                    context.load_cert_chain(settings.certificate, settings.key or None)
            except OSError as error:
                raise LogError(f"cannot load `ca`, `certificate` or `key` of [nats]: {error}") from None
        return options


def _check_server(client: Client) -> None:
    version = client.connected_server_version
    if (found := (version.major, version.minor, version.patch)) < OLDEST_SERVER:
        needed, running = (".".join(map(str, each)) for each in (OLDEST_SERVER, found))
        raise LogError(f"it needs NATS {needed} or later, not {running}, which can fail to erase reports")
    if client.max_payload < MAX_MESSAGE:
        raise LogError(f"it needs a `max_payload` of 1 MB in NATS, not {client.max_payload} bytes")


def _is_ip(host: str | None) -> bool:
    with suppress(ValueError):
        return bool(ipaddress.ip_address(host or ""))
    return False
