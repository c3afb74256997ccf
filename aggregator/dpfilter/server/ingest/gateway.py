"""The door for a gateway, which hands over many devices' packets. proto/dpfilter/v1 documents it."""

from typing import Any

import numpy as np

from dpfilter_sdk._proto import gateway_pb2 as pb

from ..deployment.tokens import Tokens
from ..gateway.client import MAX_PACKETS, PacketOutcome
from ..registry.registry import Registry
from ..rpc.serving import Code, Refusal
from .admission import Admission
from .packets import read_packets
from .reports import encode_outcomes


class GatewayService:
    def __init__(self, tokens: Tokens, registry: Registry, admission: Admission) -> None:
        self.outcomes = np.zeros(max(PacketOutcome) + 1, np.int64)  # how many packets had each
        self._tokens, self._registry, self._admission = tokens, registry, admission
        self._calls = 0

    async def Deliver(self, request: pb.DeliverRequest, context: Any) -> bytes:
        await self._registry.sync()  # another process may just have replaced the token, or barred a device
        self._tokens.require("gateway", context)
        count = len(request.packets)
        if count > MAX_PACKETS or len(request.devices) != count or len(request.groups) not in (0, count):
            raise Refusal(
                Code.INVALID_ARGUMENT,
                f"a call has up to {MAX_PACKETS} packets, each with a device, and all or none with a group",
            )
        self._admission.require_capacity(self._calls, count)
        self._calls += 1
        try:
            batch = read_packets(self._admission.terms, request.packets[:], request.groups)
            batch.device_ids = request.devices[:]
            await self._admission.admit(batch)
        finally:
            self._calls -= 1
        self.outcomes += np.bincount(batch.outcomes, minlength=len(self.outcomes))
        return encode_outcomes(batch.outcomes.tobytes())
