"""A gateway's side of the Gateway service.

    async with GatewayClient(path) as daemon:
        outcomes = await daemon.deliver([Delivery("meter-17", packet), ...])

What to do with a packet afterwards:

- `outcome.final`: forget it, and acknowledge it to the broker. It is in the log (`outcome.stored`), or no
  try will ever put it there.
- `THROTTLED`: send it again in a second or so.
- `SUSPENDED`, `FULL`, `UNKNOWN_GROUP`, `NO_TICKET`: it is stored only if it is sent again after the operator
  has acted, which may be never. Keep it aside or drop it, but do not let it hold up other devices.
- `Undelivered` is raised: wait, and send all of them again. Some may be stored, and count once.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple, Self

import grpc

from dpfilter_sdk import DpfilterError, InputError
from dpfilter_sdk._proto import gateway_pb2 as pb
from dpfilter_sdk.toml_file import MAX_NAME
from dpfilter_sdk.transport.channel import bearer, describe, method, open_channel
from dpfilter_sdk.transport.invite import Invite
from dpfilter_sdk.transport.packet import MAX_PACKET

from ..deployment.folder import Folder
from ..deployment.tokens import ensure_gateway_token

MAX_PACKETS = 10_000  # in one call
CALL_BYTES = 1_000_000  # a call may have 1 MiB
TIMEOUT = 30.0


class PacketOutcome(IntEnum):
    """What became of a report at admission, through whichever door. gateway.proto describes each."""

    STORED = pb.PACKET_OUTCOME_STORED
    LATE = pb.PACKET_OUTCOME_LATE
    FUTURE = pb.PACKET_OUTCOME_FUTURE
    MALFORMED = pb.PACKET_OUTCOME_MALFORMED
    MISMATCH = pb.PACKET_OUTCOME_MISMATCH
    REVOKED = pb.PACKET_OUTCOME_REVOKED
    LEFT = pb.PACKET_OUTCOME_LEFT
    TOO_MANY_KEYS = pb.PACKET_OUTCOME_TOO_MANY_KEYS
    THROTTLED = pb.PACKET_OUTCOME_THROTTLED
    SUSPENDED = pb.PACKET_OUTCOME_SUSPENDED
    FULL = pb.PACKET_OUTCOME_FULL
    UNKNOWN_GROUP = pb.PACKET_OUTCOME_UNKNOWN_GROUP
    NO_TICKET = pb.PACKET_OUTCOME_NO_TICKET

    @property
    def stored(self) -> bool:
        return self in (PacketOutcome.STORED, PacketOutcome.LATE)

    @property
    def final(self) -> bool:
        return self < PacketOutcome.THROTTLED


_OUTCOMES = {outcome.value: outcome for outcome in PacketOutcome}


class Delivery(NamedTuple):
    device: str  # its id, which the gateway has authenticated
    packet: bytes
    group: str = ""  # wins over the packet's own, when the device enrols


class Undelivered(DpfilterError):
    """No address of the aggregator answered for all the packets. `refused`: the token was turned down."""

    def __init__(self, reason: str, refused: bool = False) -> None:
        super().__init__(reason)
        self.refused = refused


class GatewayClient:
    """`path` is an aggregator's folder, or one from `dpfilter admin gateway-folder`.

    The daemon need not be running yet. A token that is replaced in the folder is used from the next call.
    """

    def __init__(self, path: Path, timeout: float = TIMEOUT) -> None:
        self._folder, self._timeout = Folder(path), timeout
        self._channels: dict[str, Any] = {}
        self._addresses: list[str] = []  # the one that last answered comes first

    async def __aenter__(self) -> Self:
        folder = self._folder
        if folder.gateway_file.exists():
            access = Invite.load(folder.gateway_file)
            addresses, ca, tls = access.addresses, access.ca, access.tls
        else:
            await ensure_gateway_token(folder)
            addresses, ca, tls = folder.own_addresses, folder.certificates.trusted(), folder.settings.tls
        self._token()
        self._channels = {address: open_channel(address, ca, tls, api=grpc.aio) for address in addresses}
        self._addresses = list(addresses)
        return self

    async def __aexit__(self, *_: object) -> None:
        for channel in self._channels.values():
            await channel.close()

    def _token(self) -> str:
        file = self._folder.gateway_file
        return Invite.load(file).token if file.exists() else self._folder.gateway_token

    async def deliver(self, deliveries: Sequence[Delivery]) -> list[PacketOutcome]:
        """An outcome for each, once the log has those that are stored. There may be any number."""
        outcomes: list[PacketOutcome] = []
        for request in _requests(deliveries):
            outcomes += await self._call(request)
        return outcomes

    async def _call(self, request: pb.DeliverRequest) -> list[PacketOutcome]:
        try:
            metadata = bearer(self._token())
        except InputError as error:  # the file may be in the middle of being replaced
            raise Undelivered(str(error), refused=True) from None
        failures, refused = [], False
        for address in self._addresses:
            call = method(self._channels[address], "Gateway.Deliver")
            try:
                answer = await call(request, timeout=self._timeout, metadata=metadata)
            except grpc.RpcError as error:
                failures.append(f"{address}: {describe(error)}")
                refused |= error.code() == grpc.StatusCode.UNAUTHENTICATED
                continue
            codes = answer.outcomes[:]
            if len(codes) != len(request.packets) or not _OUTCOMES.keys() >= set(codes):
                raise Undelivered(f"{address}: the answer is not understood; is the aggregator newer?")
            self._addresses = list(dict.fromkeys([address, *self._addresses]))
            return list(map(_OUTCOMES.__getitem__, codes))
        raise Undelivered("; ".join(failures), refused)


def _requests(deliveries: Sequence[Delivery]) -> Iterator[pb.DeliverRequest]:
    for start in range(0, len(deliveries), MAX_PACKETS):
        yield from _split(deliveries[start : start + MAX_PACKETS])


def _split(some: Sequence[Delivery]) -> Iterator[pb.DeliverRequest]:
    if (request := _request(some)).ByteSize() <= CALL_BYTES:
        yield request
    else:
        yield from _split(some[: len(some) // 2])
        yield from _split(some[len(some) // 2 :])


def _request(some: Sequence[Delivery]) -> pb.DeliverRequest:
    """What is too long is emptied or cut short, to something that the aggregator still refuses and counts."""
    groups, longest = [each.group for each in some], 4 * MAX_NAME + 1
    with suppress(TypeError, UnicodeEncodeError):  # nearly always, they can be sent as they are
        request = pb.DeliverRequest(
            packets=[each.packet for each in some],
            devices=[each.device.encode() for each in some],
            groups=map(str.encode, groups) if any(groups) else (),
        )
        if request.ByteSize() <= CALL_BYTES:
            return request
    return pb.DeliverRequest(
        packets=[bytes(each.packet) if len(each.packet) <= MAX_PACKET else b"" for each in some],
        devices=[each.device[:longest].encode(errors="surrogatepass") for each in some],
        groups=[each[:longest].encode(errors="surrogatepass") for each in groups] if any(groups) else (),
    )
