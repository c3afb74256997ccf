"""The batch that every door makes of its messages, and what a study's reports must look like."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from google.protobuf.wrappers_pb2 import BytesValue
from numpy.typing import NDArray

from dpfilter.kinds import kind_of
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Flags, Ints
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.mechanisms.proved import proof_size
from dpfilter_sdk.mechanisms.report import LAST_STEP, MISSING
from dpfilter_sdk.study.calibration import grid_exponent

from ..log import records
from ..registry.enrolment import Member


@dataclass(slots=True)
class ReportBatch:
    """Messages that are admitted together. Each has one sender, and one malformed report spoils it.

    A door gives either `members` or `device_ids`, with an item for each message.
    """

    rows: records.Rows  # a report each; admission fills in who sent it
    outcomes: NDArray[np.uint8]  # of each row: a `PacketOutcome`, or zero while it is open
    leaving: Flags  # the rows that hold no report, but their sender's last step
    sizes: Ints | int = 1  # rows in each message
    members: Sequence[Member] = ()  # senders who showed their credentials
    device_ids: Sequence[bytes] = ()  # senders whom a gateway names, for one row each
    sealed_keys: Sequence[bytes] = ()  # for enrolling those, in a masked study
    group_of: Callable[[int], bytes] = lambda _: b""  # likewise, by row

    def open(self) -> Ints:
        return np.flatnonzero(self.outcomes == 0)


def encode_outcomes(outcomes: bytes) -> bytes:
    """An `Ack` or `DeliverResponse` with these outcomes: small enums are packed a byte each, in field 1."""
    return bytes(BytesValue(value=outcomes).SerializeToString())


class ReportTerms:
    """No retuning changes them. The arrays have an item for each of `models`."""

    def __init__(self, study: Study) -> None:
        self.dtype, self.models = records.report_dtype(study), records.model_order(study)
        self.masked, self.events = kind_of(study).masked, kind_of(study).counts_events
        self.proved = records.has_proofs(study)
        self.fingerprints = [study.fingerprint(model) for model in self.models]
        self.proof_sizes = [proof_size(study, model) for model in self.models]
        self.widths = np.array([0 if self.proved else len(study.readings(model)) for model in self.models])
        self.has_value = np.arange(self.dtype["values"].shape[0]) < self.widths[:, None]  # by column
        self.sigmas = np.array([mechanism_for(study, model).sigma for model in self.models])
        self.exponents = np.array([mechanism_for(study, model).exponent for model in self.models])
        self.origin_rule = (
            "an event report has a count, a step from its origin on, and one or no `filled` flag"
            if self.events
            else "origin and filled are for event studies"
        )

    def put_proofs(self, rows: records.Rows, proofs: Iterable[tuple[int, bytes]]) -> None:
        """A proof of the wrong length is stored as one that fails, so that its sender is named too."""
        for place, proof in proofs:
            size = self.proof_sizes[rows["model"][place]]
            rows["proof"][place, :size] = np.frombuffer(proof, np.uint8) if len(proof) == size else 0xFF

    def faults(self, rows: records.Rows, leaving: Flags | np.bool_ = np.False_) -> Flags:
        """For each rule that `problem` names, which rows break it. Only the first applies to a leaving."""
        step, origin, sigma = rows["step"].copy(), rows["origin"], rows["sigma"].copy()
        least, faults = self.sigmas.take(rows["model"]), np.empty((4, len(rows)), bool)
        faults[0] = (step < 0) | (step > LAST_STEP)
        # A smaller sigma would buy a device more weight; it is also how true readings would look.
        faults[1] = ~((sigma >= least * (1 - 1e-9)) & (sigma <= least * 2e9))
        with np.errstate(invalid="ignore"):
            grid = self.exponents[rows["model"]] if self.masked else np.frexp(sigma)[1] + grid_exponent(0.5)
        faults[2] = rows["exponent"] != grid
        faults[3] = (origin < 0) | (origin > step) if self.events else origin
        if self.events:
            faults[3] |= rows["values"][:, 0] == MISSING
        faults[1:] &= ~leaving
        return faults

    def problem(self, rows: records.Rows) -> str:
        """The first rule that a malformed message breaks."""
        return (
            "a step lies between 0 and 2^53",
            f"sigma must be the study's, {self.sigmas[rows['model'][0]].item()!r}, or up to 1e9 times that",
            "the exponent is not that of the grid for this sigma",
            self.origin_rule,
        )[int(self.faults(rows).any(axis=1).argmax())]
