"""The log as one NATS JetStream stream, with a subject for each kind of entry.

Positions are the stream's sequence numbers. A conditional append is JetStream's
`Nats-Expected-Last-Subject-Sequence`. Reads are batched direct gets, so a reader keeps nothing on the
servers and loses nothing when one of them dies. An entry's checksum is a header of its message.
"""

import asyncio
import json
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress

import nats
from nats.aio.msg import Msg
from nats.js import JetStreamContext
from nats.js.api import RawStreamMsg
from nats.js.errors import APIError

from .. import Conflict, Entry, Kind, Log, LogError, LogFull
from ..base import FORMAT, PAGE_BYTES, PAGE_ENTRIES, NatsSettings, checksum, verified
from .nats_connection import NatsConnection, translated
from .stream import TIMEOUT, mark_format, prepare_stream

LEASE = 2.5  # seconds without a renewal after which a standby takes over
CONNECT_TIMEOUT = 15.0

_ONLY_LATEST = {"Nats-Rollup": "sub"}
_NO_SUCH_MESSAGE = 10037
_CHECKSUM = "C"


def _entry(position: int, kind: int, data: bytes, headers: Mapping[str, str] | None) -> Entry:
    """Any header that is not NATS's own counts, so that damage to its name does not hide the checksum."""
    ours = {name: value for name, value in (headers or {}).items() if not name.startswith("Nats-")}
    try:
        stored = bytes.fromhex(ours[_CHECKSUM]) if ours else None
    except (KeyError, ValueError):
        stored = b""
    return verified(position, kind, data, stored)


class JetStreamLog(Log):
    shared = True

    def __init__(self, connection: NatsConnection, stream: str, found_format: int) -> None:
        super().__init__()
        self._format, self._marking = found_format, asyncio.Lock()
        self._connection, self._stream = connection, stream
        self._unanswered: str | None = None  # why the stream's leader did not answer the last question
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
        connection = NatsConnection(url, settings)
        try:
            try:
                async with asyncio.timeout(CONNECT_TIMEOUT):
                    await connection.open()
                    while connection.trouble or not (
                        found := await prepare_stream(connection.client, settings, create)
                    ):
                        await asyncio.sleep(0.2)
            except TimeoutError:
                unready = "JetStream is not enabled, has no leader, or is closed to this user"
                raise LogError(connection.problems if connection.trouble else unready) from None
        except BaseException as error:
            await connection.aclose()
            if isinstance(error, LogError):
                raise LogError(f"cannot use the NATS log: {error}") from None
            raise
        return cls(connection, settings.stream, found)

    @property
    def trouble(self) -> str | None:
        return self._connection.trouble or self._unanswered or super().trouble

    @property
    def _js(self) -> JetStreamContext:
        return self._connection.client.jetstream(timeout=TIMEOUT)

    async def _publish(self, subject: str, data: bytes, after: int | None, **headers: str) -> int:
        if after is not None:
            headers["Nats-Expected-Last-Subject-Sequence"] = str(after)
        with translated():
            return (await self._js.publish(subject, data, headers=headers or None)).seq

    async def _append(self, kind: Kind, data: bytes, after: int | None) -> int:
        if self._format < FORMAT:
            async with self._marking:  # in turn, so that appends keep their order
                await mark_format(self._connection.client, self._stream)
                self._format = FORMAT
        return await self._publish(
            self._subjects[kind], data, after, **{_CHECKSUM: checksum(kind, data).hex()}
        )

    async def read(self, kind: Kind | None, after: int, limit: int = PAGE_ENTRIES) -> list[Entry]:
        subject = self._subjects[kind] if kind else f"{self._stream}.journal.*"
        request = {"seq": after + 1, "next_by_subj": subject, "batch": limit, "max_bytes": PAGE_BYTES}
        replies: asyncio.Queue[Msg] = asyncio.Queue()
        page: list[Entry] = []
        with translated():
            client = self._connection.client
            inbox = client.new_inbox()
            subscription = await client.subscribe(inbox, cb=replies.put)
            try:
                await client.publish(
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
                    found = self._kinds.get(headers["Nats-Subject"], 0)
                    page.append(_entry(int(headers["Nats-Sequence"]), found, reply.data, headers))
            finally:
                with suppress(nats.errors.Error):
                    await subscription.unsubscribe()

    async def _get(self, position: int | None = None, subject: str | None = None) -> RawStreamMsg | None:
        """The message at a position, or a subject's last, from the stream's leader."""
        found = None
        try:
            with translated():
                try:
                    found = await self._js.get_msg(self._stream, position, subject)
                except APIError as error:
                    if error.err_code != _NO_SUCH_MESSAGE:
                        raise
        except LogError as error:
            self._unanswered = str(error)
            raise
        self._unanswered = None
        return found

    async def last(self, kind: Kind) -> Entry | None:
        found = await self._get(subject=self._subjects[kind])
        return _entry(found.seq or 0, kind, found.data or b"", found.headers) if found else None

    async def was_written(self) -> bool:
        with translated():
            return (await self._js.stream_info(self._stream)).state.last_seq > 0

    async def check_storage(self) -> None:
        """NATS checks its own files."""

    async def delete(self, positions: list[int]) -> None:
        for position in positions:
            try:
                with translated():
                    await self._js.delete_msg(self._stream, position)
            except LogError:
                if await self._get(position):  # JetStream has one code for "gone already" and "not allowed"
                    raise

    async def scrub(self) -> list[str]:
        with translated():
            replicas = (await self._js.stream_info(self._stream)).config.num_replicas or 1
        remains = [
            "NATS does not overwrite reports that had already expired, nor the first copies of packed "
            f"ones, so those may stay in the files of the stream {self._stream} until NATS compacts them."
        ]
        if replicas > 1:
            remains.append(
                f"Each of the {replicas} NATS nodes may keep recent reports in its Raft log until it "
                "compacts that log, and a node that is down keeps everything until it rejoins."
            )
        return [
            *remains,
            "To be rid of these now, move the log to a new stream, as docs/guides/nats.md describes.",
        ]

    async def trim(self, kind: Kind, before: int) -> None:
        if before > 1:  # JetStream takes a lower number to mean everything
            with translated():
                await self._js.purge_stream(self._stream, seq=before, subject=self._subjects[kind])

    async def reclaim(self) -> None:
        """NATS does that by itself: it rewrites a file of the stream once half of that is removed."""

    async def lead(self) -> bool:
        subject, now = f"{self._stream}.lease", time.monotonic()
        try:
            found = await self._get(subject=subject)
        except LogError:
            self._lease_seen = (0, now)  # the holder cannot renew during an outage either
            raise
        position, holder = (found.seq or 0, found.data or b"") if found else (0, self._name)
        if position != self._lease_seen[0]:
            self._lease_seen = (position, now)
        if holder not in (self._name, b"") and now - self._lease_seen[1] < LEASE:
            return False
        try:
            with self._noting_refusal():
                self._lease_held = await self._publish(subject, self._name, position, **_ONLY_LATEST)
        except Conflict:
            return False
        except LogFull:
            pass  # nobody can renew the lease now, and somebody must lead to remove expired reports
        return True

    async def aclose(self) -> None:
        if self._lease_held:  # hand it back, so that a standby need not wait
            with suppress(LogError):
                await self._publish(f"{self._stream}.lease", b"", self._lease_held, **_ONLY_LATEST)
        await self._connection.aclose()
