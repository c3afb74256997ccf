"""Packets, and a gateway that delivers them to a site."""

import math
from dataclasses import replace

from dpfilter.server.gateway.client import Delivery, GatewayClient
from dpfilter_sdk import Packet, Participant
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.transport.packet import CHECK_BYTES, write_packet


def packet(study, step, value=0.0, model=None, **changes):
    """It holds the very number that it is given."""
    model = study.model_name(model)
    terms, check = mechanism_for(study, model), study.fingerprint(model)[:CHECK_BYTES]
    words = (round(math.ldexp(value, -terms.exponent)),)
    return write_packet(replace(Packet(check, step, words, terms.sigma, terms.exponent), **changes))


def leaving(study, last_step):
    return packet(study, last_step, words=(), sigma=0.0, exponent=0, leaving=True)


def packets_of(study, state, readings, **options):
    """What a real participant sends for these steps' readings."""
    sent = []
    with Participant(study, None, state, send=sent.append, **options) as me:
        for step, reading in readings.items():
            me.report([reading], (step + 0.5) * study.period)
        assert me.flush(60)
    return sent


def deliver(site, *deliveries, folder=None):
    """The names of the outcomes. Each delivery is an id, a packet and perhaps a group."""

    async def call():
        async with GatewayClient(folder or site.folder.path) as daemon:
            return await daemon.deliver([Delivery(*each) for each in deliveries])

    return [outcome.name.lower() for outcome in site.servers.call(call())]
