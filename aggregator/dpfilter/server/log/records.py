"""The bytes of each kind of log entry (format 3). Arrays are packed rows, little-endian.

CONTROL    as `control` lays them out
REPORTS    rows of `report_dtype`
CLOSE      the last step that is closed, as an int64
ESTIMATES  rows of `estimate_dtype`, whose length is even, and then their format in one byte. Formats 1 and 2
           have no such byte, and rows of `_earlier_dtype`
SUMS       in parts, JSON: the step and, for each model, how many reported and their noisy sum; with
           groups, a sum for each, then their sizes and names; sums over nobody if the step was given up;
           with proofs, also whose reports were rejected; and the `Doubt`, if most were or a sum was
           withheld, for the fleet and each such group. Then a zero byte, and who reported, as int64.
           Format 1 has those in the JSON, as hex, in place of their number
GROUPS     in parts, as `groups` lays them out
ARCHIVE    as `packs` lays them out
REJECTIONS in parts, as `rejections` does
CHECKPOINT and HORIZON, as `checkpoints` does
"""

import io
import json
import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpfilter.estimation.interface import NoisySum
from dpfilter.results.doubts import Doubt
from dpfilter.results.estimate import Estimate, Plain, cause_of
from dpfilter_sdk import StateError, Study
from dpfilter_sdk.aliases import Floats, Ints
from dpfilter_sdk.mechanisms.proved import proof_size
from dpfilter_sdk.mechanisms.report import MISSING

Rows = NDArray[np.void]

STEP = struct.Struct("<q")
ESTIMATES_FORMAT = 3


class NamedSum(NamedTuple):
    """A `NoisySum` as the log holds it. Its groups go by name, since a retuned study may reorder them."""

    ids: Ints
    total: Floats
    sizes: Ints | None = None
    groups: Sequence[str] = ()  # "" for those in none
    rejected: Sequence[int] = ()  # with proofs: who reported, and was left out
    lack: Doubt | None = None  # why the step is not to be trusted; the same in all of its sums
    group_lacks: Mapping[str, Doubt] | None = None  # likewise, for the groups that have one. None: `lack`

    def placed(self, study: Study) -> NoisySum:
        if self.sizes is None:
            return NoisySum(self.ids, self.total)
        places = {name: place for place, name in enumerate(study.groups)}
        return NoisySum(
            self.ids, self.total, self.sizes, np.array([places.get(name, -1) for name in self.groups])
        )


Sums = dict[str, NamedSum]  # by model


class Published(NamedTuple):
    """The estimate of the steps from `first` to `last`: more than one only while nobody is present."""

    first: int
    last: int
    estimate: Estimate


def model_order(study: Study) -> list[str]:
    """A report's `model` is an index into this list, which a retuned study cannot reorder."""
    return sorted(study.model_names)


def has_proofs(study: Study) -> bool:
    return study.helper is not None and study.helper.proofs


def report_dtype(study: Study) -> np.dtype[np.void]:
    """A report as it came off the wire. Models with fewer readings are padded with `MISSING`.

    In a study with proofs all values are `MISSING`, and the report is its proof, padded with zeros.
    """
    width = max(len(study.readings(model)) for model in study.model_names)
    head = [("id", "<i8"), ("origin", "<i8"), ("sigma", "<f8"), ("exponent", "<i2"), ("model", "u1")]
    longest = max(proof_size(study, model) for model in study.model_names)
    proof = [("proof", "u1", (longest,))] if longest else []
    return np.dtype([*head, ("filled", "?"), ("step", "<i8"), ("values", "<i8", (width,)), *proof])


def noisy_values(reports: Rows) -> Floats:
    """Reports in the readings' unit, with NaN where a component is missing."""
    values = np.ldexp(reports["values"].astype(float), reports["exponent"][:, None].astype(np.int32))
    return np.where(reports["values"] == MISSING, np.nan, values)


@cache
def estimate_dtype(outputs: int) -> np.dtype[np.void]:
    """`enrolled` is -1 if it is unknown, and `cause` is a `Doubt`."""
    counts = [
        ("first", "<i8"),
        ("last", "<i8"),
        *((name, "<i4") for name in ("participants", "reports", "enrolled")),
    ]
    flags = [("misfit", "<f8"), ("cause", "u1"), ("complete", "?")]
    series = [(name, "<f8", (outputs,)) for name in ("value", "plain", "plain_std")]
    return np.dtype([*counts, *flags, *series, ("covariance", "<f8", (outputs, outputs))])


@cache
def _earlier_dtype(outputs: int) -> np.dtype[np.void]:
    counts = [(name, "<i8") for name in ("first", "last", "participants", "reports")]
    flags = [("misfit", "<f8"), ("trusted", "?"), ("complete", "?")]
    return np.dtype(
        [*counts, *flags, ("value", "<f8", (outputs,)), ("covariance", "<f8", (outputs, outputs))]
    )


def encode_estimates(published: Sequence[Published]) -> bytes:
    def row(first: int, last: int, e: Estimate) -> tuple[object, ...]:
        counts = first, last, e.participants, e.reports, -1 if e.enrolled is None else e.enrolled
        return *counts, e.misfit, cause_of(e), e.complete, e.value, e.plain, e.plain_std, e.covariance

    rows = np.array([row(*each) for each in published], estimate_dtype(len(published[0].estimate.value)))
    return rows.tobytes() + bytes([ESTIMATES_FORMAT])


def estimate_rows(data: bytes, outputs: int) -> Rows:
    """An ESTIMATES entry of any format, as rows of `estimate_dtype`."""
    if not len(data) % 2:
        return _upgraded(np.frombuffer(data, _earlier_dtype(outputs)), outputs)
    if data[-1] != ESTIMATES_FORMAT:
        raise StateError(f"the log's estimates have format {data[-1]}, from a newer dpfilter")
    return np.frombuffer(data[:-1], estimate_dtype(outputs))


def _upgraded(old: Rows, outputs: int) -> Rows:
    """Where reports were lacking, the misfit is a NaN whose payload (IEEE 754) is their `Doubt`, or 0."""
    rows = np.zeros(len(old), estimate_dtype(outputs))
    for name in "first", "last", "participants", "reports", "misfit", "complete", "value", "covariance":
        rows[name] = old[name]
    rows["enrolled"], rows["plain"], rows["plain_std"] = -1, np.nan, np.nan
    payload = old["misfit"].view("<u8") & 0xFF
    rows["cause"] = np.select(
        [old["trusted"], ~np.isnan(old["misfit"]), ~old["complete"], payload == 1, payload == 2],
        [Doubt.NONE, Doubt.MISFIT, Doubt.LOST, Doubt.REJECTED, Doubt.WITHHELD],
        Doubt.DISCARDED,
    )
    return rows


def published_in(rows: Rows) -> list[Published]:
    found = []
    for (
        first,
        last,
        present,
        reports,
        enrolled,
        misfit,
        cause,
        complete,
        value,
        *plain,
        covariance,
    ) in rows.tolist():
        estimate = Estimate(
            value,
            covariance,
            present,
            reports,
            misfit,
            not cause,
            complete,
            enrolled=None if enrolled < 0 else enrolled,
            _plain=Plain(*plain),
            _cause=Doubt(cause),
        )
        found.append(Published(first, last, estimate))
    return found


def decode_estimates(data: bytes, outputs: int) -> list[Published]:
    return published_in(estimate_rows(data, outputs))


def steps_of(published: Published, first: int = 0, last: int | None = None) -> range:
    """Its steps from `first` to `last`."""
    return range(
        max(first, published.first), (published.last if last is None else min(last, published.last)) + 1
    )


def each_step(published: Published) -> Iterator[tuple[int, Estimate]]:
    return ((step, published.estimate) for step in steps_of(published))


def decode_step(data: bytes) -> int:
    """The step with which a CLOSE or ESTIMATES entry begins."""
    return int(STEP.unpack_from(data)[0])


def given_up(study: Study) -> Sums:
    """What is recorded for a step that will never be unmasked."""
    return {
        name: NamedSum(np.empty(0, np.int64), np.zeros(len(study.readings(name))))
        for name in study.model_names
    }


def is_given_up(sums: Sums) -> bool:
    return any(not len(each.ids) and not each.rejected and not each.lack for each in sums.values())


def lack_in(sums: Sums) -> Doubt | None:
    return next((each.lack for each in sums.values()), None)


def group_lacks_in(sums: Sums) -> Mapping[str, Doubt] | None:
    return next((each.group_lacks for each in sums.values()), None)


def encode_sums(step: int, sums: Sums) -> bytes:
    def encode(each: NamedSum) -> list[object]:
        lists = [] if each.sizes is None else [each.sizes.tolist(), each.groups]
        return [len(each.ids), each.total.tolist(), *lists]

    record = {"step": step, "models": {name: encode(each) for name, each in sums.items()}}
    rejected = {name: each.rejected for name, each in sums.items() if each.rejected}
    if lack := lack_in(sums):
        record["lack"] = lack
    if (group_lacks := group_lacks_in(sums)) is not None:
        record["group_lacks"] = group_lacks
    text = json.dumps(record | ({"rejected": rejected} if rejected else {}))
    return b"".join([text.encode(), b"\0", *(each.ids.astype("<i8").tobytes() for each in sums.values())])


def decode_sums(data: bytes) -> tuple[int, Sums]:
    text, _, rest = data.partition(b"\0")
    record, reporters = json.loads(text), io.BytesIO(rest)
    lack = Doubt(record["lack"]) if "lack" in record else None
    named = record.get("group_lacks")
    group_lacks = None if named is None else {name: Doubt(cause) for name, cause in named.items()}

    def decode(
        name: str, ids: int | str, total: object, sizes: object = None, groups: Sequence[str] = ()
    ) -> NamedSum:
        packed = bytes.fromhex(ids) if isinstance(ids, str) else reporters.read(8 * ids)
        listed, rejected = np.frombuffer(packed, "<i8"), record.get("rejected", {}).get(name, ())
        lists = None if sizes is None else np.array(sizes)
        return NamedSum(listed, np.array(total), lists, groups, rejected, lack, group_lacks)

    return record["step"], {name: decode(name, *each) for name, each in record["models"].items()}
