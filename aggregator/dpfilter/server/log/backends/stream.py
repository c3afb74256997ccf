"""Finding or creating the log's JetStream stream, within the limits of the server and the account."""

import json
from typing import Any

import nats
from nats.aio.client import Client
from nats.js import api
from nats.js.errors import APIError, NotFoundError

from dpfilter.server.messages import event

from ..base import FORMAT, LogError, NatsSettings
from .nats_connection import MAX_MESSAGE, translated

TIMEOUT = 1.0  # short, so that work resumes as soon as the stream has a leader again
UNBOUNDED = (
    "the stream has no size limit, and a NATS cluster that reaches `max_file_store` cannot even remove "
    "expired reports: give the account a `max_file`, or the stream a `max_bytes`, that is reached first"
)

_NOT_CLUSTERED = 10074
_NO_LEADER = (None, 10008)
_MAX_BYTES_REQUIRED = 10113


async def prepare_stream(client: Client, settings: NatsSettings, create: bool) -> int:
    """Check the stream, making it if need be, and return its format; or 0 if JetStream is not ready."""
    name = settings.stream
    with translated():
        try:
            try:
                info = await client.jetstream(timeout=TIMEOUT).stream_info(name)
            except NotFoundError:
                if not create:
                    raise LogError(
                        f"these servers have no stream {name}; check the URL, the account, and `stream` "
                        "under [nats]. If the stream is lost, restore a backup"
                    ) from None
                info = await _create(client, settings)
            replicas, size = info.config.num_replicas or 1, info.config.max_bytes or -1
            if replicas > 1 and size < 0 and not await _allowance(client, replicas):
                event(UNBOUNDED, warning=True, stream=name)
        except (TimeoutError, nats.errors.NoRespondersError):
            return 0
        except APIError as error:
            if error.err_code in _NO_LEADER:
                return 0
            raise
    found = (info.config.metadata or {}).get("dpfilter_format", "none")
    if found not in [str(known) for known in range(1, FORMAT + 1)]:
        raise LogError(
            f"the stream {name} has format {found}, and this dpfilter reads up to {FORMAT}; "
            "upgrade dpfilter, or name another stream under [nats]"
        )
    if 0 < (largest := info.config.max_msg_size or 0) < MAX_MESSAGE:
        raise LogError(f"the stream {name} needs a `max_msg_size` of 1 MB, not {largest} bytes")
    return int(found)


async def mark_format(client: Client, name: str) -> None:
    """Have earlier releases refuse the stream. This is raw JSON, to keep settings that nats-py lacks."""

    async def call(verb: str, request: bytes = b"") -> dict[str, Any]:
        answer = json.loads((await client.request(f"$JS.API.STREAM.{verb}.{name}", request, TIMEOUT)).data)
        if "error" in answer:
            reason = answer["error"].get("description")
            raise LogError(f"the stream {name} cannot be marked as format {FORMAT}: {reason}")
        return dict(answer["config"])

    with translated():
        config = await call("INFO")
        if int(config["metadata"]["dpfilter_format"]) < FORMAT:
            config["metadata"]["dpfilter_format"] = str(FORMAT)
            await call("UPDATE", json.dumps(config).encode())


async def _create(client: Client, settings: NatsSettings) -> api.StreamInfo:
    config = api.StreamConfig(
        name=settings.stream,
        subjects=[f"{settings.stream}.>"],
        storage=api.StorageType.FILE,
        discard=api.DiscardPolicy.NEW,  # a full stream refuses reports; it never drops old ones
        num_replicas=settings.replicas or 3,
        allow_direct=True,
        allow_rollup_hdrs=True,
        metadata={"dpfilter_format": str(FORMAT)},
    )
    bounded = False
    while True:
        if bounded:
            config.max_bytes = await _allowance(client, config.num_replicas or 1)
            if not config.max_bytes:
                raise LogError(
                    "the NATS account sets `max_bytes_required`, and so needs a `max_file` with room to "
                    "spare or a `disk_max_stream_bytes`, which the stream takes as its size"
                )
        try:
            return await client.jetstream(timeout=TIMEOUT).add_stream(config)
        except APIError as error:
            if error.err_code == _NOT_CLUSTERED and not settings.replicas and config.num_replicas != 1:
                config.num_replicas = 1
            elif error.err_code == _MAX_BYTES_REQUIRED and not bounded:
                bounded = True
            else:
                raise


async def _allowance(client: Client, replicas: int) -> int:
    """The most bytes that the account lets a new stream reserve; 0 if it sets no limit, or has no room."""
    account = json.loads((await client.request("$JS.API.INFO", timeout=TIMEOUT)).data)
    tier = account.get("tiers", {}).get(f"R{replicas}")
    usage = tier or account
    limits = usage.get("limits", {})
    bounds = [limits.get("storage_max_stream_bytes", -1)]
    if limits.get("max_storage", -1) > 0:  # without tiers, each copy counts
        bounds.append((limits["max_storage"] - usage.get("reserved_storage", 0)) // (1 if tier else replicas))
    return min([int(bound) for bound in bounds if bound > 0], default=0)
