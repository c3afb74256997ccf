"""Who is enrolled, and which tickets wait. It is read from the log, so no message limits its length."""

import io
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dpfilter_sdk import Study

from ..log import Kind, Log, records
from ..log.enrolment import LEFT, REVOKED, SUSPENDED, Enrolment
from ..log.heard import LastHeard
from ..log.rejections import Rejections
from ..log.retention import load_checkpoint
from ..log.tickets import Ticket, Tickets

_MEMBER_STATES = {"": "enrolled", SUSPENDED: "suspended", LEFT: "left", REVOKED: "revoked"}
STATES = (*_MEMBER_STATES.values(), "erased", "unused", "held", "enrolling", "cancelled")


class Row(NamedTuple):
    """A participant, or a ticket that has enrolled nobody. `admin list` prints a column for each field."""

    participant: int | None
    label: str
    group: str
    state: str
    model: str = ""
    last_step: int | None = None
    rejected: int | None = None  # reports whose proofs failed
    last_rejected_step: int | None = None


def list_columns(study: Study) -> tuple[str, ...]:
    return Row._fields if records.has_proofs(study) else Row._fields[: Row._fields.index("rejected")]


async def read_rows(log: Log, study: Study) -> Iterator[Row]:
    """Participants in the order in which they enrolled, then tickets in the order of issue."""
    heard = await _last_steps(log, study)
    enrolment = Enrolment(log, study)
    await enrolment.sync()
    await enrolment.sync()  # labels that an erasure moved meanwhile
    await (rejections := Rejections(log)).refresh()
    return _rows(enrolment, heard, {who: tally for who, *tally in rejections.latest()})


def _rows(enrolment: Enrolment, heard: dict[int, int], rejected: dict[int, list[int]]) -> Iterator[Row]:
    tickets = enrolment.tickets
    for who, member in enrolment.members.items():
        label = tickets.by_holder[who].label if who in tickets.by_holder else ""
        state = "erased" if who in enrolment.remains else _MEMBER_STATES[member.barred]
        last = None if member.barred == REVOKED else heard.get(who)
        yield Row(who, label, member.group, state, member.model, last, *rejected.get(who, [0]))
    for ticket in tickets.by_digest.values():
        if ticket.holder not in enrolment.members and tickets.latest(ticket.label) is ticket:
            yield Row(ticket.holder, ticket.label, ticket.group, _ticket_state(ticket, tickets))


def _ticket_state(ticket: Ticket, tickets: Tickets) -> str:
    if ticket.unused:
        return "held" if tickets.held else "unused"
    return "cancelled" if ticket.spent else "enrolling"


async def _last_steps(log: Log, study: Study) -> dict[int, int]:
    """What the estimator's checkpoint knows, and the reports stored since."""
    position, heard = 0, LastHeard()
    if checkpoint := await load_checkpoint(log):
        with np.load(io.BytesIO(checkpoint[1])) as arrays:
            position, heard = checkpoint[0], LastHeard(arrays)
    dtype = records.report_dtype(study)
    async for entry in log.scan(Kind.REPORTS, position):
        heard.note(np.frombuffer(entry.data, dtype))
        heard.merge(1_000_000)
    return heard.steps()
