"""Reading and checking many packets at once. `dpfilter_sdk.read_packet` is the same for one."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dpfilter.kinds import kind_of
from dpfilter_sdk import Study
from dpfilter_sdk._proto import gateway_pb2 as pb
from dpfilter_sdk.aliases import Flags, Ints
from dpfilter_sdk.mechanisms.masking import SEALED_BYTES
from dpfilter_sdk.mechanisms.report import LAST_STEP, MISSING
from dpfilter_sdk.transport import packet as wire

from ..log import records
from .batches import ReportTerms

_HEAD = np.dtype(
    [
        *[("version", "u1"), ("flags", "u1"), ("width", "u1"), ("group", "<u2"), ("check", "<u8")],
        *[("sigma", "<f8"), ("exponent", "<i2"), ("step", "<i8")],
    ]
)


class PacketTerms:
    """What the packets of a study must look like. No retuning changes it."""

    def __init__(self, study: Study) -> None:
        self.dtype, self.masked = records.report_dtype(study), kind_of(study).masked
        self.events = kind_of(study).counts_events
        self.by_check = {
            int.from_bytes(study.fingerprint(model)[: wire.CHECK_BYTES], "little"): ReportTerms.of(
                study, model
            )
            for model in study.model_names
        }


class Packets:
    """One call's packets, as columns. `outcomes` is zero for each one that is still on its way."""

    def __init__(self, terms: PacketTerms, packets: Sequence[bytes]) -> None:
        self._packets, self._masked = packets, terms.masked
        self._sizes = np.fromiter(map(len, packets), np.int64, len(packets))
        self._starts = self._sizes.cumsum() - self._sizes
        # The padding lets a field be read from a packet that is too short, before that is refused.
        self._bytes = np.frombuffer(b"".join([*packets, bytes(wire.MAX_PACKET)]), np.uint8)
        self._heads = heads = self._field(self._starts, _HEAD.itemsize).view(_HEAD)[:, 0]
        self.leaving: Flags = heads["flags"] & wire.LEAVING > 0
        self.rows = np.zeros(len(packets), terms.dtype)
        self.rows["values"] = MISSING
        for name in ("sigma", "exponent", "step"):
            self.rows[name] = heads[name]
        self._keys = np.zeros(len(packets), np.int64)  # where each sealed key starts
        sized = (self._sizes >= _HEAD.itemsize) & (self._sizes <= wire.MAX_PACKET)
        readable = sized & (heads["version"] == wire.VERSION)
        self.outcomes = np.where(readable, pb.PACKET_OUTCOME_MISMATCH, pb.PACKET_OUTCOME_MALFORMED)
        for check, model in terms.by_check.items():
            ours = readable & (heads["check"] == np.uint64(check))
            for leaving in (False, True):
                if len(at := np.flatnonzero(ours & (self.leaving == leaving))):
                    valid = self._read_leavings(at) if leaving else self._read_reports(at, model)
                    steps, self.rows["model"][at] = heads["step"][at], model.index
                    valid &= (steps >= 0) & (steps <= LAST_STEP)
                    self.outcomes[at] = np.where(valid, 0, pb.PACKET_OUTCOME_MALFORMED)

    def open(self) -> Ints:
        """The places of the packets that have no outcome yet."""
        return np.flatnonzero(self.outcomes == 0)

    def sealed_keys(self, at: Ints) -> list[bytes]:
        if not self._masked:
            return [b""] * len(at)
        return list(self._field(self._keys[at], SEALED_BYTES).view(f"V{SEALED_BYTES}")[:, 0].tolist())

    def groups(self, at: Ints) -> list[bytes]:
        sizes = self._heads["group"][at].tolist()
        return [self._packets[i][-size:] if size else b"" for i, size in zip(at.tolist(), sizes, strict=True)]

    def _field(self, starts: Ints, size: int) -> records.Rows:
        return sliding_window_view(self._bytes, size)[starts]  # type: ignore[return-value]

    def _ends_at(self, at: Ints, body: int | Ints) -> Flags:
        """Whether only the group follows a body of this size."""
        return np.asarray(self._sizes[at] - self._heads["group"][at] == _HEAD.itemsize + body)

    def _read_leavings(self, at: Ints) -> Flags:
        heads, self._keys[at] = self._heads[at], self._starts[at] + _HEAD.itemsize
        valid: Flags = (heads["flags"] == wire.LEAVING | wire.SEALED * self._masked) & (heads["width"] == 0)
        valid &= (heads["sigma"] == 0) & (heads["exponent"] == 0)
        return valid & self._ends_at(at, SEALED_BYTES * self._masked)

    def _read_reports(self, at: Ints, terms: ReportTerms) -> Flags:
        heads, bodies, rows = self._heads[at], self._starts[at] + _HEAD.itemsize, self.rows
        width = 0 if terms.proof_size else terms.width
        flags = wire.ORIGIN * terms.events | wire.SEALED * self._masked | wire.PROOF * bool(terms.proof_size)
        valid: Flags = heads["flags"] | wire.FILLED * terms.events == flags | wire.FILLED * terms.events
        valid &= (heads["width"] == width) & terms.allow(heads["sigma"], heads["exponent"])
        size = 8 * width
        if width:
            rows["values"][at, :width] = self._field(bodies, size).view("<i8")
        if terms.events:
            rows["origin"][at] = origins = self._field(bodies + size, 8).view("<i8")[:, 0]
            rows["filled"][at] = heads["flags"] & wire.FILLED > 0
            valid &= (origins >= 0) & (origins <= heads["step"]) & (rows["values"][at, 0] != MISSING)
            size += 8
        self._keys[at] = bodies + size
        size += SEALED_BYTES * self._masked
        if not terms.proof_size:
            return valid & self._ends_at(at, size)
        lengths = self._field(bodies + size, 2).view("<u2")[:, 0].astype(np.int64)
        valid &= (lengths > 0) & self._ends_at(at, size + 2 + lengths)
        whole = valid & (lengths == terms.proof_size)
        rows["proof"][at[valid & ~whole], : terms.proof_size] = 0xFF  # as in `ReportTerms.whole`
        rows["proof"][at[whole], : terms.proof_size] = self._field(bodies[whole] + size + 2, terms.proof_size)
        return valid
