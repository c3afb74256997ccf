"""Reading many packets at once. `dpfilter_sdk.read_packet` is the same for one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from dpfilter_sdk.aliases import Ints
from dpfilter_sdk.mechanisms.masking import SEALED_BYTES
from dpfilter_sdk.mechanisms.report import MISSING
from dpfilter_sdk.transport import packet as wire

from ..gateway.client import PacketOutcome
from ..log.records import Rows
from .reports import ReportBatch, ReportTerms

_HEAD = np.dtype(
    [
        *[("version", "u1"), ("flags", "u1"), ("width", "u1"), ("group", "<u2"), ("check", "<u8")],
        *[("sigma", "<f8"), ("exponent", "<i2"), ("step", "<i8")],
    ]
)


def read_packets(terms: ReportTerms, packets: Sequence[bytes], groups: Sequence[bytes] = ()) -> ReportBatch:
    """A batch that lacks only its senders. Each of `groups` that is not empty wins over its packet's own."""
    sizes = np.fromiter(map(len, packets), np.int64, len(packets))
    # The padding lets a field be read from a packet that is too short, before that is refused.
    data, ends = b"".join([*packets, bytes(wire.MAX_PACKET)]), sizes.cumsum()

    def field(starts: Ints, dtype: DTypeLike) -> Rows:
        size = np.dtype(dtype).itemsize
        at_every_byte: Rows = np.ndarray(len(data) - size, f"V{size}", data, strides=1)
        return np.frombuffer(at_every_byte[starts], dtype)

    heads, at = field(ends - sizes, _HEAD), ends - sizes + _HEAD.itemsize
    flags, rows, ours = (
        heads["flags"].copy(),
        np.zeros(len(packets), terms.dtype),
        np.zeros(len(packets), bool),
    )
    for model, fingerprint in enumerate(terms.fingerprints):
        ours |= (found := heads["check"] == np.frombuffer(fingerprint[: wire.CHECK_BYTES], "<u8"))
        rows["model"][found] = model
    for name in ("sigma", "exponent", "step"):
        rows[name] = heads[name]
    report = flags & wire.LEAVING == 0
    expected = (wire.ORIGIN | flags & wire.FILLED) * terms.events | wire.PROOF * terms.proved
    valid = flags == np.where(report, expected, wire.LEAVING) | wire.SEALED * terms.masked
    widths = terms.widths.take(rows["model"]) * report
    valid &= (heads["width"] == widths) & (report | (heads["sigma"] == 0) & (heads["exponent"] == 0))
    has_value = terms.has_value.take(rows["model"], axis=0) & report[:, None]
    rows["values"] = np.where(has_value, field(at, terms.dtype["values"]), MISSING)
    at += 8 * widths
    if terms.events:
        rows["origin"], rows["filled"] = np.where(report, field(at, "<i8"), 0), flags & wire.FILLED > 0
        at += 8 * report
    sealed_keys = field(at, f"V{SEALED_BYTES}").tolist() if terms.masked else ()
    at += SEALED_BYTES * terms.masked
    if terms.proved:
        starts, at = at + 2, at + (2 + field(at, "<u2").astype(np.int64)) * report
        valid &= ~report | (at > starts)
        places = np.flatnonzero(valid & ours & report).tolist()
        terms.put_proofs(rows, ((place, data[starts[place] : at[place]]) for place in places))
    valid &= at + heads["group"] == ends

    def group_of(place: int) -> bytes:
        return (groups and groups[place]) or data[at.item(place) : ends.item(place)]

    outcomes = np.where(ours, ~valid * int(PacketOutcome.MALFORMED), PacketOutcome.MISMATCH).astype(np.uint8)
    unreadable = (sizes < _HEAD.itemsize) | (sizes > wire.MAX_PACKET) | (heads["version"] != wire.VERSION)
    outcomes[unreadable] = PacketOutcome.MALFORMED
    return ReportBatch(rows, outcomes, ~report, sealed_keys=sealed_keys, group_of=group_of)
