"""The log as one NATS JetStream stream, with a subject for each kind of entry.

Positions are the stream's sequence numbers. A conditional append is JetStream's
`Nats-Expected-Last-Subject-Sequence`. Reads are batched direct gets (NATS 2.11 and later), so a
reader keeps nothing on the servers and loses nothing when one of them dies.
"""

import asyncio
import json
import secrets
import ssl
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import nats
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import api
from nats.js.errors import APIError, NotFoundError

from ..settings import NatsSettings
from .base import FORMAT, PAGE_BYTES, PAGE_ENTRIES, Conflict, Entry, Kind, Log, LogError

TIMEOUT = 1.0  # short, so that work resumes as soon as the stream has a leader again
LEASE = 2.5  # seconds without a renewal after which a standby takes over
CONNECT_TIMEOUT = 15.0

_WRONG_SEQUENCE = (10071, 10164)
_ONLY_LATEST = {"Nats-Rollup": "sub"}
_NOT_CLUSTERED = 10074
_NO_SUCH_MESSAGE = (10037, 10043, 10057)


@contextmanager
def _translated() -> Iterator[None]:
    """Raises NATS's errors as ours. Also raises a cancellation that nats-py, or `wait_for` in Python 3.11,
    has swallowed, which would keep the daemon from ever stopping."""
    task = asyncio.current_task()
    assert task
    cancellations = task.cancelling()
    try:
        yield
    except APIError as error:
        kind = Conflict if error.err_code in _WRONG_SEQUENCE else LogError
        raise kind(f"JetStream: {error.description}") from error
    except (nats.errors.Error, TimeoutError, OSError) as error:
        raise LogError(f"NATS: {str(error).removeprefix('nats: ') or 'no answer'}") from error
    finally:
        if task.cancelling() > cancellations:
            raise asyncio.CancelledError


class JetStreamLog(Log):
    shared = True

    def __init__(self, client: Client, stream: str) -> None:
        super().__init__()
        self._client, self._stream = client, stream
        self._js = client.jetstream(timeout=TIMEOUT)
        self._subjects = {
            kind: f"{stream}.{'journal' if kind.in_journal else 'derived'}.{kind.name.lower()}"
            for kind in Kind
        }
        self._kinds = {subject: kind for kind, subject in self._subjects.items()}
        self._name = secrets.token_hex(8).encode()
        self._lease_held = 0  # the position of our last renewal
        self._lease_seen = (0, 0.0)  # the lease's position, and when it was first seen there

    @classmethod
    async def connect(cls, url: str, settings: NatsSettings, *, create: bool = True) -> "JetStreamLog":
        client, problems = Client(), deque[str](maxlen=20)

        async def on_error(error: Exception) -> None:
            problems.append(str(error) or "no answer")

        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                with _translated():
                    await client.connect(url.split(","), error_cb=on_error, **_options(settings))
                client.options["max_reconnect_attempts"] = -1  # only the first connection gives up
                log = cls(client, settings.stream)
                log._check_version()
                while not await log._prepare(settings, create):
                    problems.append("JetStream is not enabled, or has no leader")
                    await asyncio.sleep(0.2)
                return log
        except (LogError, TimeoutError) as error:
            with suppress(Exception):
                await client.close()
            unreached = isinstance(error, TimeoutError) or isinstance(
                error.__cause__, nats.errors.NoServersError
            )
            causes = "; ".join(dict.fromkeys(problems)) or "no answer"
            raise LogError(f"cannot use the NATS log: {causes if unreached else error}") from None

    def _check_version(self) -> None:
        version = self._client.connected_server_version
        if (version.major, version.minor) < (2, 11):
            raise LogError(f"it needs NATS 2.11 or later, not {version.major}.{version.minor}")

    async def _prepare(self, settings: NatsSettings, create: bool) -> bool:
        """Check the stream, making it if need be. False means that JetStream is not ready."""
        with _translated():
            try:
                try:
                    info = await self._js.stream_info(self._stream)
                except NotFoundError:
                    if not create:
                        raise
                    info = await self._create(settings.replicas)
            except (TimeoutError, nats.errors.NoRespondersError, nats.js.errors.ServiceUnavailableError):
                return False
        found = (info.config.metadata or {}).get("dpfilter_format")
        if found != str(FORMAT):
            raise LogError(f"the stream {self._stream} has format {found}; this dpfilter reads {FORMAT}")
        return True

    async def _create(self, replicas: int) -> api.StreamInfo:
        config = api.StreamConfig(
            name=self._stream,
            subjects=[f"{self._stream}.>"],
            storage=api.StorageType.FILE,
            discard=api.DiscardPolicy.NEW,  # a full stream refuses reports; it never drops old ones
            num_replicas=replicas or 3,
            allow_direct=True,
            allow_rollup_hdrs=True,
            metadata={"dpfilter_format": str(FORMAT)},
        )
        try:
            return await self._js.add_stream(config)
        except APIError as error:
            if replicas or error.err_code != _NOT_CLUSTERED:
                raise
            return await self._create(1)

    async def _publish(self, subject: str, data: bytes, after: int | None, **headers: str) -> int:
        if after is not None:
            headers["Nats-Expected-Last-Subject-Sequence"] = str(after)
        with _translated():
            return (await self._js.publish(subject, data, headers=headers or None)).seq

    async def _append(self, kind: Kind, data: bytes, after: int | None) -> int:
        return await self._publish(self._subjects[kind], data, after)

    async def read(self, kind: Kind | None, after: int, limit: int = PAGE_ENTRIES) -> list[Entry]:
        subject = self._subjects[kind] if kind else f"{self._stream}.journal.*"
        request = {"seq": after + 1, "next_by_subj": subject, "batch": limit, "max_bytes": PAGE_BYTES}
        replies: asyncio.Queue[Msg] = asyncio.Queue()
        page: list[Entry] = []
        with _translated():
            inbox = self._client.new_inbox()
            subscription = await self._client.subscribe(inbox, cb=replies.put)
            try:
                await self._client.publish(
                    f"$JS.API.DIRECT.GET.{self._stream}", json.dumps(request).encode(), inbox
                )
                while True:
                    reply = (
                        await asyncio.wait_for(replies.get(), TIMEOUT)
                        if replies.empty()
                        else replies.get_nowait()
                    )
                    headers = reply.headers or {}
                    if headers.get("Status") in ("204", "404"):  # the end of the batch; nothing there
                        return page
                    if "Status" in headers:
                        raise LogError(f"JetStream cannot be read: status {headers['Status']}")
                    # Replies travel at most once, so each names the one before it.
                    if int(headers.get("Nats-Last-Sequence", 0)) != (page[-1].position if page else 0):
                        raise LogError("a reply from JetStream was lost")
                    page.append(
                        Entry(int(headers["Nats-Sequence"]), self._kinds[headers["Nats-Subject"]], reply.data)
                    )
            finally:
                with suppress(nats.errors.Error):
                    await subscription.unsubscribe()

    async def _last(self, subject: str) -> tuple[int, bytes] | None:
        with _translated():
            try:
                message = await self._js.get_last_msg(
                    self._stream, subject
                )  # answered by the stream's leader
            except APIError as error:
                if error.err_code in _NO_SUCH_MESSAGE:
                    return None
                raise
        return message.seq or 0, message.data or b""

    async def last(self, kind: Kind) -> Entry | None:
        found = await self._last(self._subjects[kind])
        return Entry(found[0], kind, found[1]) if found else None

    async def delete(self, positions: list[int]) -> None:
        with _translated():
            for position in positions:
                try:
                    await self._js.delete_msg(self._stream, position)
                except APIError as error:
                    if error.err_code not in _NO_SUCH_MESSAGE:
                        raise

    async def trim(self, kind: Kind, before: int) -> None:
        if before > 1:  # JetStream takes a lower number to mean everything
            with _translated():
                await self._js.purge_stream(self._stream, seq=before, subject=self._subjects[kind])

    async def lead(self) -> bool:
        subject, now = f"{self._stream}.lease", time.monotonic()
        try:
            position, holder = await self._last(subject) or (0, self._name)
        except LogError:
            self._lease_seen = (0, now)  # the holder cannot renew during an outage either
            raise
        if position != self._lease_seen[0]:
            self._lease_seen = (position, now)
        if holder not in (self._name, b"") and now - self._lease_seen[1] < LEASE:
            return False
        try:
            self._lease_held = await self._publish(subject, self._name, position, **_ONLY_LATEST)
        except Conflict:
            return False
        return True

    async def aclose(self) -> None:
        if self._lease_held:  # hand it back, so that a standby need not wait
            with suppress(LogError):
                await self._publish(f"{self._stream}.lease", b"", self._lease_held, **_ONLY_LATEST)
        with suppress(nats.errors.Error, OSError):
            await self._client.close()


def _options(settings: NatsSettings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "name": "dpfilter",
        "connect_timeout": 2,
        "reconnect_time_wait": 0.2,
        "max_reconnect_attempts": 10,
        "ping_interval": 2,
        "user_credentials": settings.credentials or None,
        "user": settings.user or None,
        "password": settings.password or None,
        "token": settings.token or None,
    }
    if settings.ca or settings.certificate:
        options["tls"] = context = ssl.create_default_context(cafile=settings.ca or None)
        if settings.certificate:
            context.load_cert_chain(settings.certificate, settings.key or None)
    return options
